"""Time, cut into segments at every date on which something happens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..market import DATE_TOLERANCE, CashDividend, Market, ProportionalDividend, has_cash_dividends, retained
from .outline import Outline


class Date(NamedTuple):
    """What happens at one time."""

    time: Float[Array, ""]
    indices: tuple[Int[Array, ""], ...]
    """For each dated event, which of its dates this is, or -1."""
    kept: Float[Array, ""]
    """Dividends take the spot S to max(kept * S - cash, 0)."""
    cash: Float[Array, ""]
    eventful: Bool[Array, ""]


class Segment(NamedTuple):
    """A span in which nothing happens, and the date that ends it. One that is not needed has no length."""

    start: Float[Array, ""]
    date: Date
    last: Bool[Array, ""]

    @property
    def end(self) -> Array:
        return self.date.time

    @property
    def real(self) -> Array:
        return self.end - self.start > DATE_TOLERANCE


def has_dividend_dates(outline: Outline, market: Market) -> bool:
    """If nothing looks at the spot before the maturity, proportional dividends can all be taken then."""
    return has_cash_dividends(market) or bool(market.dividends and outline.events)


def count_dates(outline: Outline, market: Market) -> int:
    return sum(map(len, outline.dated.values())) + len(market.dividends) * has_dividend_dates(outline, market)


def date_at(outline: Outline, market: Market, time: ArrayLike, first: bool = False) -> Date:
    """The `first` date also holds any before it, so that theta has no jump where an event is today."""

    def falls(times: Array) -> Array:
        return (times - time if first else jnp.abs(times - time)) <= DATE_TOLERANCE

    indices = tuple(jnp.where(falls(dates), np.arange(len(dates)), -1).max() for dates in outline.dated.values())
    kept, cash = jnp.ones(()), jnp.zeros(())
    if not has_dividend_dates(outline, market):
        kept = retained(market, time)
    elif market.dividends:
        paid = falls(jnp.stack([dividend.time for dividend in market.dividends]))
        fractions = [d.fraction if isinstance(d, ProportionalDividend) else 0.0 for d in market.dividends]
        kept = jnp.prod(1 - paid * jnp.array(fractions))
        cash = paid @ jnp.array([d.amount if isinstance(d, CashDividend) else 0.0 for d in market.dividends])
    eventful = jnp.array([kept < 1, cash > 0, *(index >= 0 for index in indices)]).any()
    if market.dividends and has_dividend_dates(outline, market):
        eventful |= paid.any()  # a dividend of 0 still has a derivative
    return Date(jnp.asarray(time, float), indices, kept, cash, eventful)


def cut(outline: Outline, market: Market, today: ArrayLike, grading: tuple[float, ...], knots: Array) -> Segment:
    """Cut at the contract's dates, the dividends, `knots`, and the shares `grading` of the time to maturity."""
    ends = jnp.array([outline.contract.maturity, today], float)
    paid = [dividend.time[None] for dividend in market.dividends if has_dividend_dates(outline, market)]
    graded = today + np.array(grading) * (ends[0] - today)
    times = jnp.concatenate([ends, *outline.dated.values(), *paid, knots, graded])
    if len(times) == 2 + len(grading):  # already in order, and sorting is slow to compile
        times = jnp.concatenate([ends[1:], graded, ends[:1]])
    else:
        # Of the entries that share a date, the first listed stands for all, in derivatives too.
        fixed = jax.lax.stop_gradient(jnp.clip(times, ends[1], ends[0]))
        entries = np.arange(len(times), dtype=np.uint32)
        same = jnp.abs(jnp.sort(fixed)[:, None] - fixed) <= DATE_TOLERANCE
        times = times[jnp.where(same, entries, entries[-1]).min(1)]
    dates = jax.vmap(lambda time: date_at(outline, market, time))(times[1:])
    return Segment(times[:-1], dates, times[1:] >= ends[0] - DATE_TOLERANCE)
