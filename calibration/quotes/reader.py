"""The entry point: file -> sheet of text -> table of options -> chain of numbers -> surface."""

import datetime
import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from fstjax.io.errors import TableError
from fstjax.io.files import Sheet, load

from .build import build, with_strikes
from .conventions.chain import QuoteChain, interpret
from .errors import MissingColumn, QuoteError
from .formats.headers import HEADER_WITHIN
from .formats.layout import arrange
from .formats.names import Names
from .formats.nested import option_records
from .formats.suggestions import suggestion
from .formulas import read_despite_formulas
from .forwards.dividends import schedule_of
from .settings import ReadSettings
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
    moneyness: str | None = None,
    delta: str | None = None,
    dividends: Any = None,
    exchange: str | None = None,
    expiry_time: str | datetime.time | None = None,
) -> Surface:
    """Read an option chain, a long table or a matrix of vols or prices into a `Surface`.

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
        expiry: The date or the tenor of all the options, where the file gives none.
        holds: "vols", "calls" or "puts": what the numbers are, in a matrix or a table that does not say.
        maturity_unit: "days", "months" or "years", for maturities written as bare numbers.
        vol_unit: "fraction" or "percent".
        date_order: "dmy" or "mdy", for dates such as 03/04/2024.
        decimal: "." or ",".
        sheet: Which sheet of a workbook to read.
        moneyness: For a surface by moneyness: of the "spot" (the default) or the "forward", or "log-spot" or
            "log-forward". "none" says that labels such as 80 to 120 are strikes.
        delta: For a surface by delta, its convention in words, as in "spot-put-adjusted": "forward", "spot", or
            "spot-forward" for spot up to a year, which is the default for pairs of major currencies; "call" or "put",
            where the labels have no side or sign; "adjusted" for the premium; and whether at the money is the
            delta-neutral straddle, "dns" (the default), or the forward, "atmf".
        dividends: Known cash dividends, as pairs or a mapping of times and amounts, or as `CashDividend`s. A time is an
            ex-date, a tenor or years. `dividend_yield` is then what the share earns beside them.
        exchange: Whose time zone, hours and holidays the options follow: "US", "EUREX", "LONDON", "NSE", "OSAKA",
            "HKEX", "CME", "CRYPTO", or the code of a calendar in `exchange_calendars`, such as "XPAR".
        expiry_time: When options end on their day of expiry: a time such as "12:00", which is the exchange's unless a
            zone follows it, or "open" or "close". Series that settle earlier than others in the file keep their time.

    Raises:
        QuoteError: The source is missing, damaged, too large or ambiguous, has no usable quote, or contradicts what
            was read from it.
    """
    settings = ReadSettings(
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
        moneyness=moneyness,
        delta=delta,
        exchange=exchange,
        expiry_time=expiry_time,
    )

    def read(text: Sheet) -> Surface:
        try:
            chain = interpret(arrange(text, columns), text, settings)
        except MissingColumn as error:
            names = Names(columns, text.rows[:HEADER_WITHIN])
            raise QuoteError(f"{error}{suggestion(text, names, dict(columns or {}))}") from None
        return _surface(chain, settings, dividends)

    dividends = list(dividends) if isinstance(dividends, Iterator) else dividends
    try:
        text = load(source, sheet, find=lambda document: option_records(document, Names(columns)))
        return read_despite_formulas(text, read)
    except TableError as error:
        raise QuoteError(str(error)) from error.__cause__


def _surface(chain: QuoteChain, settings: ReadSettings, dividends: Any) -> Surface:
    paying = replace(chain, dividends=schedule_of(dividends, chain.clock, settings.date_order))
    surface = build(with_strikes(paying, settings), settings)
    return replace(surface, _reread=functools.partial(_surface, chain, settings))
