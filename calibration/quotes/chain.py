"""From a table of text to every option's terms and quotes, as numbers in standard units."""

from dataclasses import dataclass, replace
from datetime import date as Date

import numpy as np
import pandas as pd

from fstjax.tables.files import Sheet
from fstjax.tables.numerals import BLANKS, decimal_mark, numbers

from . import timing
from .black import Floats
from .errors import QuoteError, flag, listed, shown
from .layout import Table
from .matrix import guess_contents
from .settings import Settings
from .symbols import contracts, title_spot, title_underlying, underlying_of
from .vocabulary import DERIBIT, EUROPEAN_INDICES, SIDES, STRIKES_IN_THOUSANDTHS, UNKNOWN, US, Venue, key

MAX_EXPIRIES = 2_000

_MARKET = ("spot", "forward", "discount", "rate", "dividend_yield")
_NUMERIC = ("strike", "bid", "ask", "price", "vol", "bid_vol", "ask_vol", "value", *_MARKET)
_TYPES = SIDES | {"1": "call", "1.0": "call", "true": "call", "0": "put", "-1": "put", "-1.0": "put", "false": "put"}


@dataclass(frozen=True)
class Chain:
    """What the file says, before any cleaning.

    `options` has `line`, `maturity`, `side` ("call", "put" or ""), each numeric meaning (NaN where absent), and a
    `reason` that is empty for the options still in play. `kind` says which numbers are the quotes: "spreads" (bid
    and ask), "prices" or "vols".
    """

    options: pd.DataFrame
    kind: str
    in_coin: bool
    spot: float | None
    date: Date | None
    style: str
    underlying: str | None
    notes: tuple[str, ...]


def interpret(table: Table, sheet: Sheet, settings: Settings) -> Chain:
    notes = list(table.notes)
    terms = contracts(table.cells.get("symbol", pd.Series("", table.cells.index)))
    venue = next((venue for venue in (DERIBIT, US) if (terms["venue"] == venue.name).any()), table.venue)
    order = timing.date_order(table, terms, venue, settings, notes)
    underlying, reason = _one_underlying(table, terms, sheet.name, settings)
    times, current = timing.one_date(table, venue, order, settings)
    reason = np.where(current, reason, "another date")
    mine = reason == ""
    if not mine.any():
        raise QuoteError(f"The file has no quotes of {shown(underlying)} on {shown(settings.date)}.")
    others = pd.DataFrame({"line": table.cells.index[~mine], "side": "", "reason": reason[~mine]})
    table, terms = replace(table, cells=table.cells[mine]), terms[mine]

    cells, kind = _quoted_columns(table, settings, notes)
    sample = (cell for name in (*_NUMERIC, "years") if name in cells for cell in cells[name].unique())
    decimal = settings.decimal or decimal_mark(sample, sheet.delimiter)
    options = pd.DataFrame(
        {name: numbers(cells[name], decimal, name) if name in cells else np.nan for name in _NUMERIC},
        index=pd.RangeIndex(len(cells)),
    )
    options["line"], options["side"] = cells.index.to_numpy(dtype=int), _sides(cells, terms)
    options["maturity"], now = timing.maturities(
        table, terms, times[mine], venue, underlying, sheet.name, order, decimal, settings, notes
    )
    options["strike"] = _strikes(options["strike"].to_numpy(), table, terms, notes)
    spot = float(options["spot"].median()) if (options["spot"] > 0).any() else title_spot(table.title, decimal)
    kind = _settle_contents(options, kind, settings.spot or spot, settings, notes)
    _to_fractions(options, table, kind, settings, notes)

    if options["maturity"].nunique() > MAX_EXPIRIES:
        raise QuoteError(f"The quotes are over the limit of {MAX_EXPIRIES:,} expiries. Check {flag('columns')}.")
    incomplete = options["maturity"].isna() | ~(options["strike"] > 0) | ((options["side"] == "") & (kind != "vols"))
    options["reason"] = np.select([incomplete, options["maturity"] <= 0], ["incomplete row", "expired"], "")
    options = pd.concat([options, others], ignore_index=True) if len(others) else options
    in_coin = (
        venue is DERIBIT
        and kind != "vols"
        and not options[["bid", "price"]].max().max() > 20
        and "_" not in (underlying or "")
    )
    style = _style(cells, venue, underlying, kind, settings, notes)
    return Chain(options, kind, in_coin, spot or None, now.date() if now else None, style, underlying, tuple(notes))


