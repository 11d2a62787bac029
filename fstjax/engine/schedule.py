"""Time, cut into segments at every date on which something happens."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..contracts.options import DATE_TOLERANCE, Barrier, Bermudan, Option
from ..market import CashDividend, Market, curves

_VALID = "promise_in_bounds"


class Segments(NamedTuple):
    """Spans of constant rates, with what happens at the end of each. Those that are not needed have no length."""

    start: Float[Array, " segments"]
    end: Float[Array, " segments"]
    exercise: Bool[Array, " segments"]
    monitor: Bool[Array, " segments"]
    kept: Float[Array, " segments"]
    """Dividends take the spot S to max(kept * S - cash, 0)."""
    cash: Float[Array, " segments"]


def exercise_style(option: Option) -> Option:
    return option.option if isinstance(option, Barrier) else option


def _contract_dates(option: Option) -> tuple[Array, Array]:
    """Exercise dates, and monitoring dates."""
    inner, none = exercise_style(option), jnp.zeros(0)
    monitoring = option.monitoring if isinstance(option, Barrier) else None
    return inner.dates if isinstance(inner, Bermudan) else none, none if monitoring is None else monitoring


def count_dates(option: Option, market: Market) -> int:
    """At most how many contract dates and dividends fall before the maturity."""
    exercise, monitoring = _contract_dates(option)
    return max(exercise.size - 1, 0) + monitoring.size + len(market.dividends)


def split(grading: tuple[float, ...], most: int, steps: Array | int) -> Array:
    """The shares that cut each span of `grading` into `steps`. There is room for `most`, and spare ones are 1."""
    ends = np.array([0, *grading, 1])
    return jnp.interp(jnp.arange(1, (len(ends) - 1) * most) / steps, np.arange(len(ends)), ends)


def cut(option: Option, market: Market, maturity: Array, grading: Array, at_knots: bool) -> Segments:
    """Cut at the contract's dates, the dividends, the shares `grading` of the maturity and, if asked, curve knots."""
    exercise, monitoring = _contract_dates(option)
    paid = jnp.array([dividend.time for dividend in market.dividends])
    helpers = [grading * maturity, *(curve.times for curve in curves(market) if at_knots)]
    times = jnp.concatenate([maturity[None], exercise[:-1], monitoring, paid, *helpers])
    never, kept, cash = jnp.zeros(len(times), bool), jnp.ones(len(times)), jnp.zeros(len(times))
    if len(times) == 1 + len(grading):  # already in order, and sorting is slow to compile
        return Segments(jnp.append(0.0, times[1:]), jnp.roll(times, -1), never, never, kept, cash)

    # Of the entries that share a date, the first listed stands for all, and the others are parked after the maturity.
    order = jnp.argsort(times).astype(np.uint32)
    new = jnp.diff(times[order], prepend=-1.0) > DATE_TOLERANCE
    entries = np.arange(len(times), dtype=np.uint32)
    group = jnp.zeros_like(entries).at[order].set(jnp.cumsum(new, dtype=np.uint32) - 1, mode=_VALID)
    first = jnp.full_like(entries, entries[-1]).at[group].min(entries, mode=_VALID)
    end = jnp.where(entries <= group[0], times[first], maturity)

    _, exercised, monitored, paying, _ = jnp.split(
        group, np.cumsum([1, exercise[:-1].size, monitoring.size, paid.size])
    )
    for k, dividend in enumerate(market.dividends):
        if isinstance(dividend, CashDividend):
            cash = cash.at[paying[k]].add(dividend.amount)
        else:
            kept = kept.at[paying[k]].multiply(1 - dividend.fraction)
    start = jnp.concatenate([jnp.zeros(1), end[:-1]])
    exercised, monitored = (never.at[groups].set(True, mode=_VALID) for groups in (exercised, monitored))
    return Segments(start, end, exercised, monitored, kept, cash)
