"""How long each option has to run."""

import math
import re
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from fstjax.io import dates
from fstjax.io.clock import Clock, Expiry
from fstjax.io.listings import NSE, UNKNOWN, US
from fstjax.io.numerals import BLANKS, either_number, numbers

from ..black import Floats
from ..errors import WARNING, MissingColumn, QuoteError, flag, shown
from ..formats import titles
from ..formats.labels import TENOR
from ..formats.vocabulary import TIMES
from ..settings import ReadSettings
from . import settlement
from .snapshot import Dating, QuoteTime, Snapshot

_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_PER_YEAR = {"days": 365, "months": 12, "years": 1}
_SAME_MATURITY = 1e-5  # Years: five minutes.
# The days to the first expiry within which an unknown exchange earns a warning: always, and if the stamps look foreign.
# Half a day is 8% of the vol at three days, and 1% at thirty.
_SOON, _FAIRLY_SOON = 3, 30


def maturities(
    dating: Dating, terms: pd.DataFrame, taken: Snapshot, file_name: str, decimal: str, notes: list[str]
) -> tuple[Floats, Clock | None]:
    """Years to each option's expiry, Actual/365; and the clock that they follow, if the expiries have dates.

    Args:
        dating: The table of options, with how to read its dates.
        terms: What each option's symbol says.
        taken: When the quotes were taken.
        file_name: It may give the one expiry of a file that has none.
        decimal: The file's decimal mark.
        notes: Gains a sentence for each assumption.
    """
    table, settings, now = dating.table, dating.settings, taken.now
    cells = table.cells
    dated = next((name for name in ("expiry", "maturity") if name in cells and _holds_dates(cells[name])), None)
    counted = next((name for name in TIMES if name in cells and not _holds_dates(cells[name])), None)
    expiry = terms["expiry"]
    if dated:
        written = dates.moments(cells[dated], dating.exchange.zone, dating.order, "expiry")
        expiry = written.where(written.notna(), expiry.to_numpy())
    by_tenor = expiry.isna().all() and TENOR.fullmatch(str(settings.expiry).strip())
    if settings.expiry_time is not None and (by_tenor or (counted and (expiry.isna().all() or now is None))):
        raise QuoteError(
            f"{flag('expiry_time')} needs dates for the quotes and the expiries, not a count. Leave it out."
        )
    # With no clock to go by, a count may be finer than the dates. A tenor is coarser.
    unclocked = dating.exchange == UNKNOWN and settings.expiry_time is None
    unclocked = unclocked and not settlement.main_series(table, terms["root"], expiry, dating.listing).any()
    finer = unclocked and settings.date is None
    if counted and (expiry.isna().all() or now is None or (finer and not cells[counted].str.fullmatch(TENOR).any())):
        years = _counted(cells[counted], counted, decimal, settings, now, notes)
        if expiry.isna().all() or now is None:
            return _merged(years), None
        if _agree(years, expiry, now.stamp):
            years, today = _merged(years), now.stamp.normalize()
            beyond = pd.Series(365 * (years - _years(expiry.dt.normalize(), today))).median()
            return years, _clock(today, None, timedelta(seconds=round(86400 * np.nan_to_num(beyond))), expiry, years)
        source = f"The column {shown(table.heading(counted))}" if table.heading(counted) else "The count of days"
        notes.append(f"{source} disagrees with the dates, which were used instead.")
    if by_tenor:
        return _counted(pd.Series(str(settings.expiry).strip(), cells.index), "years", ".", settings, now, notes), None
    if expiry.isna().all():
        expiry = pd.Series(_sole_expiry(dating, file_name, notes), cells.index)
    elif settings.expiry is not None:
        raise QuoteError(f"{flag('expiry')} is for files that give no expiry, and this one does. Leave it out.")
    if now is None:
        raise MissingColumn(f"The file does not say when the quotes were taken. Pass {flag('date')}, as in 2024-03-15.")
    notes.extend(taken.said)
    if unclocked and not now.timed and (expiry.dropna() == expiry.dropna().dt.normalize()).all():
        years = _years(expiry, now.stamp)
        return years, _clock(now.stamp, None, timedelta(), expiry, years)
    return _by_clock(dating, terms["root"], expiry, now, notes)


def _by_clock(
    dating: Dating, roots: pd.Series, expiry: pd.Series, now: QuoteTime, notes: list[str]
) -> tuple[Floats, Clock]:
    """The time until each option ends, by the exchange's own hours."""
    listing, exchange, expiry_time = dating.listing, dating.exchange, dating.settings.expiry_time
    start = now.stamp if now.timed else pd.Timestamp(exchange.hours(now.stamp.date()).close)
    if exchange != UNKNOWN and listing.why:
        notes.append(f"The exchange was taken to be {exchange.name}, as {listing.why}; {flag('exchange')} sets that.")
    if not now.timed and (exchange != US or expiry_time is not None):
        notes.append(f"The quotes have no time of day; {settlement.written_time(start, exchange)} was assumed.")
    if now.timed and now.stamp == now.stamp.normalize():
        notes.append(f"The time of the quotes, 00:00, was taken as written; pass {flag('date')} to change it.")
    main = settlement.main_series(dating.table, roots, expiry, listing)
    expiry = settlement.listed_days(expiry, main, dating.table, listing, notes)
    ends, close = settlement.settlements(expiry, main, listing, expiry_time, notes)
    clock = Clock(start.to_pydatetime(), exchange.zone)
    years = ends.map({end: clock.elapsed(end.to_pydatetime()) for end in ends.dropna().unique()}).to_numpy(dtype=float)
    if exchange == UNKNOWN and expiry_time is None and now.timed:
        _doubt_the_close(dating, start, years[(expiry == expiry.dt.normalize()).to_numpy() & (years > 0)], notes)
    return years, _clock(start, exchange.zone, close, expiry, years)


