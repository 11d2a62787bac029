"""How long each option has to run."""

import math
import re
from datetime import datetime

import numpy as np
import pandas as pd

from fstjax.io import dates
from fstjax.io.clock import HOUR, Clock, Expiry
from fstjax.io.numerals import BLANKS, either_number, numbers

from ..black import Floats
from ..errors import QuoteError, flag, shown
from ..formats import titles
from ..formats.columns import SESSIONS
from ..formats.labels import TENOR
from ..formats.table import OptionTable
from ..formats.vocabulary import TIMES
from ..settings import ReadSettings
from .products import CRYPTO, MORNING_ROOTS, NSE, UNKNOWN, US
from .snapshot import Dating, Snapshot

_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_PER_YEAR = {"days": 365, "months": 12, "years": 1}
_SAME_MATURITY = 1e-5  # Years: five minutes.
_OPENING = 9.5


def maturities(
    dating: Dating, terms: pd.DataFrame, taken: Snapshot, file_name: str, decimal: str, notes: list[str]
) -> tuple[Floats, Clock | None]:
    """Years to each option's expiry, Actual/365; and the clock that they follow, if the expiries have dates."""
    table, settings, now = dating.table, dating.settings, taken.now
    cells, venue = table.cells, table.venue
    dated = next((name for name in ("expiry", "maturity") if name in cells and _holds_dates(cells[name])), None)
    counted = next((name for name in TIMES if name in cells and not _holds_dates(cells[name])), None)
    expiry = terms["expiry"]
    if dated:
        written = dates.moments(cells[dated], venue.zone, dating.order, "expiry")
        expiry = written.where(written.notna(), expiry.to_numpy())
    morning = _morning(table, terms)
    # A count may be finer than the dates, but a tenor is coarser, and neither tells morning from afternoon.
    finer = venue == UNKNOWN and settings.date is None and not morning.any()
    if counted and (expiry.isna().all() or now is None or (finer and not cells[counted].str.fullmatch(TENOR).any())):
        years = _counted(cells[counted], counted, decimal, settings, notes)
        if expiry.isna().all() or now is None:
            return _merged(years), None
        if _agree(years, expiry, now.stamp):
            years, today = _merged(years), now.stamp.normalize()
            beyond = pd.Series(365 * (years - _years(expiry.dt.normalize(), today))).median()
            close = pd.Timedelta(seconds=round(86400 * np.nan_to_num(beyond)))
            return years, _clock(today, None, close, expiry, years)
        source = f"The column {shown(table.heading(counted))}" if table.heading(counted) else "The count of days"
        notes.append(f"{source} disagrees with the dates, which were used instead.")
    if expiry.isna().all() and TENOR.fullmatch(tenor := str(settings.expiry).strip()):
        return _counted(pd.Series(tenor, cells.index), "years", ".", settings, notes), None
    if expiry.isna().all():
        expiry = pd.Series(_sole_expiry(dating, file_name, notes), cells.index)
    elif settings.expiry is not None:
        raise QuoteError(f"{flag('expiry')} is for files that give no expiry, and this one does. Leave it out.")
    if now is None:
        raise QuoteError(f"The file does not say when the quotes were taken. Pass {flag('date')}, as in 2024-03-15.")
    notes.extend(taken.said)
    untimed = (expiry.dropna() == expiry.dropna().dt.normalize()).all()
    if venue == UNKNOWN and untimed and not now.timed and not morning.any():
        years = _years(expiry, now.stamp)
        return years, _clock(now.stamp, None, pd.Timedelta(0), expiry, years)
    if not now.timed and venue in (CRYPTO, UNKNOWN):
        notes.append(f"The quotes have no time of day; {_closing_time(table)} was assumed.")
    if now.timed and now.stamp == now.stamp.normalize():
        notes.append(f"The time of the quotes, 00:00, was taken as written; pass {flag('date')} to change it.")
    start = now.stamp + pd.Timedelta(hours=0 if now.timed else venue.close)
    settled = _settlement(expiry, table, morning, notes)
    years, close = _years(settled, start), (settled - settled.dt.normalize())[~morning].max()
    return years, _clock(
        start, venue.zone, pd.Timedelta(venue.close * HOUR) if pd.isna(close) else close, expiry, years
    )


