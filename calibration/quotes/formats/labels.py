"""The labels of a surface's axes: tenors, deltas and the money."""

import re
from typing import NamedTuple

from fstjax.io.numerals import either_number

# Its groups are the count and the unit. Overnight has neither.
TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d|days?|w|wks?|weeks?|m|mo|months?|y|yrs?|years?)|o/?n|overnight", re.I)
_FIGURE = re.compile(r"[-+\u2212]?\d*[.,]?\d+")
_MARKS = re.compile(r"(?:delta|d|δ)?(c|call|p|put)?(?:delta|d|δ)?")


class Label(NamedTuple):
    """`mark` is "call", "put", "delta" (of no stated side), "atm", "atmf", or "" for a plain number."""

    figure: str
    mark: str = ""


def strike_label(cell: str) -> Label | None:
    """A place on the axis of strikes: 4500, 95%, ATM, 25P, 10 Delta Call."""
    if either_number(cell) is not None:
        return Label(cell)
    figures = _FIGURE.findall(cell)
    letters = re.sub(r"[\W\d_]|vol|iv", "", cell.lower())
    if letters in ("atm", "dn", "dns", "atmf") and figures in ([], ["50"], ["100"]):
        return Label("", "atmf" if letters == "atmf" else "atm")
    if len(figures) == 1 and letters in ("moneyness", "mny"):
        return Label(figures[0])
    if len(figures) == 1 and letters and (found := _MARKS.fullmatch(letters)):
        return Label(figures[0], {"c": "call", "p": "put", "": "delta"}[(found[1] or "")[:1]])
    return None
