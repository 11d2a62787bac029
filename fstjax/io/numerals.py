"""Numbers as people write them: either decimal mark, grouped digits, currency and per cent signs."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import TableError, flag, shown

BLANKS = {
    "",
    "-",
    "--",
    "---",
    "\u2013",
    "\u2014",
    ".",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "none",
    "<na>",
    "<empty>",
}

_DECORATION = re.compile(r"[\s'\u2019$€£¥₹%]|^=|\"|USD|EUR|GBP|INR")
# Groups are of three digits, or of two before the last in India.
_FORM = r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{0}\d{{2,3}})*{0}\d{{3}})(?:{1}\d*)?|{1}\d+)(?:[eE][+-]?\d+)?"
_FORMS = {".": re.compile(_FORM.format(",", r"\.")), ",": re.compile(_FORM.format(r"\.", ","))}
# A share of the spot, or two numbers, which `number` would read as one.
_NOT_PLAIN = re.compile(r"[%\uff05]|\d\s+(?!\d{3}(?!\d))[\d.,]")


def number(cell: str, decimal: str = ".") -> float | None:
    """The cell's value, NaN if it is blank, or None if it is not a number."""
    if not _FORMS[decimal].fullmatch(cell):
        cell = _DECORATION.sub("", unicodedata.normalize("NFKC", cell)).replace("\u2212", "-")
        cell = re.sub(r"^\((.+)\)$", r"-\1", cell)
        if cell.lower() in BLANKS:
            return math.nan
        if not _FORMS[decimal].fullmatch(cell):
            return None
    value = float(cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", "."))
    return value if math.isfinite(value) else None


def plain_number(cell: str, decimal: str) -> float:
    """The value of a cell that must be one number, with no per cent sign. Anything else raises `ValueError`."""
    value = None if _NOT_PLAIN.search(cell) else number(cell, decimal)
    if value is None or math.isnan(value):
        raise ValueError(f"must be a plain number, with {decimal!r} as its decimal mark")
    return value


def either_number(cell: str, decimal: str = ".") -> float | None:
    """The cell's value with this decimal mark, or failing that with the other. None if it is blank or no number."""
    values = (number(cell, mark) for mark in (decimal, "." if decimal == "," else ","))
    return next((value for value in values if value is not None and not math.isnan(value)), None)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The mark under which more of the cells are numbers. Cells such as 1,234 decide nothing."""
    votes, doubtful = 0, None
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = number(cell, "."), number(cell, ",")
            votes += (point is not None) - (comma is not None)
            if point and comma and ("," in cell or delimiter == ";"):
                doubtful = cell
            if abs(votes) > 200:
                break
    if votes == 0 and doubtful:
        raise TableError(f"{shown(doubtful)} may have a decimal mark or a thousands separator. Pass {flag('decimal')}.")
    return "," if votes < 0 else "."


def numbers(cells: pd.Series, decimal: str, what: str) -> NDArray[np.float64]:
    """A column's values. Its index holds the lines of the file."""
    codes, distinct = pd.factorize(cells)
    values = [number(cell, decimal) for cell in distinct]
    if None in values:
        first = int(np.argmax(codes == values.index(None)))
        where = f"Line {cells.index[first]}: the {what} {shown(cells.iloc[first])} is not a number"
        if either_number(cells.iloc[first]) is None:
            raise TableError(f"{where}. Correct or empty the cell, or name the right column with {flag('columns')}.")
        raise TableError(f"{where} with {decimal!r} as its decimal mark. Correct it, or pass {flag('decimal')}.")
    return np.array(values, dtype=float)[codes]
