"""A book's rows as contracts. What is wrong with the whole file raises, and what is wrong with a row stays with it."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...io import dates, numerals
from ...io.errors import flag, listed, shown
from ...io.files import Sheet, load
from ...io.times import MAX_YEARS, clock_at, day_of
from ...io.workbooks import REMEDY, UNSAVED
from . import lags, sheets, unread
from .cells import Notation, is_blank, split
from .columns import TIMES, BookHeader, find_header
from .history import PastFixings
from .terms import RowTerms, contract, readers

_NUMERIC = ("strike", "cash", "lower", "upper", "rebate", "shouts", "quantity", *TIMES, *sheets.NUMERIC)
_LISTS = ("dates", "monitoring")


class Trades(NamedTuple):
    """Each list has one entry for each row."""

    lines: list[int]
    contracts: list[RowTerms | None]
    problems: list[str]
    terms: dict[str, list[Any]]
    """By meaning, what was read."""
    carried: list[tuple[str, list[str]]]
    """The name and text of each other column."""
    unread: list[str]
    """The names of those that hold numbers or terms, and that the user has not said to ignore."""


def read(
    source: Any,
    *,
    date: Any = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    fixings: Any = None,
) -> Trades:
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
    unknown = unread.checked(header, {place: column(place) for place in header.unknown}, distinct.get("payoff", []))
    notation = _notation(distinct, text.delimiter, date, date_order, decimal)
    notation = dataclasses.replace(notation, has_fixings=fixings is not None)
    _check_whole(distinct, notation, header)
    past = None if fixings is None else PastFixings.read(fixings, notation.clock, date_order)

    terms: dict[str, list[Any]] = {}
    for meaning, reader in readers(notation).items():
        if meaning in cells:
            name = header.names[header.places[meaning]]
            once = functools.cache(functools.partial(_read_cell, reader, name))
            values, faults = zip(*map(once, cells[meaning]), strict=True)
            terms["maturity" if meaning in TIMES else meaning] = list(values)
            problems = [earlier or fault for earlier, fault in zip(problems, faults, strict=True)]

    def left_and_paid(*values: Any) -> tuple[RowTerms, float]:
        row = dict(zip(terms, values, strict=True))
        lag = lags.entries(row["payment_lag"], row, notation.clock) if "payment_lag" in row else {}
        return (contract(row, lag), 0.0) if past is None else past.lived(row, lag)

    contracts: list[RowTerms | None] = [None] * len(rows)
    paid = [math.nan] * len(rows)
    for k, values in enumerate(zip(*terms.values(), strict=True)):
        try:
            contracts[k], paid[k] = (None, math.nan) if problems[k] else left_and_paid(*values)
        except ValueError as error:
            problems[k] = str(error)
    terms |= {} if past is None else {"paid": paid}

    as_text = ("underlying", "issue_date", "payment_lag", *_LISTS, *sheets.COLUMNS)
    converted = {place for meaning, place in header.places.items() if meaning not in as_text}
    if any(numerals.number(cell, notation.decimal) is None for cell in distinct.get("maturity", ())):
        converted.remove(header.places["maturity"])  # dates and tenors are worth keeping beside the years
    carried = [(name, column(place)) for place, name in enumerate(header.names) if place not in converted]
    carried = [(name, texts) for name, texts in carried if name or any(texts)]
    return Trades(lines, contracts, problems, terms, carried, unknown)


def _trade_rows(text: Sheet, header: BookHeader) -> tuple[list[list[str]], list[int]]:
    """And their lines. A row of nothing but formulas with no value is one of totals, unless one gives a payoff."""
    if formula := next((name for name in header.names if name.startswith(UNSAVED)), None):
        raise ValueError(f"The heading in {formula.removeprefix(UNSAVED)} is a formula with no saved value. {REMEDY}.")
    telling = [place for meaning, place in header.places.items() if meaning in ("payoff", "style")]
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


def _notation(
    distinct: dict[str, list[str]], delimiter: str, date: Any, order: str | None, mark: str | None
) -> Notation:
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
    return Notation(clock_at(date, order), mark, orders)


def _check_whole(distinct: dict[str, list[str]], notation: Notation, header: BookHeader) -> None:
    if len({cell.upper() for cell in distinct.get("underlying", ())}) > 1:
        raise ValueError(
            f"The book has several underlyings ({listed(distinct['underlying'])}), but one model and market. "
            f"Split it, or pass {flag('columns')} with NAME=ignore to price them all alike."
        )
    values = [numerals.number(cell, notation.decimal) for cell in distinct.get("maturity", ())]
    counts = [value for value in values if value is not None and math.isfinite(value) and value < 100 * MAX_YEARS]
    if counts and all(count % 1 == 0 for count in counts) and statistics.median_high(counts) > 10:
        name = header.names[header.places["maturity"]]
        raise ValueError(
            f"The column {shown(name)} holds whole numbers up to {max(counts):g}, which may be days or years. "
            f"Say which with {flag('columns')}, as in NAME=days or NAME=years."
        )
