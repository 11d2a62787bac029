"""The moment at which each option ends, from its listed date, its root and its exchange's calendar."""

import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd

from fstjax.io import dates
from fstjax.io.clock import DAY
from fstjax.io.listings import UNKNOWN, US, Exchange, Listing, Settlement

from ..errors import WARNING, QuoteError, flag, shown
from ..formats.columns import SESSIONS
from ..formats.names import key
from ..formats.table import OptionTable

_FRIDAY, _SATURDAY = 4, 5


def by_day(days: pd.Series, function: Callable[[date], object]) -> pd.Series:
    """A function of the day, called once for each distinct one in a column of times. A missing time gives NaN."""
    days = days.dt.normalize()
    return days.map({day: function(day.date()) for day in days.dropna().unique()})


def main_series(table: OptionTable, roots: pd.Series, expiry: pd.Series, listing: Listing) -> np.ndarray:
    """Which options end before the close, as the monthly SPX and Euro Stoxx options do. One flag for each row.

    A column of the file comes first, and then the root. With neither, a US index that also has series at the close
    is taken to be of those.
    """
    product, main = listing.product, np.zeros(len(roots), dtype=bool)
    if product is not None and product.settles != "close":
        main = ~roots.isin(product.closing_roots).to_numpy()
        if product.closing_roots and product.exchange == US:
            main = main & (roots != "").to_numpy()
        # Some vendors give every series the main root.
        if product.days == "monthly" and not _gives_last_trading_days(table, expiry[main], listing):
            main = main & by_day(expiry, lambda day: _is_main_day(day, listing)).ne(False).to_numpy()
    stated = table.column("morning").str.lower().map(SESSIONS)
    return np.where(stated.notna(), stated, main).astype(bool)


def _is_main_day(day: date, listing: Listing) -> bool:
    """Whether the main series can settle on this day, or was listed under it. A holiday brings a settlement forward."""
    if listing.product is None or not listing.product.days:
        return False
    if day.weekday() == _SATURDAY:
        day -= DAY
    until = listing.exchange.calendar.following(day + DAY)
    nominal = [day + k * DAY for k in range((until - day).days)]
    if listing.product.days == "weekly":
        return any(each.weekday() in (2, _FRIDAY) for each in nominal)
    return any(each.weekday() == _FRIDAY and 15 <= each.day <= 21 for each in nominal)


def _names_last_trading_day(table: OptionTable) -> bool:
    return "lasttrad" in key(table.heading("expiry"))


def _gives_last_trading_days(table: OptionTable, expiry: pd.Series, listing: Listing) -> bool:
    """Whether the dates of options that settle at an opening are those of the session before, when they last trade."""
    if not listing.exchange.code or (listing.product is not None and listing.product.settles != "open"):
        return False
    eves = by_day(expiry, lambda day: _is_eve(day, listing)).dropna()
    if listing.product is not None and listing.product.days:
        return bool(eves.any() and (eves.all() or _names_last_trading_day(table)))
    return _names_last_trading_day(table)


def _is_eve(day: date, listing: Listing) -> bool:
    return not _is_main_day(day, listing) and _is_main_day(listing.exchange.calendar.following(day + DAY), listing)


def listed_days(
    expiry: pd.Series, main: np.ndarray, table: OptionTable, listing: Listing, notes: list[str]
) -> pd.Series:
    """The `expiry` column, with the day of settlement wherever it has the last trading day of a `main` series."""
    if main.any() and _gives_last_trading_days(table, expiry[main], listing):
        notes.append("The morning-settled series are listed by their last trading day, and end in the next session.")
        later = by_day(expiry, lambda day: pd.Timestamp(listing.exchange.calendar.following(day + DAY)))
        settled = by_day(expiry, lambda day: _is_main_day(day, listing)).eq(True).to_numpy()
        return expiry.mask(main & ~settled, later.to_numpy())
    product = listing.product
    if product and product.settles == "open" and not main.any() and _names_last_trading_day(table):
        eves = by_day(expiry, lambda day: _is_eve(day, listing)).eq(True)
        if eves.any() and not {"root", "symbol", "morning"} & set(table.cells):
            notes.append(
                f"{WARNING}{expiry[eves].min():%Y-%m-%d} may be the last trading day of options that settle the next "
                f"morning, but was taken for their expiry. Name the trading class with {flag('columns')}, as NAME=root."
            )
    return expiry


def given_time(given: object, exchange: Exchange) -> Callable[[date], datetime]:
    """What `expiry_time=` asks for, as a function from the day of expiry to a moment in the exchange's time."""
    text = f"{given:%H:%M:%S} {given.tzinfo or ''}".strip() if isinstance(given, time) else str(given).strip()
    if text.lower() in ("open", "close"):
        return lambda day: _moment(day, "open" if text.lower() == "open" else "close", exchange)

    def at(day: date) -> datetime:
        found = re.match(r"\d\d?:\d\d", text) and dates.search(f"{day} {text}", exchange.zone, literal=True)
        if not found:
            raise QuoteError(
                f"{flag('expiry_time')} must be a time of day such as 12:00 or '10:00 America/New_York', or the word "
                f"open or close, not {shown(given)}."
            )
        return found

    return at


