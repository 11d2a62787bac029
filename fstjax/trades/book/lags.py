"""A row's `payment_lag`, as the terms of a `Delayed`."""

import re
from typing import Any, NamedTuple

from ...io.clock import Clock
from ...io.schedules import exchange_named, later_by
from .cells import Notation

_BUSINESS_DAYS = re.compile(r"(\d{1,2})\s*B\s*@\s*(\S+)", re.IGNORECASE)


class BusinessDays(NamedTuple):
    days: int
    calendar: str


def read(notation: Notation, cell: str) -> float | BusinessDays:
    if found := _BUSINESS_DAYS.fullmatch(cell):
        return BusinessDays(int(found[1]), found[2])
    if not re.fullmatch(r"0|\d{1,2}\s*[dw][a-z]*", cell, re.IGNORECASE):
        raise ValueError("must be days such as 2D, or business days such as 2B@XNYS")
    return notation.years(cell)


def entries(lag: float | BusinessDays | None, terms: dict[str, Any], clock: Clock | None) -> dict[str, Any]:
    """For a row's schedule. There are none if it has no lag."""
    listed = [*(terms.get("dates") or ()), *(terms.get("monitoring") or () if terms.get("rebate") else ())]
    times = tuple(sorted({time for time in (*listed, terms.get("maturity")) if time is not None}))
    if not lag or not times:
        return {}
    if not isinstance(lag, BusinessDays):
        return {"lag": lag, "lag_dates": times[-1:]}
    if clock is None:
        raise ValueError("A payment_lag in business days needs today's date. Pass date= (--date).")
    days, exchange = map(clock.day_at, times), exchange_named(lag.calendar)
    return {"lag": tuple((later_by(day, lag.days, exchange) - day).days / 365 for day in days), "lag_dates": times}