def _one_underlying(
    table: Table, terms: pd.DataFrame, file_name: str, settings: Settings
) -> tuple[str | None, np.ndarray]:
    """The underlying to read, and a reason against each row of any other."""
    roots = terms["root"]
    # After a split or a special dividend, the old contracts get a digit on their root and deliver something else.
    adjusted = roots.str.fullmatch(r"[A-Z.]+\d").to_numpy(dtype=bool)
    names = roots.str.rstrip("0123456789")
    titled = title_underlying(table.title, file_name)
    if (names == "").all() and "underlying" in table.cells:
        names = table.cells["underlying"]
    names = names.map({name: "" if name.lower() in BLANKS else underlying_of(name) for name in names.unique()})
    known = sorted(set(names) - {""})
    wanted = underlying_of(str(settings.underlying)) if settings.underlying else None
    if wanted and known and wanted not in known:
        raise QuoteError(f"{flag('underlying')} is {shown(wanted)}, but the file has {listed(known)}.")
    wanted = wanted or (titled if titled in known or not known else known[0] if len(known) == 1 else None)
    if wanted is None and known:
        raise QuoteError(f"The file has several underlyings: {listed(known)}. Choose one with {flag('underlying')}.")
    other = ~names.isin([wanted, ""]).to_numpy()
    return wanted, np.select([other, adjusted & ~adjusted.all()], ["another underlying", "adjusted contract"], "")


