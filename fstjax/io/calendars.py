"""Trading days and hours, from the `exchange_calendars` library, which is imported only when a calendar is needed."""

import functools
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import NamedTuple

_FIRST, _LAST = datetime(1995, 1, 1), datetime(2055, 12, 31)
_DAY = timedelta(days=1)


class Session(NamedTuple):
    """One day's regular trading, in the exchange's wall-clock time. It may open on the evening before."""

    open: datetime
    close: datetime
    closes_early: bool = False


@dataclass(frozen=True, eq=False)
class TradingCalendar:
    """When one exchange trades. Beyond the years for which holidays are on record, every weekday has the usual hours.

    Attributes:
        zone: The IANA name of the exchange's time zone.
        sessions: The session of each trading day on record, the earliest first.
        usual: The time from midnight to the open and to the close of the latest full session.
    """

    zone: str
    sessions: dict[date, Session]
    usual: tuple[timedelta, timedelta]

    def session(self, day: date) -> Session | None:
        """The day's hours, or None if the exchange is shut."""
        recorded = next(iter(self.sessions)) <= day <= next(reversed(self.sessions))
        return self.sessions.get(day) if recorded else self.hours(day) if day.weekday() < 5 else None

    def hours(self, day: date) -> Session:
        """The day's hours, or the usual ones if it has none on record."""
        midnight = datetime(day.year, day.month, day.day)
        return self.sessions.get(day) or Session(midnight + self.usual[0], midnight + self.usual[1])

    def preceding(self, day: date) -> date:
        """The day itself if it is a trading day, and otherwise the last one before it."""
        while self.session(day) is None:
            day -= _DAY
        return day

    def following(self, day: date) -> date:
        """The day itself if it is a trading day, and otherwise the first one after it."""
        while self.session(day) is None:
            day += _DAY
        return day


def calendar_code(name: str) -> str | None:
    """The library's code for one of its codes or aliases, in any case: "XNYS" for "nyse". None if it has no such."""
    import exchange_calendars

    known = {each.upper(): each for each in exchange_calendars.get_calendar_names()}
    return exchange_calendars.resolve_alias(known[name.upper()]) if name.upper() in known else None


@functools.cache
def trading_calendar(code: str) -> TradingCalendar:
    """The calendar with this code, such as "XNYS". The first call for each takes a few tenths of a second."""
    import exchange_calendars

    try:
        found = exchange_calendars.get_calendar(code, start=_FIRST, end=_LAST)
    except ValueError:  # Its holidays are on record for fewer years.
        short = exchange_calendars.get_calendar(code)
        first, last = max(short.bound_min() or _FIRST, _FIRST), min(short.bound_max() or _LAST, _LAST)
        found = exchange_calendars.get_calendar(code, start=first, end=last)
    opens, closes = (times.dt.tz_convert(found.tz).dt.tz_localize(None) for times in (found.opens, found.closes))
    early = found.sessions.isin(found.early_closes)
    full = found.sessions[~early & ~found.sessions.isin(found.late_opens)][-1]
    hours = map(Session, opens.dt.to_pydatetime(), closes.dt.to_pydatetime(), early.tolist())
    usual = (opens[full] - full).to_pytimedelta(), (closes[full] - full).to_pytimedelta()
    return TradingCalendar(str(found.tz), dict(zip(found.sessions.date, hours, strict=True)), usual)
