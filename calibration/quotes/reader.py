"""The entry point: file -> sheet of text -> table of options -> chain of numbers -> surface."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from fstjax.tables.errors import TableError
from fstjax.tables.files import load

from .build import build
from .chain import interpret
from .errors import QuoteError
from .layout import arrange
from .settings import Settings
from .surface import Surface

if TYPE_CHECKING:
    from fstjax import Curve


def read_quotes(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    spot: float | None = None,
    rate: "float | Sequence[float] | str | Curve | None" = None,
    dividend_yield: "float | Sequence[float] | str | Curve | None" = None,
    date: str | datetime.date | None = None,
    style: str | None = None,
    underlying: str | None = None,
    columns: Mapping[str, str] | None = None,
    expiry: str | datetime.date | None = None,
    holds: str | None = None,
    maturity_unit: str | None = None,
    vol_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Surface:
    """Read an option chain, a long table or a strike-by-maturity matrix into a `Surface`.

    Every keyword is optional, and overrides the file. What had to be assumed is in `Surface.assumptions`.

    Args:
        source: A DataFrame, or the path of a delimited text, JSON, xlsx or Parquet file, which may be compressed.
        spot: The price of the underlying.
        rate: The continuously compounded zero rate: a number, one per live expiry from the shortest on (as a sequence
            or as text with commas), or a `Curve`.
        dividend_yield: Likewise. It sets the forwards where neither the file nor put-call parity gives them.
        date: When the quotes were taken, with or without the exchange's time of day. It also picks one date of many.
        style: "european" or "american".
        underlying: Which one to read, where the file has several.
        columns: The meanings of names that are not recognised, as in `{"Geld": "bid", "Vol": "ignore"}`.
        expiry: The expiry of all the options, where the file gives none.
        holds: "vols", "calls" or "puts": what the numbers are, in a matrix or a table that does not say.
        maturity_unit: "days", "months" or "years", for maturities written as bare numbers.
        vol_unit: "fraction" or "percent".
        date_order: "dmy" or "mdy", for dates such as 03/04/2024.
        decimal: "." or ",".
        sheet: Which sheet of a workbook to read.

    Raises:
        QuoteError: The source is missing, damaged, too large or ambiguous, or has no usable quote.
    """
    settings = Settings(
        spot=spot,
        rate=rate,
        dividend_yield=dividend_yield,
        date=date,
        style=style,
        underlying=underlying,
        columns=columns,
        expiry=expiry,
        holds=holds,
        maturity_unit=maturity_unit,
        vol_unit=vol_unit,
        date_order=date_order,
        decimal=decimal,
        sheet=sheet,
    )
    try:
        text = load(source, sheet)
        return build(interpret(arrange(text, columns), text, settings), settings)
    except TableError as error:
        raise QuoteError(str(error)) from error.__cause__
