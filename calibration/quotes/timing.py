"""When the quotes were taken, and how long each option has to run."""

import math
from datetime import datetime

import numpy as np
import pandas as pd

from fstjax.tables import dates
from fstjax.tables.numerals import BLANKS, number, numbers

from .black import Floats
from .errors import QuoteError, flag, listed, shown
from .layout import Table
from .matrix import TENOR
from .settings import Settings
from .symbols import title_time
from .vocabulary import DERIBIT, MORNING_ROOTS, NSE, OVERNIGHT_INDICES, UNKNOWN, US, Venue

_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_PER_YEAR = {"days": 365, "months": 12, "years": 1}
_SAME_MATURITY = 1e-5  # Years: five minutes.
_TIME_COLUMNS = ("days", "years", "months", "maturity", "expiry")


def date_order(table: Table, terms: pd.DataFrame, venue: Venue, settings: Settings, notes: list[str]) -> str:
    """Day or month first, for the whole file: from the dates themselves, or from the symbols beside them."""
    if settings.date_order:
        return settings.date_order
    names = [name for name in ("expiry", "maturity", "date", "last_trade") if name in table.cells]
    cells = [cell for name in names for cell in table.cells[name].unique()]
    fits = dates.orders(cells + [cell for row in table.title for cell in row])
    if len(fits) > 1 and "expiry" in table.cells and terms["expiry"].notna().any():
        read = {order: dates.moments(table.cells["expiry"], venue.zone, order, None) for order in fits}
        fits = [order for order in fits if (read[order].dt.normalize() == terms["expiry"]).mean() > 0.9] or fits
    if len(fits) > 1:
        example = next((cell for cell in cells if len(dates.orders([cell])) > 1), None)
        if example is None and settings.date is None and "date" not in table.cells:
            example = next(cell for row in table.title for cell in row if len(dates.orders([cell])) > 1)
        if example is not None:
            raise QuoteError(
                f"The date {shown(example)} may have its day or its month first. Pass {flag('date_order')}, dmy or mdy."
            )
    return fits[0]


def one_date(table: Table, venue: Venue, order: str, settings: Settings) -> tuple[pd.Series, pd.Series]:
    """Each row's quote time (NaT if the file has none), and whether it is of the snapshot to be read."""
    cells = table.cells
    times = dates.moments(cells.get("date", pd.Series("", cells.index)), venue.zone, order, "quote date")
    wanted = None if settings.date is None else dates.given_moment(settings.date, "date", venue.zone, order)
    days = times.dt.normalize()
    kept = pd.Series(True, cells.index)
    # One download can run over midnight.
    if days.nunique() > 1 and times.max() - times.min() > pd.Timedelta(hours=1):
        known = listed(f"{day:%Y-%m-%d}" for day in sorted(days.dropna().unique()))
        if wanted is None or not (days == wanted.normalize()).any():
            raise QuoteError(f"The file has quotes of several dates: {known}. Choose one of them with {flag('date')}.")
        kept = days == wanted.normalize()
    if wanted is not None and wanted != wanted.normalize() and (times == wanted).any():
        kept = times == wanted
    return times, kept


def maturities(
    table: Table,
    terms: pd.DataFrame,
    times: pd.Series,
    venue: Venue,
    underlying: str | None,
    file_name: str,
    order: str,
    decimal: str,
    settings: Settings,
    notes: list[str],
) -> tuple[Floats, pd.Timestamp | None]:
    """Years to each option's expiry, Actual/365, and the time from which they count."""
    cells = table.cells
    dated = next((name for name in ("expiry", "maturity") if name in cells and _holds_dates(cells[name])), None)
    counted = next((name for name in _TIME_COLUMNS if name in cells and not _holds_dates(cells[name])), None)
    expiry = terms["expiry"]
    if dated:
        written = dates.moments(cells[dated], venue.zone, order, "expiry")
        expiry = written.where(written.notna(), expiry.to_numpy())
    now, sentence = _quote_time(table, times, venue, underlying, order, settings)
    if counted and (expiry.isna().all() or now is None or (venue is UNKNOWN and settings.date is None)):
        years = _counted(cells[counted], counted, decimal, settings, notes)
        if expiry.isna().all() or now is None or _agree(years, expiry, now):
            return _merged(years), now
        notes.append(f"The column {shown(table.headings[counted])} disagrees with the dates, which were used instead.")
    if expiry.isna().all():
        expiry = pd.Series(_sole_expiry(file_name, venue, order, settings, notes), cells.index)
    elif settings.expiry is not None:
        raise QuoteError(f"{flag('expiry')} is for files that give no expiry, and this one does. Leave it out.")
    if now is None:
        raise QuoteError(f"The file does not say when the quotes were taken. Pass {flag('date')}, as in 2024-03-15.")
    notes.extend(sentence)
    if venue is UNKNOWN and (expiry.dropna() == expiry.dropna().dt.normalize()).all() and now == now.normalize():
        return _years(expiry, now), now
    if now == now.normalize() and venue is DERIBIT:
        notes.append("The quotes have no time of day; 08:00 UTC was assumed.")
    now = now + pd.Timedelta(hours=venue.close) if now == now.normalize() else now
    return _years(_settlement(expiry, cells, terms, venue, notes), now), now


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
        TENOR.fullmatch(cell) or any(0 <= (number(cell, m) or 0) < 25_000 and number(cell, m) is not None for m in ".,")
        for cell in sample
    ]
    return sum(map(bool, counts)) <= len(sample) / 2


