"""`schedule`: a term sheet's dates, on an exchange's business days."""

import re
from calendar import monthrange
from datetime import date
from typing import Any, Literal

import numpy as np

from .calendars import TradingCalendar, calendar_code, trading_calendar
from .clock import DAY, days_in

Roll = Literal["following", "modified-following", "preceding", "modified-preceding", "none"]
ROLLS = ("following", "modified-following", "preceding", "modified-preceding", "none")

_STEP = re.compile(r"\s*([1-9]\d{0,3})\s*([bdwmy])\s*", re.IGNORECASE)


def schedule(
    first: Any, last: Any, every: str, *, calendar: str, roll: Roll = "modified-following", lag: int = 0
) -> np.ndarray:
    """Dates from `first` to `last`, both included, as NumPy days. `years` turns them into times.

    Each is counted from `first`, and then rolled to a business day. Months that start and end on a month's last day
    keep to the last day.

    Args:
        first, last: Dates, from `datetime`, NumPy or pandas, or as ISO text. The steps must lead from one to the other.
        every: A step such as `"3M"`, `"1Y"`, `"2W"` or `"1D"`; or in business days, such as `"1B"`.
        calendar: An exchange, by its code or name in the `exchange_calendars` library, such as `"XNYS"` or `"LSE"`.
        roll: Where a date goes if the exchange is shut. A modified roll turns back if it would leave the month.
        lag: So many business days are added to each date, as from a fixing to its payment.
    """
    exchange, (start, end) = exchange_named(calendar), days_in([first, last], "first and last")
    if roll not in ROLLS:
        raise ValueError(f"The roll must be one of {', '.join(ROLLS)}, got {roll!r}.")
    if not (step := _STEP.fullmatch(str(every))):
        raise ValueError(f"The step must be a whole number of B, D, W, M or Y, such as 3M, got {every!r}.")
    if not isinstance(lag, int | np.integer) or not 0 <= lag <= 260:
        raise ValueError(f"lag must be a whole number of business days from 0 to 260, got {lag!r}.")
    if end < start:
        raise ValueError(f"The last date, {end}, comes before the first, {start}. Swap them.")
    count, unit = int(step[1]), step[2].upper()
    if unit in "MY":
        days = _by_months(start, end, count * (12 if unit == "Y" else 1))
    else:
        ends = [_rolled(day, exchange, roll) for day in (start, end)] if unit == "B" else [start, end]
        days = [ends[0] + k * DAY for k in range((ends[1] - ends[0]).days + 1)]
        days = [day for day in days if unit != "B" or exchange.session(day)][:: count * (7 if unit == "W" else 1)]
    days, end = [_rolled(day, exchange, roll) for day in days], _rolled(end, exchange, roll)
    if end not in days:
        raise ValueError(f"Steps of {every} from {start} do not reach {last}. Correct one of them, or list the dates.")
    return np.array([later_by(day, lag, exchange) for day in sorted(set(days)) if day <= end], "datetime64[D]")


def exchange_named(name: str) -> TradingCalendar:
    if (code := calendar_code(str(name))) is None:
        raise ValueError(f"There is no calendar {name!r}. Use an exchange's code, such as XNYS, XLON, XEUR or XTKS.")
    return trading_calendar(code)


def later_by(day: date, business_days: int, exchange: TradingCalendar) -> date:
    for _ in range(business_days):
        day = exchange.following(day + DAY)
    return day


def _by_months(start: date, end: date, months: int) -> list[date]:
    """To a month past the end, from which a date may roll back to it."""
    at_ends, days = all((day + DAY).day == 1 for day in (start, end)), []
    for count in range(12 * start.year + start.month - 1, 12 * end.year + end.month + 1, months):
        year, month = count // 12, count % 12 + 1
        days.append(date(year, month, min(31 if at_ends else start.day, monthrange(year, month)[1])))
    return days


def _rolled(day: date, exchange: TradingCalendar, roll: str) -> date:
    if roll == "none":
        return day
    usual, other = (exchange.following, exchange.preceding)[:: 1 if roll.endswith("following") else -1]
    return other(day) if roll.startswith("modified") and usual(day).month != day.month else usual(day)