def _doubt_the_close(dating: Dating, start: pd.Timestamp, years: Floats, notes: list[str]) -> None:
    """Say that New York's close is a guess for options with these `years` to run, and warn where that matters."""
    if not len(years):
        return
    stamp = str(dating.settings.date or dating.table.column("date").max() or titles.quote_date(dating.table.title))
    zone, new_york = dates.written_zone(stamp), ZoneInfo(UNKNOWN.zone)
    offset = zone and zone.utcoffset(start)
    foreign = bool(offset and offset != new_york.utcoffset(start) and offset > timedelta(hours=-4))
    foreign |= not time(9, 30) <= start.time() <= time(16, 30)
    days = 365 * years.min()
    notes.append(
        f"{WARNING * bool(days < (_FAIRLY_SOON if foreign else _SOON))}The exchange is not known, so the time to the "
        f"first expiry, {days:.3g} days, may be hours off. Pass {flag('exchange')} or {flag('expiry_time')}."
    )


def _clock(now: pd.Timestamp, zone: str | None, close: timedelta, expiry: pd.Series, years: Floats) -> Clock:
    pairs = pd.DataFrame({"years": years, "day": expiry.dt.normalize().to_numpy()}).dropna().drop_duplicates()
    live = pairs[pairs["years"] > 0].sort_values(["years", "day"])
    expiries = tuple(Expiry(day.date(), years) for years, day in zip(live["years"], live["day"], strict=True))
    return Clock(now.to_pydatetime(), zone, close, expiries)


def _years(expiry: pd.Series, now: pd.Timestamp) -> Floats:
    return np.asarray((expiry - now) / pd.Timedelta(days=365), dtype=float)


def _merged(years: Floats) -> Floats:
    """Maturities that differ only by the seconds that a download took are one maturity."""
    distinct, place = np.unique(years, return_inverse=True)
    starts = ~(np.diff(distinct, prepend=-np.inf) < _SAME_MATURITY)
    return distinct[starts][np.cumsum(starts) - 1][place]


def _holds_dates(cells: pd.Series) -> bool:
    sample = [cell for cell in cells.unique()[:20] if cell.lower() not in BLANKS]
    counts = [
        TENOR.fullmatch(cell) or ((value := either_number(cell)) is not None and value < 25_000) for cell in sample
    ]
    return sum(map(bool, counts)) <= len(sample) / 2


def _agree(years: Floats, expiry: pd.Series, now: pd.Timestamp) -> bool:
    days = 365 * _years(expiry, now)
    # A fraction of a day may be a time that the dates lack, but a whole day more is only a way of counting.
    is_whole = np.allclose(365 * years, np.round(365 * years), rtol=0, atol=1e-6, equal_nan=True)
    return not np.any(np.abs(years * 365 - days) > (0.01 if is_whole else 1.01 + 0.001 * np.abs(days))) and (
        len(np.unique(years)) <= len(np.unique(days))
    )


def _counted(
    cells: pd.Series, meaning: str, decimal: str, settings: ReadSettings, now: QuoteTime | None, notes: list[str]
) -> Floats:
    """Maturities written as numbers, or as tenors such as 3M. Overnight is until the next weekday."""
    tenors = {cell: found for cell in cells.unique() if (found := TENOR.fullmatch(cell))}
    night = 1 if now is None else (now.stamp + pd.offsets.BDay() - now.stamp).days
    labelled = cells.map(
        {c: float(f[1].replace(",", ".")) * _YEARS[f[2][0].lower()] if f[1] else night / 365 for c, f in tenors.items()}
    )
    values = numbers(cells.mask(cells.isin(list(tenors)), ""), decimal, "maturity")
    unit = settings.maturity_unit or (meaning if meaning in _PER_YEAR else None)
    if unit is None and (known := values[np.isfinite(values)]).size:
        whole = bool(np.all(known == np.round(known)))
        if known.max() > 36 and not (whole and np.all(known[known > 3] % 3 == 0) and known.min() <= 6):
            unit = "days"
        elif known.max() <= (3 if whole else 10) or (not whole and known.min() < 0.6 and known.max() <= 30):
            unit = "years"
        else:
            raise QuoteError(
                f"Maturities from {known.min():g} to {known.max():g} may be days, months or years. "
                f"Pass {flag('maturity_unit')}."
            )
        notes.append(f"Maturities were taken to be in {unit}; pass {flag('maturity_unit')} if they are not.")
    return np.where(labelled.notna(), labelled.to_numpy(dtype=float), values / _PER_YEAR.get(unit or "", math.nan))


def _sole_expiry(dating: Dating, file_name: str, notes: list[str]) -> datetime:
    settings, exchange = dating.settings, dating.exchange
    if settings.expiry is not None:
        return dates.given_moment(settings.expiry, "expiry", exchange.zone, settings.date_order)
    if titled := dates.moment(titles.expiry(dating.table.title) or "", exchange.zone, dating.order):
        notes.append(f"The expiry, {titled:%Y-%m-%d}, is from the title.")
        return titled
    after = re.search(r"(?<![a-z])exp(?:iry|iration)?[-_ ](\d{4}-?\d\d-?\d\d)", file_name, re.I)
    if named := dates.search(after[1] if after else file_name if exchange == NSE else "", exchange.zone, "dmy"):
        notes.append(f"The expiry, {named:%Y-%m-%d}, is from the file's name.")
        return named
    raise MissingColumn(
        f"The quotes have no expiry or maturity. Pass {flag('expiry')} if they share one, "
        f"or name the column with {flag('columns')}, as in NAME=expiry."
    )
