"""Workbooks that hold formulas with no saved value."""

from collections.abc import Callable

import pandas as pd

from fstjax.io.errors import TableError
from fstjax.io.files import Sheet
from fstjax.io.workbooks import REMEDY

from .errors import QuoteError, listed
from .surface import Surface

_TRIAL = "0.4321"


def read_despite_formulas(sheet: Sheet, read: Callable[[Sheet], Surface]) -> Surface:
    """The surface that `read` gives, unless it rests on a formula with no saved value.

    It does not if it is the same with those cells blank and with a number in them.
    """
    if not sheet.unsaved:
        return read(sheet)
    problem = f"The workbook has formulas with no saved value, in {listed(sheet.unsaved)}. {REMEDY}."
    try:
        blank = read(sheet.filled(""))
    except (QuoteError, TableError) as error:
        raise QuoteError(f"{problem} With those cells blank: {error}") from None
    try:
        trial = read(sheet.filled(_TRIAL))
    except (QuoteError, TableError):
        raise QuoteError(problem) from None
    same = blank.quotes.equals(trial.quotes) and _rejected(blank).equals(_rejected(trial))
    if not same or (blank.spot, blank.assumptions) != (trial.spot, trial.assumptions):
        raise QuoteError(problem)
    return blank


def _rejected(surface: Surface) -> pd.DataFrame:
    """The dropped rows that have a strike, as a row of totals has not. The trial number may spoil a good quote."""
    return surface.dropped.dropna(subset="strike").reset_index(drop=True)
