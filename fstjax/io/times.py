"""Times as people write them: years, tenors, dates and ranges of those. A ValueError says what is wrong with one."""

import dataclasses
import datetime
import re
from typing import Any

import pandas as pd

from . import dates, numerals
from .clock import DAY, Clock
from .errors import flag
from .schedules import schedule

MAX_YEARS = 100

_TENOR = re.compile(r"([\d.,]+)\s*(d|w|m|y)(?:ays?|eeks?|onths?|ears?)?", re.IGNORECASE)
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_WITH_HOUR = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?\s*(Z|[+-]\d\d:?\d\d)?")


def day_of(text: str, order: str) -> datetime.date | None:
    """The day in a text, whose `order` is "dmy" or "mdy", or None if it has none."""
    moment = dates.moment(dates.without_time(text), "UTC", order)
    return None if moment is None else moment.date()


def clock_at(date: Any, order: str | None, clock: Clock | None = None) -> Clock | None:
    """What `date=` asks for: a fit's `clock` as it is on that date, or with no fit a count of whole days."""
    if date is None or isinstance(date, Clock):
        return date or clock
    if clock is not None and clock.zone is not None:
        return clock.at(dates.given_moment(date, "date", clock.zone, order).to_pydatetime())
    day = dates.given_moment(dates.without_time(str(date)), "date", "UTC", order).date()
    return Clock.of_day(day) if clock is None else clock.at(day)


@dataclasses.dataclass(frozen=True)
class Times:
    """How one source writes its numbers and dates, and the clock that its dates follow."""

    clock: Clock | None
    decimal: str = "."
    orders: tuple[str, ...] = ("dmy", "mdy")
    """Those that its dates may be in."""

    @classmethod
    def in_order(cls, clock: Clock | None, order: str | None) -> "Times":
        """For dates in this `order`, "dmy" or "mdy". With None, a date that could be in either is refused."""
        return cls(clock) if order is None else cls(clock, orders=(order,))

    def number(self, text: str) -> float:
        """The value of a plain number, written with the source's decimal mark."""
        return numerals.plain_number(text, self.decimal)

    def years(self, text: str, *, earliest: bool = False) -> float:
        """The years until a time, which are negative for a date that is past. `earliest` is as for `Clock.time`."""
        written = self._read(text)
        return written if isinstance(written, float) else self._clock.time(written, earliest=earliest)

    def until_dividend(self, text: str) -> float | None:
        """The years until a dividend, which comes before every expiry on its ex-date. None if that is today or past."""
        written = self._read(text)
        return (
            None
            if not isinstance(written, float) and written.date() <= self._clock.today
            else self.years(text, earliest=True)
        )

    def expanded(self, text: str, most: int) -> list[float]:
        """One time, or the range `first:last:step`. If either end is a date, that runs through the calendar.

        With `@XNYS` after it, or `@XNYS/preceding`, it is a `schedule` on that exchange's business days.
        """
        if "@" in text:
            return self._on_business_days(text, most)
        if ":" not in text or _WITH_HOUR.fullmatch(text):
            return [self.years(text)]
        parts = [self._read(part) for part in text.split(":")]
        ends = [(part.date() - self._clock.today).days / 365 if not isinstance(part, float) else part for part in parts]
        if len(parts) != 3 or not isinstance(step := parts[2], float) or step <= 0 or ends[1] < ends[0]:
            raise ValueError("must be a list of times, or a rising range first:last:step")
        first, last, _ = ends
        if (count := (last - first) / step) >= most:
            raise ValueError(f"is over the limit of {most:,} dates")
        # Otherwise a rounded step, such as 0.0833 for a month, would move or drop the last date.
        if abs(count - round(count)) <= 1e-6:
            times = [first + k * step for k in range(round(count))] + [last]
        elif (times := self._by_months(parts[0], parts[1], 12 * step)) == []:
            raise ValueError("must reach its last time in whole steps. Use tenors, as in 1M:1Y:1M, or list the times")
        if all(isinstance(part, float) for part in parts):
            return times
        end = parts[1] if isinstance(parts[1], float) else self._clock.time(parts[1])
        return [*sorted({time for time in map(self._on_clock, times[:-1]) if time < end}), end]

    def _on_business_days(self, text: str, most: int) -> list[float]:
        dated, _, exchange = text.partition("@")
        *ends, step = dated.split(":")
        if len(days := [self._read(end) for end in ends]) != 2 or any(isinstance(day, float) for day in days):
            raise ValueError("must have two dates and a step before its calendar, as in 2025-03-21:2026-03-21:3M@XNYS")
        calendar, _, roll = exchange.partition("/")
        terms: dict[str, Any] = {"roll": roll.lower()} if roll else {}
        try:
            found = schedule(days[0], days[1], step, calendar=calendar, **terms).tolist()
        except ValueError as error:
            raise ValueError(f"is no schedule. {str(error).removesuffix('.')}") from None
        if len(found) > most:
            raise ValueError(f"is over the limit of {most:,} dates")
        return sorted({self._clock.time(day) for day in found})

    def _by_months(self, first: Any, last: Any, months: float) -> list[float]:
        """Whole days, in years, to the same day of each month. There are none if that misses the last date."""
        if isinstance(first, float) or isinstance(last, float) or abs(months - round(months)) > 1e-9:
            return []
        span = 12 * (last.year - first.year) + last.month - first.month
        days = [(first + pd.DateOffset(months=k)).date() for k in range(0, span + 1, max(round(months), 1))]
        return [(day - self._clock.today).days / 365 for day in days] if days[-1] == last.date() else []

    def _on_clock(self, years: float) -> float:
        days = round(365 * years)
        time = self._clock.time(self._clock.today + days * DAY)
        return time if abs(365 * years - days) < 1e-6 else time + (years - days / 365)

    @property
    def _clock(self) -> Clock:
        if self.clock is None:
            raise ValueError(f"is a date, but today's is not known. Pass {flag('date')}")
        return self.clock

    def _read(self, text: str) -> float | datetime.datetime:
        """A number too large for years may be a date: 20250321."""
        if tenor := _TENOR.fullmatch(text):
            return self.number(tenor[1]) * _YEARS[tenor[2].lower()]
        value = numerals.number(text, self.decimal)
        if value is not None and (value <= MAX_YEARS or day_of(text, self.orders[0]) is None):
            return self.number(text)
        days = {day: order for order in self.orders if (day := day_of(text, order)) is not None}
        if len(days) > 1:
            raise ValueError(f"may have its day or its month first. Pass {flag('date_order')}, dmy or mdy")
        if not days:
            raise ValueError(
                f"must be years such as 0{self.decimal}25, a tenor such as 3M, or a date such as 2025-03-21"
            )
        ((day, order),) = days.items()
        timed = dates.moment(text, self.clock.zone, order) if self.clock and self.clock.zone else None
        return timed or datetime.datetime.combine(day, datetime.time())
