"""When the quotes were taken, which rows are of that time, and how old each option's last trade is."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fstjax.io import dates
from fstjax.io.numerals import either_number
from fstjax.io.zones import ZoneError

from ..black import Floats
from ..errors import QuoteError, flag, listed, shown
from ..formats import titles
from ..formats.columns import CLOCK
from ..formats.table import OptionTable
from ..formats.vocabulary import AXES, TIMES
from ..settings import ReadSettings
from .products import CRYPTO, OVERNIGHT_INDICES, UNKNOWN, US

_ONE_DOWNLOAD = pd.Timedelta(minutes=5)
_TO_THE_MINUTE = re.compile(r"(?<![\d:+-])\d\d?:\d\d(?![\d:])")


class QuoteTime(NamedTuple):
    """`timed` tells midnight from a day with no time."""

    stamp: pd.Timestamp
    timed: bool


class Snapshot(NamedTuple):
    """The time of the quotes, what is `said` of how it was found, and the days since each option traded."""

    now: QuoteTime | None
    said: list[str]
    ages: Floats


@dataclass(frozen=True)
class Dating:
    """Reads one file's dates, in the time of its exchange."""

    table: OptionTable
    order: str
    settings: ReadSettings

    def counts_midnight(self, text: str) -> bool:
        """Midnight is how most files write a bare date. It is a time where trading never stops, and where the
        expiries show that the file has real times."""
        if self.table.venue != UNKNOWN:
            return self.table.venue == CRYPTO and dates.has_time(text)
        expiry = max(self.table.column("expiry").iloc[-1], self.table.column("maturity").iloc[-1])
        return dates.has_zone(text) and dates.has_zone(expiry) and not re.search(r"[T ]00:00|^\d+$", expiry)

    def column(self, meaning: str, what: str | None, needed: bool) -> pd.Series:
        """If its times are not `needed`, a zone that is not known leaves the days."""
        cells = self.table.column(meaning)
        cells = cells.mask(cells.isin(("0", "0.0", "-1", "-999")), "")
        literal = meaning == "date" and self.counts_midnight(cells.max())
        try:
            return dates.moments(cells, self.table.venue.zone, self.order, what, literal)
        except ZoneError:
            if needed:
                raise
            return dates.moments(cells.map(dates.without_time), self.table.venue.zone, self.order, what)

    def given(self) -> QuoteTime | None:
        if (date := self.settings.date) is None:
            return None
        literal = self.counts_midnight(str(date)) or bool(isinstance(date, str) and _TO_THE_MINUTE.search(date))
        return _moment(
            dates.given_moment(date, "date", self.table.venue.zone, self.settings.date_order, literal), literal
        )

    def titled(self) -> QuoteTime | None:
        if (text := titles.quote_date(self.table.title)) is None:
            return None
        literal = self.counts_midnight(text) or bool(_TO_THE_MINUTE.search(text) and dates.has_zone(text))
        try:
            found = dates.moment(text, self.table.venue.zone, self.order, literal)
        except ZoneError:
            if self.settings.date is None:
                raise
            return None
        return _moment(pd.Timestamp(found), literal) if found else None


def _moment(time: pd.Timestamp, literal: bool = False) -> QuoteTime:
    return QuoteTime(time, literal or time != time.normalize())


def date_order(table: OptionTable, terms: pd.DataFrame, settings: ReadSettings) -> str:
    """Day or month first, for the whole file: from the dates themselves, or from the symbols or days beside them."""
    if settings.date_order:
        return settings.date_order
    names = ("expiry", "maturity", "date", "last_trade")
    cells = [cell for name in names if name in table.cells for cell in table.cells[name].unique()]
    titled = None if settings.date is not None or "date" in table.cells else titles.quote_date(table.title)
    cells += filter(None, [titled, titles.expiry(table.title)])
    fits = dates.orders(cells + [cell for row in table.title for cell in row])
    example = next((cell for cell in cells if len(dates.orders([cell])) > 1), None)
    if len(fits) > 1 and example is not None:
        fits = [order for order in fits if _corroborated(table, terms, titled, order)]
        if len(fits) != 1:
            raise QuoteError(
                f"The date {shown(example)} may have its day or its month first. Pass {flag('date_order')}, dmy or mdy."
            )
    return fits[0]


def _corroborated(table: OptionTable, terms: pd.DataFrame, titled: str | None, order: str) -> bool:
    """Whether the dates, read in this order, agree with the symbols or with a count of days."""

    def days(cells: pd.Series) -> pd.Series:
        return dates.moments(cells.map(dates.without_time), "UTC", order, None).dt.normalize()

    written, counted = days(table.column("expiry")), table.column("days").map(either_number).astype(float)
    if written.notna().any() and terms["expiry"].notna().any() and not (written == terms["expiry"]).mean() > 0.9:
        return False
    today = days(table.column("date").replace("", titled or ""))
    gaps = (written.where(written.notna(), terms["expiry"].to_numpy()) - today).dt.days - counted
    return bool(gaps.isna().all() or gaps.abs().median() <= 3)