def _moment(day: date, settles: Settlement, exchange: Exchange) -> datetime:
    hours = exchange.hours(day)
    if isinstance(settles, time):
        return min(datetime.combine(day, settles), hours.close)
    return hours.open if settles == "open" else hours.close


def written_time(moment: datetime | timedelta, exchange: Exchange) -> str:
    """A time of day with its place, as in "16:00 New York time"."""
    clock = f"{datetime.min + moment if isinstance(moment, timedelta) else moment:%H:%M}"
    place = f"{exchange.zone.split('/')[-1].replace('_', ' ')} time".replace("UTC time", "UTC")
    return f"{clock} ({place}, where the file names a zone)" if exchange == UNKNOWN else f"{clock} {place}"


def settlements(
    expiry: pd.Series, main: np.ndarray, listing: Listing, expiry_time: object, notes: list[str]
) -> tuple[pd.Series, timedelta]:
    """When each option ends, and the usual time from midnight to the end of one, both on the exchange's wall clock.

    Args:
        expiry: Each option's listed date, with a time of day if the file gives one.
        main: Which options end before the close.
        listing: Their exchange and product.
        expiry_time: The keyword of `read_quotes`, or None.
        notes: Gains a sentence for each assumption.
    """
    exchange, days = listing.exchange, expiry.dt.normalize()
    if days.isna().all():
        return expiry, timedelta()
    early: Settlement = listing.product.settles if listing.product and listing.product.settles != "close" else "open"
    written = expiry - days

    def on_days(function: Callable[[date], object]) -> pd.Series:
        return pd.to_datetime(by_day(days, function))

    if exchange == US:
        shut = (written == timedelta()) & by_day(days, lambda day: _is_nominal(day, exchange)).eq(True)
        for weekday, name in ((_SATURDAY, "Saturday settle on the Friday"), (_FRIDAY, "holiday settle on the day")):
            if (shut & (days.dt.day_of_week == weekday)).any():
                notes.append(f"Expiries listed on a {name} before.")
        days = days.mask(shut, on_days(lambda day: pd.Timestamp(exchange.calendar.preceding(day))).to_numpy())
    closes = on_days(lambda day: exchange.hours(day).close)
    ruled = closes.mask(main, on_days(lambda day: _moment(day, early, exchange)).to_numpy())
    short = by_day(days, lambda day: exchange.hours(day).closes_early).eq(True).to_numpy() & ~main

    # Vendors stamp every series with the usual close, or with the end of the day.
    stamped = (main & (written >= timedelta(hours=15))) | (short & (expiry > closes))
    stamped |= (written >= timedelta(hours=23)) & bool(exchange.code)
    assumed = ((written == timedelta()) | stamped).to_numpy()
    ends = expiry.mask(assumed, ruled.to_numpy())
    late = ~main if (~main).any() else main
    if expiry_time is not None:
        ends = ends.mask(late, on_days(given_time(expiry_time, exchange)).to_numpy())
    usual = (ends - days)[late & ~short] if expiry_time is None else (ends - days)[late]
    close = usual.max().to_pytimedelta() if usual.notna().any() else _usual_close(exchange)

    if assumed.any() or expiry_time is not None:
        sentence = f"Options expire at {written_time(close, exchange)}"
        if (first := ends[main & ~late].min()) is not pd.NaT:
            sentence += f", and the {'morning-settled' if first.hour < 12 else 'main'} series at {first:%H:%M}"
        notes.append(sentence + (", as asked." if expiry_time is not None else f"; {flag('expiry_time')} sets that."))
    if expiry_time is None and (cut := ends[short & assumed].min()) is not pd.NaT:
        notes.append(f"Options that expire on a day of early closing end then, as at {cut:%H:%M on %Y-%m-%d}.")
    # Other contracts on the same underlying end at the close, even if all of these settle at the opening.
    if expiry_time is None and main.all() and early == "open":
        close = _usual_close(exchange)
    return ends, close


def _usual_close(exchange: Exchange) -> timedelta:
    if exchange.close is None:
        return exchange.calendar.usual[1]
    return timedelta(hours=exchange.close.hour, minutes=exchange.close.minute)


def _is_nominal(day: date, exchange: Exchange) -> bool:
    """Whether a US expiry is listed under a day after it settles: a Saturday, or a third Friday that is a holiday."""
    third_friday = day.weekday() == _FRIDAY and 15 <= day.day <= 21
    return day.weekday() == _SATURDAY or (third_friday and exchange.calendar.session(day) is None)
