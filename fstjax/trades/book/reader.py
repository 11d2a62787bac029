"""A book's rows as contracts. What is wrong with the whole file raises, and what is wrong with a row stays with it."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...io import dates, numerals
from ...io.errors import flag, listed, shown
from ...io.files import Sheet, load
from ...io.listings import underlying_of
from ...io.times import MAX_YEARS, clock_at, day_of
from ...io.workbooks import REMEDY, UNSAVED
from ...market import Market
from . import blotter, lags, sheets, units, unread
from .blotter import Blotter, Row
from .cells import Notation, is_blank, split
from .columns import TIMES, BookHeader, find_header
from .history import PastFixings
from .terms import RowTerms, contract, readers
from .words import KINDS, side_in

_NUMERIC = ("strike", "cash", "lower", "upper", "rebate", "shouts", "quantity", "multiplier", *TIMES, *sheets.NUMERIC)
_LISTS = ("dates", "monitoring")
_AS_TEXT = ("underlying", "symbol", "product", "side", "currency", "issue_date", "payment_lag", *_LISTS)


class Today(NamedTuple):
    """What is known of one underlying: the `date` that `price_book` takes, and any market."""

    date: Any = None
    market: Market | None = None


class Trades(NamedTuple):
    """Each list has one entry for each row."""

    lines: list[int]
    contracts: list[RowTerms | None]
    problems: list[str]
    terms: dict[str, list[Any]]
    """By meaning, what was read. A sale's `quantity` is negative, and `underlying` holds a tuple of names."""
    carried: list[tuple[str, list[str]]]
    """The name and text of each other column."""
    unread: list[str]
    """The names of those that hold numbers or terms, and that the user has not said to ignore."""
    spots: list[tuple[float, ...]]
    """Those that a row's levels are checked against. It has none if they are unknown, or if a symbol gave its terms."""

    @property
    def sizes(self) -> list[float]:
        """The units held: the quantity, or 1 in a book that has none, times any multiplier."""
        quantities, multipliers = (self.terms.get(name, [1.0] * len(self.lines)) for name in ("quantity", "multiplier"))
        pairs = zip(quantities, multipliers, strict=True)
        return [(1.0 if quantity is None else quantity) * (multiplier or 1.0) for quantity, multiplier in pairs]


def read(source: Any, *, date: Any = None, underlying: str | None = None, **reading: Any) -> Trades:
    """A book on one underlying, with no market. The keywords are those of `price_book`."""
    return read_on(source, {underlying: Today(date)}, **reading)


def read_on(
    source: Any,
    underlyings: Mapping[str | None, Today],
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    fixings: Any = None,
) -> Trades:
    """A row that is on none of the `underlyings` is bad. If the only one has no name, the book may call it anything."""
    text = load(source, sheet, lenient=True)
    header = find_header(text, columns)
    rows, lines = _trade_rows(text, header)
    if not rows:
        raise ValueError("The book has a header but no options. Add a row for each.")
    faults: Any = [_unsaved(row, header) for row in rows] if text.unsaved else [""] * len(rows)
    rows = [["" if cell.startswith(UNSAVED) else cell for cell in row] for row in rows] if text.unsaved else rows
    problems = [_misshapen(row, header.names, bool(text.delimiter)) or faults[k] for k, row in enumerate(rows)]

    def column(place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for row in rows]

    cells = {meaning: column(place) for meaning, place in header.places.items()}
    distinct = {
        meaning: [cell for cell in dict.fromkeys(c for c, bad in zip(texts, problems, strict=True) if not bad) if cell]
        for meaning, texts in cells.items()
    }
    unknown = unread.checked(header, {place: column(place) for place in header.unknown}, cells)
    notation = _notation(distinct, text.delimiter, date_order, decimal)
    notation = dataclasses.replace(notation, has_fixings=fixings is not None)
    _check_whole(distinct, notation, header)
    groups, known = _by_underlying(cells, problems, underlyings)
    signs_sales = _signs_sales(cells, notation)

    found: list[Row] = [{} for _ in rows]
    contracts: list[RowTerms | None] = [None] * len(rows)
    spots: list[tuple[float, ...]] = [()] * len(rows)
    for names, members in groups.items():
        todays = [known[name] for name in names if name in known] or [*known.values()][:1]
        own = dataclasses.replace(notation, clock=clock_at(todays[0].date, date_order))
        refusal = _unknown(names, known)
        alone, past = len(known) == 1, None
        if fixings is not None and not refusal and (names or alone):
            past = PastFixings.read(fixings, own.clock, date_order, names or tuple(known), alone)
        steps = [*Blotter(own, todays[0].market, signs_sales).steps(cells), units.settle]
        levels = tuple(float(today.market.spot) for today in todays if today.market is not None)
        for k, row, fault in _read_rows(cells, header, members, own):
            found[k], problems[k] = row, problems[k] or refusal or fault
            is_listed = row.get("symbol") and blotter.option_symbol(row["symbol"])
            row["underlying"], spots[k] = names, () if is_listed else levels
            try:
                for step in () if problems[k] else steps:
                    step(row)
                if not problems[k]:
                    _check_underlyings(row, len(known))
                    contracts[k], row["paid"] = _left_and_paid(row, own, past)
            except ValueError as error:
                problems[k] = str(error)

    meanings = {name for row in found for name in row} - ({"paid"} if fixings is None else set())
    terms = {name: [row.get(name) for row in found] for name in meanings}
    for name in meanings.intersection(KINDS):  # a row that went wrong early still holds all that such a cell says
        terms[name] = [getattr(word, name, None) if isinstance(word, tuple) else word for word in terms[name]]
    converted = {place for meaning, place in header.places.items() if meaning not in (*_AS_TEXT, *sheets.COLUMNS)}
    if any(numerals.number(cell, notation.decimal) is None for cell in distinct.get("maturity", ())):
        converted.remove(header.places["maturity"])  # dates and tenors are worth keeping beside the years
    carried = [(name, column(place)) for place, name in enumerate(header.names) if place not in converted]
    carried = [(name, texts) for name, texts in carried if name or any(texts)]
    return Trades(lines, contracts, problems, terms, carried, unknown, spots)