def _agree(years: Floats, expiry: pd.Series, now: pd.Timestamp) -> bool:
    days = 365 * _years(expiry, now)
    return not np.any(np.abs(years * 365 - days) > 1.01 + 0.001 * np.abs(days)) and (
        len(np.unique(years)) <= len(np.unique(days))
    )


def _counted(cells: pd.Series, meaning: str, decimal: str, settings: Settings, notes: list[str]) -> Floats:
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


def _sole_expiry(file_name: str, venue: Venue, order: str, settings: Settings, notes: list[str]) -> datetime:
    if settings.expiry is not None:
        return dates.given_moment(settings.expiry, "expiry", venue.zone, settings.date_order)
    if venue is NSE and (named := dates.search(file_name, venue.zone, "dmy")):
        notes.append(f"The expiry, {named:%Y-%m-%d}, is from the file's name.")
        return named
    raise QuoteError(
        f"The quotes have no expiry or maturity. Pass {flag('expiry')} if they share one, "
        f"or name the column with {flag('columns')}, as in NAME=expiry."
    )


def _quote_time(
    table: Table, times: pd.Series, venue: Venue, underlying: str | None, order: str, settings: Settings
) -> tuple[pd.Timestamp | None, list[str]]:
    """From the user, else a column, else the title, else the latest trade."""
    said = []
    stamps = times.dropna().sort_values()
    found: datetime | None = stamps.iloc[len(stamps) // 2] if len(stamps) else None
    if found is None and (found := title_time(table.title, venue.zone, order)) and settings.date is None:
        stamp = f"{found:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
        said.append(f"The time of the quotes, {stamp}, is from the title; pass {flag('date')} to change it.")
    traded = None
    if "last_trade" in table.cells:
        latest = dates.moments(table.cells["last_trade"], venue.zone, order, None).max()
        traded = None if pd.isna(latest) else latest
    if settings.date is not None:
        given = dates.given_moment(settings.date, "date", venue.zone, settings.date_order)
        own = found or traded
        if given != given.normalize() or own is None or own.date() != given.date():
            if found is not None and found.date() != given.date():
                said.append(f"The file is dated {found:%Y-%m-%d}; maturities count from {given:%Y-%m-%d}, as asked.")
            return given, said
    if traded is not None and (found is None or pd.Timestamp(found) == traded.normalize()):
        found = traded
        said.append(
            f"The time of the quotes was taken from the latest trade, {traded:%Y-%m-%d %H:%M}; "
            f"pass {flag('date')} to change it."
        )
    if found is None:
        return None, said
    now = pd.Timestamp(found)
    if venue is US and (close := _last_close(now, underlying)) is not None:
        if now - close > pd.Timedelta(minutes=30):
            stamp = f"{now:%A %Y-%m-%d %H:%M}".removesuffix(" 00:00")
            said.append(f"The market was shut on {stamp}, so maturities count from its close on {close:%A %Y-%m-%d}.")
        now = close
    return now, said


def _last_close(now: pd.Timestamp, underlying: str | None) -> pd.Timestamp | None:
    """The close that US quotes date from, or None while they trade."""
    day = now.normalize()
    hour = (now - day) / pd.Timedelta(hours=1) or US.close
    overnight = underlying in OVERNIGHT_INDICES and now.year >= 2015
    if overnight and ((hour >= 20.25 and now.day_of_week not in (4, 5)) or (hour < 9.5 and now.day_of_week < 5)):
        return None
    if now.day_of_week < 5 and 9.5 <= hour <= US.close:
        return None
    if now.day_of_week >= 5 or hour < 9.5:
        day -= pd.offsets.BDay()
    return day + pd.Timedelta(hours=US.close)


def _settlement(
    expiry: pd.Series, cells: pd.DataFrame, terms: pd.DataFrame, venue: Venue, notes: list[str]
) -> pd.Series:
    """Give a time of day to the expiries that have none."""
    untimed = (expiry == expiry.dt.normalize()).to_numpy()
    morning = terms["root"].isin(MORNING_ROOTS).to_numpy() & (venue is US)
    if "morning" in cells:
        morning = cells["morning"].str.lower().isin(["1", "1.0", "true", "am"]).to_numpy()
    saturday = untimed & (expiry.dt.day_of_week == 5).to_numpy() & (venue is US)
    if saturday.any():
        notes.append("Expiries listed on a Saturday settle on the Friday before.")
    if untimed.any():
        clock = f"{int(venue.close):02}:{int(venue.close % 1 * 60):02}"
        zone = f" {venue.zone.split('/')[-1].replace('_', ' ')} time"
        zone = f" ({zone.strip()}, where the file names a zone)" if venue is UNKNOWN else zone
        early = ", and the morning-settled series at 09:30" if (morning & untimed).any() else ""
        notes.append(f"Options expire at {clock}{zone}{early}.")
    hours = np.where(morning, 9.5, venue.close) * untimed - 24 * saturday
    return expiry + pd.to_timedelta(hours, unit="h").to_numpy()