def one_snapshot(dating: Dating, notes: list[str]) -> tuple[pd.Series, np.ndarray]:
    """Each row's quote time (NaT if the file has none), and whether it is of the snapshot to be read."""
    cells, wanted = dating.table.cells, dating.given()
    times = dating.column("date", "quote date", needed=wanted is None)
    days, kept = times.dt.normalize(), np.ones(len(cells), dtype=bool)
    if times.nunique() < 2:
        return times, kept
    terms = [name for name in ("strike", "symbol", "type", "root", "expiry") if name in cells]
    if "symbol" not in cells:
        terms += [name for name in AXES if name in cells and "strike" not in cells]
        terms += [name for name in TIMES if name in cells and "expiry" not in cells]
    option = pd.Series(cells.groupby(terms).ngroup().to_numpy())
    repeats = option.duplicated().mean()
    # One download can run over midnight.
    if days.nunique() > 1 and times.max() - times.min() > pd.Timedelta(hours=1):
        counts = days.value_counts()
        share = counts.iloc[0] / counts.sum()
        # A history quotes each option again. One snapshot with some stale or stray stamps does not.
        is_one = share > 0.95 or (share > 0.6 and repeats < 0.02)
        if wanted is not None and (days == wanted.stamp.normalize()).any():
            kept = (days == wanted.stamp.normalize()).to_numpy()
        elif is_one:
            kept = ((days == counts.index[0]) | days.isna()).to_numpy()
            notes.append(f"Most quotes are of {counts.index[0]:%Y-%m-%d}; the {np.sum(~kept):,} others were left out.")
        else:
            known = listed(f"{day:%Y-%m-%d}" for day in counts.index.sort_values())
            raise QuoteError(f"The file has quotes of several dates: {known}. Choose one of them with {flag('date')}.")
    end = wanted.stamp if wanted is not None and wanted.timed else times[kept].max()
    recent = kept & times.between(end - _ONE_DOWNLOAD, end).to_numpy()
    if option[kept].duplicated().any() and recent.any() and (recent[kept].all() or (wanted and wanted.timed)):
        stamps = pd.Series(times.to_numpy()).where(recent)
        kept = (stamps == stamps.groupby(option).transform("max")).to_numpy()
    return times, kept


def _latest(trades: pd.Series) -> pd.Timestamp | None:
    """The last trade, passing over a day that has only a stray stamp or two."""
    counts = trades.dt.normalize().value_counts().sort_index(ascending=False)
    day = next((day for day, count in counts.items() if count > 2 or 4 * count >= counts.max()), None)
    return None if day is None else trades[trades.dt.normalize() == day].max()


def _ages(trades: pd.Series, today: pd.Series) -> Floats:
    """The days from each option's last trade to the chain's; NaN if the file does not say."""
    if (latest := _latest(trades)) is None:
        return np.full(len(trades), np.nan)
    ages = (latest.normalize() - trades.dt.normalize()).dt.days.clip(lower=0)
    return np.where(today, 0.0, ages)


def quote_time(dating: Dating, times: pd.Series, underlying: str | None) -> Snapshot:
    """From the user, else a column, else the title, else the latest trade."""
    said, given, stamps = [], dating.given(), times.dropna().sort_values()
    if len(stamps):
        found: QuoteTime | None = _moment(
            stamps.iloc[len(stamps) // 2], dating.counts_midnight(dating.table.cells["date"].max())
        )
    elif (found := dating.titled()) and given is None:
        said.append(f"The time of the quotes, {_written(found)}, is from the title; pass {flag('date')} to change it.")
    trades = dating.column("last_trade", None, needed=found is None and given is None)
    # Where today's trades have a time and no date, the latest date is not today's.
    today = dating.table.column("last_trade").str.fullmatch(CLOCK)
    latest, ages = None if today.any() else _latest(trades), _ages(trades, today)
    traded = None if latest is None else _moment(latest)
    if given is not None:
        own = found or traded
        if given.timed or own is None or own.stamp.date() != given.stamp.date():
            if found is not None and found.stamp.date() != given.stamp.date():
                dated, asked = found.stamp.date(), given.stamp.date()
                said.append(f"The file is dated {dated}; maturities count from {asked}, as asked.")
            return Snapshot(given, said, ages)
    if traded and (found is None or (traded.timed and found == (traded.stamp.normalize(), False))):
        found = traded
        later = f", but for {strays} stamped later" if (strays := (trades > traded.stamp).sum()) else ""
        said.append(
            f"The time of the quotes was taken from the latest trade{later}, {_written(traded)}; "
            f"pass {flag('date')} to change it."
        )
    if found and dating.table.venue == US and (close := _last_close(found, underlying)) is not None:
        if found.stamp - close > pd.Timedelta(minutes=30):
            shut = f"{found.stamp:%A} {_written(found)}"
            said.append(f"The market was shut on {shut}, so maturities count from its close on {close:%A %Y-%m-%d}.")
        found = QuoteTime(close, True)
    return Snapshot(found, said, ages)


def _written(moment: QuoteTime) -> str:
    return f"{moment.stamp:%Y-%m-%d %H:%M}" if moment.timed else f"{moment.stamp:%Y-%m-%d}"


def _last_close(moment: QuoteTime, underlying: str | None) -> pd.Timestamp | None:
    """The close that US quotes date from, or None while they trade."""
    now, day = moment.stamp, moment.stamp.normalize()
    hour = (now - day) / pd.Timedelta(hours=1) if moment.timed else US.close
    overnight = underlying in OVERNIGHT_INDICES and now.year >= 2015
    if overnight and ((hour >= 20.25 and now.day_of_week not in (4, 5)) or (hour < 9.5 and now.day_of_week < 5)):
        return None
    if now.day_of_week < 5 and 9.5 <= hour <= US.close:
        return None
    if now.day_of_week >= 5 or hour < 9.5:
        day -= pd.offsets.BDay()
    return day + pd.Timedelta(hours=US.close)