def _by_underlying(
    cells: dict[str, list[str]], problems: list[str], known: Mapping[str | None, Today]
) -> tuple[dict[tuple[str, ...], list[int]], dict[str, Today]]:
    """The places of the rows on each underlying or list of them; and what is `known`, by the names that they use."""
    named = {name and underlying_of(name): today for name, today in known.items()}
    names_in = functools.cache(functools.partial(blotter.names_in, known=named))
    groups: dict[tuple[str, ...], list[int]] = {}
    underlyings, symbols = (cells.get(name, [""] * len(problems)) for name in ("underlying", "symbol"))
    cash = {k for name in KINDS for k, cell in enumerate(cells.get(name, ())) if cell.lower() == "cash"}
    for k, pair in enumerate(zip(underlyings, symbols, strict=True)):
        names = names_in(*pair)
        groups.setdefault(() if k in cash and blotter.CURRENCIES.issuperset(names) else names, []).append(k)
    if None not in named:
        return groups, {str(name): today for name, today in named.items()}
    used = [names[0] for names, members in groups.items() if names and not all(problems[k] for k in members)]
    if len(used) > 1:
        raise ValueError(
            f"The book has several underlyings ({listed(used)}), but one model and market. Give fstjax risk a fit for "
            f"each, split the book, or pass {flag('columns')} with NAME=ignore to price them all alike."
        )
    return groups, {used[0] if used else "": named[None]}


def _unknown(names: tuple[str, ...], known: Mapping[str, Today]) -> str:
    if not (missing := [name for name in names if name not in known]):
        return ""
    return (
        f"The underlying is {shown(missing[0])}, but there is a fit only for {listed(known)}. Give fstjax risk one for "
        f"each, or if they are the same, pass {flag('columns')} with NAME=ignore."
    )


