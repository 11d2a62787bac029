"""Tables of strikes by maturities, either way round, and whether they hold vols or prices."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from fstjax.tables.dates import search
from fstjax.tables.files import Sheet
from fstjax.tables.numerals import BLANKS, number

from .errors import QuoteError, flag, shown
from .vocabulary import recognise

TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d|days?|w|wks?|weeks?|m|mo|months?|y|yrs?|years?)", re.I)
_TIMES = ("expiry", "days", "months", "years", "maturity")


def matrix_cells(sheet: Sheet, notes: list[str]) -> tuple[pd.DataFrame, list[list[str]], dict[str, str]] | None:
    """One row per filled cell, the title rows and the headings; None if the sheet is not a matrix."""
    for start, (row, following) in enumerate(pairwise(sheet.rows[:100])):
        places = [place for place, cell in enumerate(row) if _is_label(cell)]
        figures = [place for place, cell in enumerate(following) if _is_label(cell)]
        if not places or len(figures) < 2 or len(row) < 2:
            continue
        # The corner is the last name before the labels, or else the blank cell above the rows' labels.
        edge = max((place for place in range(places[0]) if row[place]), default=places[0] - 1)
        if len(places) == 1 and not _names_axis(row[edge]):
            continue
        if edge < 0:
            return None
        edge = next((place for place in range(edge) if _names_axis(row[place])), edge)
        if not any(cell for place, cell in enumerate(row) if place > edge and place not in places):
            return _melt(sheet, start, edge, places, notes)
        if len(places) > 2 or _names_axis(row[edge]):
            odd = next(cell for place, cell in enumerate(row) if cell and place > edge and place not in places)
            raise QuoteError(
                f"Line {sheet.lines[start]}: {shown(odd)} is not a maturity or a strike. "
                "Correct it, or delete that column of the matrix."
            )
    return None


def _is_number(cell: str) -> bool:
    return any((number(cell, mark) or 0) > 0 for mark in ".,")


def _is_label(cell: str) -> bool:
    return len(cell) < 30 and (
        _is_number(cell)
        or bool(TENOR.fullmatch(cell))
        or search(cell, "UTC", "dmy") is not None
        or search(cell, "UTC") is not None
    )


def _names_axis(corner: str) -> bool:
    return (recognise(corner) or ("",))[0] == "strike"


def _melt(
    sheet: Sheet, start: int, edge: int, places: list[int], notes: list[str]
) -> tuple[pd.DataFrame, list[list[str]], dict[str, str]]:
    header, labelled, found = sheet.rows[start], set(places), []
    for line, row in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True):
        if row == header or sum(map(bool, row)) < 2 or re.match(r"#|totals?\b", row[0], re.I):
            continue
        if any(cell and place not in labelled for place, cell in enumerate(row[edge + 1 :], edge + 1)):
            raise QuoteError(f"Line {line} has a cell with no label above it. Correct the line, or label its column.")
        found += [(line, row[edge], header[p], row[p]) for p in places if p < len(row) and row[p].lower() not in BLANKS]
    cells = pd.DataFrame(found, columns=["line", "down", "across", "value"], dtype=object).set_index("line")
    if cells.empty:
        raise QuoteError(f"There are no quotes under the header on line {sheet.lines[start]}.")

    # A corner such as "strike \ days" names the rows and then the columns.
    corner = header[edge]
    if re.search(r"moneyness|delta|k\s*/\s*[sf]\b", corner, re.I) or "%" in found[0][1] + found[0][2]:
        raise QuoteError(f"Line {sheet.lines[start]}: the matrix is by moneyness or delta. Label it with strikes.")
    named = [(recognise(part) or ("",))[0] for part in re.split(r"[\\/|]| by | vs ", corner)]
    if not _is_number(found[0][2]) or not _is_number(found[0][1]):
        strikes_down = _is_number(found[0][1])
    elif named[0] in (*_TIMES, "strike"):
        strikes_down = named[0] == "strike"
    else:
        down, across = (_span(cells[axis]) for axis in ("down", "across"))
        if 0.5 < down / across < 2:
            raise QuoteError(
                f"Line {sheet.lines[start]}: {shown(corner)} does not say whether the rows of the matrix are strikes "
                "or maturities. Write 'strike', 'days' or 'years' in that corner cell."
            )
        strikes_down = down < across
        notes.append(f"The {'rows' if strikes_down else 'columns'} of the matrix were taken to be its strikes.")
    time = next((meaning for meaning in named if meaning in _TIMES), "maturity")
    cells.columns = pd.Index(["strike", time, "value"] if strikes_down else [time, "strike", "value"])
    return cells, sheet.rows[:start], {"strike": corner, time: corner}


def _span(labels: pd.Series) -> float:
    """The ratio of the largest label to the smallest, which is far less for strikes than for maturities."""
    values = [value for label in labels.unique() if (value := number(label) or number(label, ",") or 0) > 0]
    return max(values) / min(values)


def guess_contents(options: pd.DataFrame, spot: float | None) -> str:
    """Whether the `value`s are "vols", "calls" or "puts". Prices are monotone in strike and grow with maturity."""
    live = options[options["value"] > 0]
    value = live["value"].to_numpy()
    across = live.sort_values("strike").groupby("maturity")["value"].diff().dropna()
    along = live.sort_values("maturity").groupby("strike")["value"].diff().dropna()
    spread = value.max() / max(value.min(), 1e-12) if len(value) else 1.0
    prices = None
    if len(across) and (along < 0).sum() <= 0.2 * len(along):
        prices = "calls" if (across > 0).mean() <= 0.05 else "puts" if (across < 0).mean() <= 0.05 else None
    steepest = (across / live.sort_values("strike").groupby("maturity")["strike"].diff()).abs().max()
    if steepest < 0.02 and spread < 3:  # Prices so flat in the strike are far out, where they fall by multiples.
        prices = None
    if prices and spot:
        payoff = (spot - live["strike"].to_numpy()) * (1 if prices == "calls" else -1)
        near = np.abs(payoff) < 0.03 * spot
        too_low = (value < 0.5 * payoff - 0.05 * spot * live["maturity"].to_numpy()).any()
        too_low |= (value[near] < 0.002 * spot * np.sqrt(live["maturity"].to_numpy()[near])).any()
        prices = None if too_low else prices
    if prices and spread > 5:
        return prices
    if not prices and len(across) and spread < 12 and value.max() < 400:
        return "vols"
    raise QuoteError(f"Cannot tell whether the numbers are vols, calls or puts. Pass {flag('holds')}.")
