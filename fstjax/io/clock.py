"""From the calendar to years, Actual/365. Nothing here needs JAX or pandas."""

import dataclasses
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np

YEAR, DAY, HOUR = timedelta(days=365), timedelta(days=1), timedelta(hours=1)

# How long before the usual close an expiry may be: at the close, at an early close or at the opening in the US. Each
# may be an hour more or less across a change of daylight saving.
_BEFORE_CLOSE = tuple((hours + change) * HOUR for hours in (0, 3, 6.5) for change in (-1, 0, 1))
_BY_CALENDAR = YEAR / 2  # longer spans are quoted in calendar days, and an hour moves their vols by under 0.012%


class Expiry(NamedTuple):
    """The date of an expiry, and the years until it."""

    date: date
    """As it is listed, which for old US options is the Saturday after they settle."""
    maturity: float


@dataclasses.dataclass(frozen=True)
class Clock:
    """How one set of quotes counts time.

    Attributes:
        now: The moment of valuation, in the exchange's time. It is midnight if only the day is known.
        zone: The exchange's time zone, or None if only the day is known.
        close: From the start of a day to the moment at which contracts end on it.
        expiries: The date and the maturity of each expiry, the earliest first.
    """

    now: datetime
    zone: str | None = None
    close: timedelta = timedelta()
    expiries: tuple[Expiry, ...] = ()

    @classmethod
    def of_day(cls, day: date) -> Self:
        """A clock that counts whole days from this one."""
        return cls(_midnight(day))

    @property
    def today(self) -> date:
        """The day of valuation, at the exchange."""
        return self.now.date()

    def elapsed(self, moment: datetime) -> float:
        """The years until a moment on the exchange's wall clock. Within half a year, daylight saving counts."""
        if self.zone is None or abs(moment - self.now) > _BY_CALENDAR:
            return (moment - self.now) / YEAR
        start, end = (each.replace(tzinfo=ZoneInfo(self.zone)).astimezone(UTC) for each in (self.now, moment))
        return (end - start) / YEAR

    def time(self, moment: date, *, earliest: bool = False) -> float:
        """Years to a date, or to a moment in the exchange's time. It is negative only for a day that is past.

        A date that is an expiry has its maturity: that of the last series on the day, or of the `earliest`. Any other
        ends at the close. Midnight is how most files write a bare date, so it is taken for one.
        """
        day = moment.date() if isinstance(moment, datetime) else moment
        own = [expiry.maturity for expiry in self.expiries if expiry.date == day]
        if self.zone is not None:
            own = own or [maturity for _, maturity in self.expiries if (self.now + maturity * YEAR).date() == day]
        if self.zone is not None and isinstance(moment, datetime) and moment.time() != time():
            # The maturities of a fit saved by an earlier release may be by the wall clock.
            spans = self.elapsed(moment), (moment - self.now) / YEAR
            years = next((each for span in spans for each in own if abs(each - span) * YEAR < HOUR / 60), spans[0])
        else:
            years = own[0 if earliest else -1] if own else self.elapsed(_midnight(day) + self.close)
        return max(years, 0.0) if day >= self.today else min(years, -DAY / YEAR)

    def day_at(self, years: float) -> date:
        """The day whose `time` is nearest to so many years from now."""
        days = (self.today + (round(365 * years) + shift) * DAY for shift in (0, -1, 1))
        return min(days, key=lambda day: abs(self.time(day) - years))

    def at(self, moment: date) -> Self:
        """The same calendar, seen at another moment. A bare date keeps the time of day."""
        if self.zone is not None and isinstance(moment, datetime) and moment.time() != time():
            now = moment
        else:
            now = self.now + (_midnight(moment) - _midnight(self.now))
        expiries = tuple(Expiry(day, maturity - self.elapsed(now)) for day, maturity in self.expiries)
        return dataclasses.replace(self, now=now, expiries=expiries)

    def until(self, later: "Clock") -> float:
        """The years that pass between two valuations."""
        if self.zone is not None and self.zone == later.zone:
            return self.elapsed(later.now)
        return ((later.now - later.close) - (self.now - self.close)) / YEAR

    def keeping(self, maturities: Any) -> Self:
        """The same clock, with only the expiries that have these maturities."""
        kept = set(maturities)
        return dataclasses.replace(self, expiries=tuple(each for each in self.expiries if each.maturity in kept))

    def to_dict(self) -> dict[str, Any]:
        """As a fit saves it in JSON, with the close in hours."""
        expiries = [{"date": day.isoformat(), "maturity": maturity} for day, maturity in self.expiries]
        return {"now": self.now.isoformat(), "zone": self.zone, "close": self.close / HOUR, "expiries": expiries}

    @classmethod
    def of_fit(cls, saved: Mapping[str, Any]) -> Self | None:
        """That of a saved fit, from its JSON. None if its quotes had no date."""
        try:
            if (own := saved.get("clock")) is not None:
                expiries = (Expiry(date.fromisoformat(e["date"]), float(e["maturity"])) for e in own["expiries"])
                zone = own["zone"] and ZoneInfo(own["zone"]).key
                return cls(datetime.fromisoformat(own["now"]), zone, own["close"] * HOUR, tuple(expiries))
            if not isinstance(source := saved.get("source"), dict) or not source.get("date"):
                return None
            # Format 1 has only the day and the maturities, but its assumptions name the hour of the close.
            assumed = " ".join(saved.get("assumptions", ()))
            said = re.search(r"Options expire at (\d\d):(\d\d)", assumed)
            usual = 8.0 if source.get("underlying") in ("BTC", "ETH", "XBT") else None
            maturities = [expiry["maturity"] for expiry in saved.get("expiries", ())]
            close = int(said[1]) + int(said[2]) / 60 if said else usual
            clock = cls.inferred(date.fromisoformat(source["date"]), maturities, close)
            return clock._with_saturdays() if "listed on a Saturday" in assumed else clock
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"The fit's dates are damaged ({error!r}). Save it again.") from error

    @classmethod
    def inferred(cls, day: date, maturities: list[float], close: float | None) -> Self:
        """From maturities alone. If they share a fraction of a day, that is the time from the quotes to the close.

        The hour of the `close` tells whether that is today's or yesterday's; without it, it is the nearer.
        """
        parts = [maturity * YEAR % DAY for maturity in maturities]
        shared = (
            last for last in parts if all(any(_same_hour(part + gap, last) for gap in _BEFORE_CLOSE) for part in parts)
        )
        part = next(shared, None)
        # Tenors such as 3M and 1Y end at any hour, and stand for no date.
        if part is None or (close is None and len(parts) < 3 and not _same_hour(part, DAY)):
            return cls.of_day(day)
        offset = timedelta(seconds=round(part.total_seconds()))
        offset -= DAY * (offset > (12 if close is None else close) * HOUR)
        expiries = (Expiry(day + round((maturity * YEAR - offset) / DAY) * DAY, maturity) for maturity in maturities)
        return cls(_midnight(day), None, offset, tuple(expiries))

    def _with_saturdays(self) -> Self:
        fridays = (Expiry(day + DAY, maturity) for day, maturity in self.expiries if day.weekday() == 4)
        return dataclasses.replace(self, expiries=(*self.expiries, *fridays))


