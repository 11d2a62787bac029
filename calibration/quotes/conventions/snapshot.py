"""When the quotes were taken, which rows are of that time, and how old each option's last trade is."""

import re
from dataclasses import dataclass
from datetime import date, time
from typing import NamedTuple

import numpy as np
import pandas as pd

from fstjax.io import dates
from fstjax.io.clock import DAY
from fstjax.io.listings import CRYPTO, UNKNOWN, Exchange, Listing
from fstjax.io.numerals import either_number
from fstjax.io.zones import ZoneError

from ..black import Floats
from ..errors import QuoteError, flag, listed, shown
from ..formats import titles
from ..formats.columns import CLOCK
from ..formats.table import OptionTable
from ..formats.vocabulary import AXES, TIMES
from ..settings import ReadSettings

_ONE_DOWNLOAD = pd.Timedelta(minutes=5)
# Cboe's global trading hours: the day on which each session was first held, and its start in New York.
_EARLY_SESSION = date(2015, 3, 1), time(3)
_EVENING_SESSION = date(2021, 11, 21), time(20, 15)
_NIGHT_ENDS = time(6)
_NO_QUOTE = ("", "-", "0", "0.0")
_TO_THE_MINUTE = re.compile(r"(?<![\d:+-])\d\d?:\d\d(?![\d:])")


class QuoteTime(NamedTuple):
    """When quotes were taken, on the exchange's wall clock. `timed` tells midnight from a day with no time."""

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
    listing: Listing

    @property
    def exchange(self) -> Exchange:
        """The one whose clock the dates follow."""
        return self.listing.exchange

    def counts_midnight(self, text: str) -> bool:
        """Midnight is how most files write a bare date. It is a time where trading never stops, and where the
        expiries show that the file has real times."""
        if self.exchange != UNKNOWN:
            return self.exchange == CRYPTO and dates.has_time(text)
        expiry = max(self.table.column("expiry").iloc[-1], self.table.column("maturity").iloc[-1])
        return dates.has_zone(text) and dates.has_zone(expiry) and not re.search(r"[T ]00:00|^\d+$", expiry)

    def column(self, meaning: str, what: str | None, needed: bool) -> pd.Series:
        """A column's times, NaT where it is blank. If they are not `needed`, a zone that is not known leaves the days.

        `what` names the column in the error for a cell that is no date. With None, such a cell is NaT too.
        """
        cells = self.table.column(meaning)
        cells = cells.mask(cells.isin(("0", "0.0", "-1", "-999")), "")
        literal = meaning == "date" and self.counts_midnight(cells.max())
        try:
            return dates.moments(cells, self.exchange.zone, self.order, what, literal)
        except ZoneError:
            if needed:
                raise
            return dates.moments(cells.map(dates.without_time), self.exchange.zone, self.order, what)

    def given(self) -> QuoteTime | None:
        """The time that `date=` gives."""
        if (asked := self.settings.date) is None:
            return None
        literal = self.counts_midnight(str(asked)) or bool(isinstance(asked, str) and _TO_THE_MINUTE.search(asked))
        return _moment(
            dates.given_moment(asked, "date", self.exchange.zone, self.settings.date_order, literal), literal
        )

    def titled(self) -> QuoteTime | None:
        """The time that the title gives."""
        if (text := titles.quote_date(self.table.title)) is None:
            return None
        literal = self.counts_midnight(text) or bool(_TO_THE_MINUTE.search(text) and dates.has_zone(text))
        try:
            found = dates.moment(text, self.exchange.zone, self.order, literal)
        except ZoneError:
            if self.settings.date is None:
                raise
            return None
        return _moment(pd.Timestamp(found), literal) if found else None


def _moment(stamp: pd.Timestamp, literal: bool = False) -> QuoteTime:
    return QuoteTime(stamp, literal or stamp != stamp.normalize())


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


def quote_time(dating: Dating, times: pd.Series, terms: pd.DataFrame) -> Snapshot:
    """The time of the quotes: the user's, else that of the rows' own `times`, the title or the latest trade."""
    said, given = [], dating.given()
    # An option that has no quote may keep the stamp of the opening, or of another day.
    quoted = (~dating.table.cells.filter(["bid", "ask", "price", "vol"]).isin(_NO_QUOTE)).any(axis=1).to_numpy()
    stamps = (times[quoted] if times[quoted].notna().any() else times).dropna().sort_values()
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
    if found is None and (day := _counted_back(dating, terms)) is not None:
        said.append(
            f"The day of the quotes, {day:%Y-%m-%d}, is from the days to expiry; pass {flag('date')} to change it."
        )
        return Snapshot(QuoteTime(day, False), said, ages)
    if found and dating.exchange.code and (close := _last_close(found, dating.listing)) is not None:
        if found.stamp - close > pd.Timedelta(minutes=30):
            shut = f"{found.stamp:%A} {_written(found)}"
            said.append(f"The market was shut on {shut}, so maturities count from its close on {close:%A %Y-%m-%d}.")
        found = QuoteTime(close, True)
    return Snapshot(found, said, ages)


def _written(moment: QuoteTime) -> str:
    return f"{moment.stamp:%Y-%m-%d %H:%M}" if moment.timed else f"{moment.stamp:%Y-%m-%d}"


def _counted_back(dating: Dating, terms: pd.DataFrame) -> pd.Timestamp | None:
    """The one day from which a count of whole days leads to every expiry. One expiry does not show how days count."""
    days = dating.table.column("days").map(either_number).astype(float)
    if (
        (days.nunique() < 2 and dating.table.heading("days"))
        or not (days.dropna() % 1 == 0).all()
        or days.max() > 36500
    ):
        return None
    expiry = dating.column("expiry", None, needed=False)
    starts = (
        expiry.where(expiry.notna(), terms["expiry"].to_numpy()).dt.normalize()
        - pd.to_timedelta(days, unit="D").to_numpy()
    )
    return starts.min() if starts.nunique() == 1 else None


def _last_close(moment: QuoteTime, listing: Listing) -> pd.Timestamp | None:
    """The close that the quotes date from, or None while the options trade."""
    exchange, day = listing.exchange, moment.stamp.date()
    now = moment.stamp.to_pydatetime() if moment.timed else exchange.hours(day).close
    yesterday, today, tomorrow = (exchange.calendar.session(day + k * DAY) is not None for k in (-1, 0, 1))
    hours = exchange.hours(day)
    trades = today and hours.open <= now <= hours.close
    if moment.timed:
        trades |= tomorrow and exchange.hours(day + DAY).open <= now
        trades |= exchange.at_night and (today or (yesterday and now.time() < _NIGHT_ENDS))
    if moment.timed and listing.product is not None and listing.product.overnight:
        evenings = day >= _EVENING_SESSION[0]
        trades |= evenings and tomorrow and now.time() >= _EVENING_SESSION[1]
        mornings = evenings or (day >= _EARLY_SESSION[0] and now.time() >= _EARLY_SESSION[1])
        trades |= mornings and today and now < hours.open
    if trades:
        return None
    return pd.Timestamp(exchange.hours(exchange.calendar.preceding(day if now >= hours.close else day - DAY)).close)
