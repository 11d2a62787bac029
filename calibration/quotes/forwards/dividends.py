"""A known schedule of cash dividends, and the yield that the forwards imply beside it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from fstjax.io.clock import Clock
from fstjax.io.times import Times

from ..black import Floats
from ..conventions.chain import Schedule
from ..errors import WARNING, QuoteError, shown

MAX_DIVIDENDS = 200

_NAME = "dividends= (--cash-dividend)"
_SAME_TIME = 1e-9


def schedule_of(given: Any, clock: Clock | None, order: str | None = None) -> Schedule:
    """From pairs or a mapping of times and amounts, or `CashDividend`s. Those that have gone ex are left out."""
    if isinstance(given, pd.DataFrame):
        given = given.itertuples(index=False)
    items: Any = given.items() if isinstance(given, Mapping | pd.Series) else () if given is None else given
    times, found = Times.in_order(clock, order), []
    for item in items if isinstance(items, Iterable) and not isinstance(items, str) else [items]:
        try:
            when, amount = (item.time, item.amount) if hasattr(item, "amount") and not isinstance(item, tuple) else item
            amount = math.nan if isinstance(item, str) else float(amount)
        except (TypeError, ValueError):
            amount = math.nan
        if not 0 <= amount < math.inf:
            raise QuoteError(
                f"{_NAME} must be pairs of a time and an amount >= 0, as in [('2025-03-14', 0.26)], not {shown(item)}."
            )
        try:
            time = times.until_dividend(repr(float(when)) if _is_number(when) else str(when).strip())
        except ValueError as error:
            raise QuoteError(f"In {_NAME}, {shown(when)} {error}.") from None
        if time is not None and time > 0 and amount > 0:
            found.append((time, amount))
    if len(found) > MAX_DIVIDENDS:
        raise QuoteError(f"{_NAME} has {len(found):,} to come, over the limit of {MAX_DIVIDENDS}. Leave the last out.")
    return tuple(sorted(found))


def _is_number(when: Any) -> bool:
    return isinstance(when, float) or (hasattr(when, "dtype") and when.dtype.kind == "f")


def paid_by(schedule: Schedule, times: Floats, carries: Floats | float) -> Floats:
    """What the dividends take from the forward at each time, if it otherwise grows at these rates."""
    when, amounts = np.reshape(schedule, (-1, 2)).T
    since = times[:, None] - when
    return (np.exp(np.reshape(carries, (-1, 1)) * since) * (since > -_SAME_TIME)) @ amounts


def check_size(schedule: Schedule, level: float, horizon: float) -> None:
    if (total := sum(amount for time, amount in schedule if time <= horizon + _SAME_TIME)) >= level:
        raise QuoteError(
            f"{_NAME} pays {total:g} by the last expiry, which is more than the underlying's price of about {level:g}. "
            "Give amounts for one share, in the strike's currency."
        )


def yields_beside(schedule: Schedule, spot: float, expiries: pd.DataFrame) -> Floats:
    """The zero rates of the yield that, with the dividends, gives every forward. It is flat between expiries."""
    times, forwards, discounts = expiries[["maturity", "forward", "discount"]].to_numpy(dtype=float).T
    growths, start, before = [], 0.0, spot
    for end, after in zip(times, forwards, strict=True):
        due = [(time, amount) for time, amount in schedule if start + _SAME_TIME < time <= end + _SAME_TIME]
        shares, amounts = np.reshape([((time - start) / (end - start), amount) for time, amount in due], (-1, 2)).T
        terms = before, np.append(shares, 1.0), np.append(amounts, after)
        least = math.log(after / before)
        growths.append(brentq(_unpaid, least - 1e-9, least + 700, terms, xtol=1e-15) if due else least)
        start, before = end, after
    return (-np.log(discounts) - np.cumsum(growths)) / times


def _unpaid(growth: float, start: float, shares: Floats, amounts: Floats) -> float:
    """A price, less the value of what it pays at these shares of a span over which it grows by this much."""
    return float(start - amounts @ np.exp(-growth * shares))


def described(schedule: Schedule, spot: float, expiries: pd.DataFrame) -> list[str]:
    """For the assumptions."""
    if not schedule:
        return []
    last = float(expiries["maturity"].iloc[-1])
    check_size(schedule, spot, last)
    left, paid = yields_beside(schedule, spot, expiries)[-1], paid_by(schedule, np.array([last]), 0.0)[0]
    sentence = (
        f"The cash dividends given pay {paid:.4g} by the last expiry, and beside them the forwards imply a yield of "
        f"{round(left, 4) + 0.0:.2%}."
    )
    if paid and -left * last > 0.4 * paid / spot + 0.002 + 0.02 * last:
        return [f"{WARNING}{sentence} They seem too large: check their amounts and dates."]
    return [sentence]