def _same_hour(one: timedelta, other: timedelta) -> bool:
    return (one - other + HOUR / 12) % DAY <= HOUR / 6


def _midnight(day: date) -> datetime:
    return datetime(day.year, day.month, day.day)


def years(dates: Any, today: Any) -> Any:
    """The time in years from `today` to `dates`, Actual/365. Times of day count.

    Args:
        dates: One date or an array of them, from `datetime`, NumPy or pandas, or as ISO text. Either all have a time
            zone or none does.
        today: Likewise, and it broadcasts with `dates`. It may also be a `fit.clock`, by which a date that is one of
            the fit's expiries has that expiry's maturity.

    Returns:
        A float for one date, and otherwise a NumPy array in the shape that the two broadcast to.
    """
    ends = _moments(dates, "dates")
    if isinstance(today, Clock):
        zone = ZoneInfo(today.zone) if today.zone else None
        local = (end.astimezone(zone) if end.tzinfo and zone and end.time() != time() else end for end in ends.flat)
        times = np.reshape([today.time(end.replace(tzinfo=None)) for end in local], ends.shape)
    else:
        ends, starts = np.broadcast_arrays(ends, _moments(today, "today"))
        times = np.reshape([_between(*pair) for pair in zip(starts.flat, ends.flat, strict=True)], ends.shape)
    return times if times.ndim else float(times)


def days_in(dates: Any, name: str) -> list[date]:
    """The day of each, from any of the forms that `years` takes."""
    return [moment.date() for moment in _moments(dates, name).flat]


def _between(start: datetime, end: datetime) -> float:
    if (start.tzinfo is None) != (end.tzinfo is None):
        raise ValueError(f"Only one of {start} and {end} has a time zone. Give one to both, or to neither.")
    return (end.astimezone(UTC) - start.astimezone(UTC) if end.tzinfo else end - start) / YEAR


def _moments(given: Any, name: str) -> np.ndarray:
    if isinstance(given, list | tuple):
        return np.array([_moments(item, name).tolist() for item in given], dtype=object)
    array = np.asarray(given)
    items = (array.astype("datetime64[us]") if array.dtype.kind == "M" else array).ravel().tolist()
    return np.array([_moment(item, name) for item in items], dtype=object).reshape(array.shape)


def _moment(item: Any, name: str) -> datetime:
    if isinstance(item, np.datetime64):
        item = item.astype("datetime64[us]").item()
    if isinstance(item, datetime) and item == item:  # NaT is a datetime that equals nothing
        return datetime.combine(item.date(), item.timetz())
    if isinstance(item, date) and item == item:
        return _midnight(item)
    try:
        return datetime.fromisoformat(item.strip())
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"{name} must hold dates, or ISO text such as '2025-03-21' or '2025-03-21T16:00', with none missing, "
            f"got {item!r}."
        ) from None