def _clock(now: pd.Timestamp, zone: str | None, close: pd.Timedelta, expiry: pd.Series, years: Floats) -> Clock:
    pairs = pd.DataFrame({"years": years, "day": expiry.dt.normalize().to_numpy()}).dropna().drop_duplicates()
    live = pairs[pairs["years"] > 0].sort_values(["years", "day"])
    expiries = tuple(Expiry(day.date(), years) for years, day in zip(live["years"], live["day"], strict=True))
    return Clock(now.to_pydatetime(), zone, close.to_pytimedelta(), expiries)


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


def _counted(cells: pd.Series, meaning: str, decimal: str, settings: ReadSettings, notes: list[str]) -> Floats:
    """Maturities written as numbers, or as tenors such as 3M."""
    tenors = {cell: found for cell in cells.unique() if (found := TENOR.fullmatch(cell))}
    labelled = cells.map({c: float(f[1].replace(",", ".")) * _YEARS[f[2][0].lower()] for c, f in tenors.items()})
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
    settings, venue = dating.settings, dating.table.venue
    if settings.expiry is not None:
        return dates.given_moment(settings.expiry, "expiry", venue.zone, settings.date_order)
    if titled := dates.moment(titles.expiry(dating.table.title) or "", venue.zone, dating.order):
        notes.append(f"The expiry, {titled:%Y-%m-%d}, is from the title.")
        return titled
    after = re.search(r"(?<![a-z])exp(?:iry|iration)?[-_ ](\d{4}-?\d\d-?\d\d)", file_name, re.I)
    if named := dates.search(after[1] if after else file_name if venue == NSE else "", venue.zone, "dmy"):
        notes.append(f"The expiry, {named:%Y-%m-%d}, is from the file's name.")
        return named
    raise QuoteError(
        f"The quotes have no expiry or maturity. Pass {flag('expiry')} if they share one, "
        f"or name the column with {flag('columns')}, as in NAME=expiry."
    )


def _morning(table: OptionTable, terms: pd.DataFrame) -> np.ndarray:
    """Which options settle at the opening: as a column says, or else as their roots do."""
    by_root = terms["root"].isin(MORNING_ROOTS).to_numpy() & (table.venue == US)
    stated = table.column("morning").str.lower().map(SESSIONS)
    return np.where(stated.notna(), stated, by_root).astype(bool)


def _closing_time(table: OptionTable) -> str:
    venue = table.venue
    zone = f"{venue.zone.split('/')[-1].replace('_', ' ')} time".replace("UTC time", "UTC")
    zone = f"({zone}, where the file names a zone)" if venue == UNKNOWN else zone
    return f"{int(venue.close):02}:{int(venue.close % 1 * 60):02} {zone}"


def _settlement(expiry: pd.Series, table: OptionTable, morning: np.ndarray, notes: list[str]) -> pd.Series:
    """Give a time of day to the expiries that have none."""
    # Brokers stamp the morning series with the close, like all the others.
    expiry = expiry.mask(morning & (expiry.dt.hour >= 15), expiry.dt.normalize())
    untimed = (expiry == expiry.dt.normalize()).to_numpy()
    saturday = untimed & (expiry.dt.day_of_week == 5).to_numpy() & (table.venue == US)
    if saturday.any():
        notes.append("Expiries listed on a Saturday settle on the Friday before.")
    if untimed.any():
        early = ", and the morning-settled series at 09:30" if (morning & untimed).any() else ""
        notes.append(f"Options expire at {_closing_time(table)}{early}.")
    hours = np.where(morning, _OPENING, table.venue.close) * untimed - 24 * saturday
    return expiry + pd.to_timedelta(hours, unit="h").to_numpy()