def _check_underlyings(row: Row, known: int) -> None:
    count, correlations = len(row["underlying"]), row.get("correlation") or ()
    if not count and known > 1 and row.get("style") != "payment":
        raise ValueError("The underlying is empty, and there are several. Fill it in.")
    if count < 2 and correlations:
        raise ValueError("A correlation needs several underlyings. List them as AAPL/SPY, with a fit for each.")
    if count > 1 and (row.get("style") != "autocallable" or len(set(row["underlying"])) < count):
        raise ValueError("Only an autocallable may be on the worst of several different underlyings. Correct the row.")
    if count > 1 and len(correlations) not in (1, count * (count - 1) // 2):
        raise ValueError("A worst-of note needs a correlation: one number, or one for each pair. Fill in that column.")


def _signs_sales(cells: dict[str, list[str]], notation: Notation) -> bool:
    """See `Blotter.signs_sales`."""
    pairs = set(zip(cells.get("side", ()), cells.get("quantity", ()), strict=False))
    sold = (size for side, size in pairs if side_in(side) == "sell")
    return not any((numerals.number(size, notation.decimal) or 0) > 0 for size in sold)


def _read_rows(
    cells: dict[str, list[str]], header: BookHeader, members: list[int], notation: Notation
) -> Iterator[tuple[int, Row, str]]:
    """For each of the `members`: its place, its cells as they are read, and what is wrong with the first bad one."""
    columns, faults = {}, [""] * len(members)
    for meaning, reader in readers(notation).items():
        if meaning in cells:
            once = functools.cache(functools.partial(_read_cell, reader, header.names[header.places[meaning]]))
            values, own = zip(*(once(cells[meaning][k]) for k in members), strict=True)
            columns["maturity" if meaning in TIMES else meaning] = values
            faults = [earlier or fault for earlier, fault in zip(faults, own, strict=True)]
    rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
    return zip(members, rows, faults, strict=True)


def _left_and_paid(row: Row, notation: Notation, past: PastFixings | None) -> tuple[RowTerms, float]:
    lag = lags.entries(row["payment_lag"], row, notation.clock) if "payment_lag" in row else {}
    return (contract(row, lag), 0.0) if past is None else past.lived(row, lag)


def _trade_rows(text: Sheet, header: BookHeader) -> tuple[list[list[str]], list[int]]:
    """And their lines. A row of nothing but formulas with no value is one of totals, unless one gives a payoff."""
    if formula := next((name for name in header.names if name.startswith(UNSAVED)), None):
        raise ValueError(f"The heading in {formula.removeprefix(UNSAVED)} is a formula with no saved value. {REMEDY}.")
    telling = [place for meaning, place in header.places.items() if meaning in (*KINDS, "symbol")]
    kept = [
        k
        for k, row in enumerate(text.rows[header.row + 1 :], header.row + 1)
        if not text.unsaved
        or any(cell and (j in telling or not cell.startswith(UNSAVED)) for j, cell in enumerate(row))
    ]
    return [text.rows[k] for k in kept], [text.lines[k] for k in kept]


def _unsaved(row: list[str], header: BookHeader) -> str:
    for place in header.places.values():
        if place < len(row) and row[place].startswith(UNSAVED):
            where = f"{header.names[place][:40]} in {row[place].removeprefix(UNSAVED)[:12]}"
            return f"The {where} is a formula with no saved value. {REMEDY}."
    return ""


def _read_cell(reader: Any, name: str, cell: str) -> tuple[Any, str]:
    try:
        return None if is_blank(cell) else reader(cell), ""
    except ValueError as error:
        return None, f"The {name[:40]} {shown(cell)} {error}."


def _misshapen(row: list[str], names: list[str], delimited: bool) -> str:
    """A stray or missing delimiter moves every later cell into the wrong column."""
    named = len(names) - next(k for k, name in enumerate(reversed(names)) if name)
    if any(row[len(names) :]) or (delimited and not named <= len(row) <= len(names)):
        return (
            f"The row has {len(row)} cells and the header {len(names)}. "
            "Give it one for each column, with a pair of quotation marks around any that holds the delimiter."
        )
    return ""


def _notation(distinct: dict[str, list[str]], delimiter: str, order: str | None, mark: str | None) -> Notation:
    """With no clock, since each underlying has its own."""
    for name, value, choices in (("date_order", order, ("dmy", "mdy")), ("decimal", mark, (".", ","))):
        if value not in (None, *choices):
            raise ValueError(f"{flag(name)} must be {' or '.join(map(repr, choices))}, not {shown(value)}.")
    mark = mark or numerals.decimal_mark((cell for name in _NUMERIC for cell in distinct.get(name, ())), delimiter)
    times = [cell for name in (*TIMES, "start") for cell in distinct.get(name, ())]
    times += [item for name in _LISTS for cell in distinct.get(name, ()) for item in split(cell, mark)]
    # Dates that contradict each other settle nothing, so each then has to be unambiguous by itself.
    fits = {tuple(dates.orders([cell])) for cell in times if day_of(cell, "dmy") != day_of(cell, "mdy")}
    settled = [fit[0] for fit in fits if len(fit) == 1]
    orders = (order,) if order else tuple(settled) if len(settled) == 1 else ("dmy", "mdy")
    return Notation(None, mark, orders)


def _check_whole(distinct: dict[str, list[str]], notation: Notation, header: BookHeader) -> None:
    if len(currencies := {cell.upper() for cell in distinct.get("currency", ()) if not is_blank(cell)}) > 1:
        raise ValueError(
            f"The book has several currencies ({listed(sorted(currencies))}), whose values cannot be added. Split it."
        )
    values = [numerals.number(cell, notation.decimal) for cell in distinct.get("maturity", ())]
    counts = [value for value in values if value is not None and math.isfinite(value) and value < 100 * MAX_YEARS]
    if counts and all(count % 1 == 0 for count in counts) and statistics.median_high(counts) > 10:
        name = header.names[header.places["maturity"]]
        raise ValueError(
            f"The column {shown(name)} holds whole numbers up to {max(counts):g}, which may be days or years. "
            f"Say which with {flag('columns')}, as in NAME=days or NAME=years."
        )