def _quoted_columns(table: Table, settings: Settings, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """Bids and asks if there are any, else prices, else vols. The columns passed over are not read at all."""
    cells = table.cells
    if key(table.headings.get("price", "")) == "value" and "type" not in cells:
        cells = cells.rename(columns={"price": "value"})  # A matrix in long form.
    kinds = {"spreads": ["bid", "ask"], "prices": ["price"], "vols": ["vol"], "values": ["value"]}
    if "bid_vol" in cells and "ask_vol" in cells:
        kinds["vols"] = ["bid_vol", "ask_vol", *(["vol"] if "vol" in cells else [])]
    present = [kind for kind, names in kinds.items() if set(names) <= set(cells)]
    if settings.holds == "vols" and present and "values" not in present:
        if "vols" not in present:
            raise QuoteError(
                f"{flag('holds')} is vols, but no column of vols was found. Name it with {flag('columns')}."
            )
        present = ["vols"]
    if not present:
        raise QuoteError(f"Found no price, no vol, and not both of bid and ask. Name them with {flag('columns')}.")
    untyped = "type" not in cells and "symbol" not in cells and settings.holds is None
    kind = "vols" if untyped and "vols" in present else present[0]
    if kind != "spreads" and (len(present) > 1 or "bid" in cells or "ask" in cells):
        notes.append(f"The quotes are the {kind} in the column {shown(table.headings.get(kinds[kind][0], 'value'))}.")
    unused = {"bid", "ask", "price", "vol", "bid_vol", "ask_vol"} - set(kinds[kind])
    return cells.drop(columns=list(unused), errors="ignore"), kind


def _sides(cells: pd.DataFrame, terms: pd.DataFrame) -> np.ndarray:
    coded = terms["side"].map({"C": "call", "P": "put", "": ""}).to_numpy(dtype=object)
    if "type" not in cells:
        return coded
    written = cells["type"].str.lower().map(_TYPES | dict.fromkeys(BLANKS, "")).to_numpy(dtype=object)
    unknown = pd.isna(written) & (coded == "")
    written = np.where(pd.isna(written), "", written)
    clash = (written != coded) & (written != "") & (coded != "")
    if (unknown | clash).any():
        first = int(np.argmax(unknown | clash))
        problem = "is neither call nor put" if unknown[first] else "contradicts the symbol"
        raise QuoteError(
            f"Line {cells.index[first]}: the type {shown(cells['type'].iloc[first])} {problem}. "
            f"Correct it, or name the right column with {flag('columns')}."
        )
    return np.where(written == "", coded, written)


def _strikes(written: Floats, table: Table, terms: pd.DataFrame, notes: list[str]) -> Floats:
    coded = terms["strike"].to_numpy(dtype=float)
    both = (written > 0) & (coded > 0)
    if both.any():
        scaled = bool(np.isclose(np.median(written[both] / coded[both]), 1000))
    else:
        scaled = set(map(key, table.headings.values())) >= STRIKES_IN_THOUSANDTHS and not np.any(written < 250)
    if scaled:
        notes.append("Strikes were divided by 1,000, as OptionMetrics stores them.")
        written = written / 1000
    if (clash := both & (np.abs(written - coded) > 0.006 + 1e-6 * coded)).any():
        first = int(np.argmax(clash))
        raise QuoteError(
            f"Line {table.cells.index[first]}: the strike is {written[first]:g}, but the symbol says {coded[first]:g}. "
            f"Correct the line, or pass {flag('decimal')}."
        )
    return np.where(np.isnan(written), coded, written)


def _settle_contents(options: pd.DataFrame, kind: str, spot: float | None, settings: Settings, notes: list[str]) -> str:
    """Give a meaning to a matrix's numbers, and a side to prices that have none."""
    if kind == "vols" or (options["side"] != "").any():
        return kind
    holds = settings.holds
    if holds is None:
        value = options[{"values": "value", "prices": "price", "spreads": "ask"}[kind]]
        holds = guess_contents(options.assign(value=value), spot)
        if holds == "vols" and kind != "values":
            raise QuoteError(
                f"Nothing says which quotes are calls and which are puts. Name the column with {flag('columns')}, "
                f"as in NAME=type, or pass {flag('holds')}."
            )
        notes.append(f"The numbers were taken to be {holds}, from their shape; pass {flag('holds')} if they are not.")
    options["side"] = "" if holds == "vols" else holds[:-1]
    if kind != "values":
        return kind
    options["vol" if holds == "vols" else "price"] = options["value"]
    return "vols" if holds == "vols" else "prices"


def _to_fractions(options: pd.DataFrame, table: Table, kind: str, settings: Settings, notes: list[str]) -> None:
    def marked(name: str) -> bool:
        heading = table.headings.get(name, "").lower()
        signed = name in table.cells and table.cells[name].str.contains("%", regex=False).any()
        return bool(signed or "%" in heading or heading.endswith(("pct", "percent")))

    if kind == "vols":
        names = ["vol", "bid_vol", "ask_vol"]
        typical = options[names].where(options[names] > 0).stack().median()
        unit = settings.vol_unit or ("percent" if any(map(marked, [*names, "value"])) else None)
        if unit is None and 2.5 < typical < 5:
            raise QuoteError(f"Vols near {typical:.3g} may be fractions or per cent. Pass {flag('vol_unit')}.")
        if unit is None and typical >= 5:
            notes.append(f"Vols were taken to be in per cent; pass {flag('vol_unit')} if they are not.")
        if unit == "percent" or (unit is None and typical >= 5):
            options[names] /= 100
    large = [name for name in ("rate", "dividend_yield") if options[name].abs().max() > 0.5]
    for name in ("rate", "dividend_yield"):
        if marked(name) or name in large or (large and options[name].abs().max() > 0.1):
            options[name] /= 100
            if not marked(name):
                notes.append(f"The column {shown(table.headings[name])} was taken to be in per cent.")


def _style(
    cells: pd.DataFrame, venue: Venue, underlying: str | None, kind: str, settings: Settings, notes: list[str]
) -> str:
    if settings.style:
        return settings.style
    if "style" in cells and (
        written := {cell[0].lower() for cell in cells["style"].unique() if cell.lower() not in BLANKS}
    ):
        if written not in ({"a"}, {"e"}):
            raise QuoteError(
                f"The exercise styles are {listed(cells['style'].unique())}. Keep the European or the American "
                f"options alone, or pass {flag('style')}."
            )
        return "american" if written == {"a"} else "european"
    if venue.style or underlying in EUROPEAN_INDICES:
        return venue.style or "european"
    american = venue is not UNKNOWN and kind != "vols"
    why = "American, as US options on shares and funds are" if american else "European"
    notes.append(f"The options were taken to be {why}; pass {flag('style')} if they are not.")
    return "american" if american else "european"
