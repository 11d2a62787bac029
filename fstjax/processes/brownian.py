"""Local volatility as a map from a Brownian motion to the spot, which starts afresh at each expiry.

In each span the state is Bass's W, scaled so that it ends between -1 and 1 in all but 6 paths in 100,000. So one
lattice suits the first day and the last year alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import frozen
from ..market import DATE_TOLERANCE, Market
from ..numerics import bass
from ..numerics.monotone import between, places_of
from .base import Carry, Frequencies, Process, States
from .pieces import clipped

if TYPE_CHECKING:
    from ..models.base import Model

_SOONEST = 1e-6  # years. A model that has aged keeps its past expiries, just after today.
_TAIL_SCORES = np.array([[-1], [1]]) * np.arange(2, 7, 0.5)
_UNIT_SCORE = 4  # the place of 4 among those


def has_passed(times: Array, today: ArrayLike) -> Bool[Array, " spans"]:
    return times - today < _SOONEST


class SpanMaps(eqx.Module):
    """One asset's maps. Each span has a grid of its own, whose node k is the state `origin` + k `spacing`."""

    times: Float[Array, " spans"]
    """When each ends. One that has passed ends today."""
    origin: Float[Array, " spans"]
    spacing: Float[Array, " spans"]
    vols: Float[Array, " spans"]
    """Of the state."""
    ends: Float[Array, "spans points"]
    """The spot over its forward at the span's end."""
    restarts: Float[Array, "spans points"]
    """The state from which the next span then starts."""
    tails: Float[Array, "spans 2 2 scores"]
    """Below and above: minus the log of a chance, which is weighted by any spot over 1, and the state that has it."""
    errors: Float[Array, " spans"]
    """What a price may be off by, as a share of the spot, up to each span's end."""

    def __init__(self, times: Array, today: Array, spans: bass.Span, errors: Array) -> None:
        passed = has_passed(times, today)
        self.times, self.errors = jnp.where(passed, today, times), jnp.cumsum(jnp.where(passed, 0.0, errors))
        tails = frozen(jax.vmap(places_of, (0, None))(spans.scores, _TAIL_SCORES))
        low, high = tails[..., _UNIT_SCORE].T
        self.spacing = 2 / (high - low)
        self.origin = -self.spacing * jnp.where(jnp.append(True, passed[:-1]), spans.starts[:, 0], (low + high) / 2)
        years = jnp.where(passed, 1.0, jnp.diff(self.times, prepend=today))
        self.vols, self.ends = spans.deviation * self.spacing / jnp.sqrt(years), spans.ends
        starts = jnp.roll(self.origin[:, None] + self.spacing[:, None] * spans.starts, -1, 0)
        self.restarts = jax.vmap(bass.at_scores)(starts, spans.scores)
        weights = jnp.log(jax.vmap(between)(spans.ends, tails).clip(1) / (2.5 * np.abs(_TAIL_SCORES)))
        states = self.origin[:, None, None] + self.spacing[:, None, None] * tails
        self.tails = frozen(jnp.stack([jax.lax.cummax(_TAIL_SCORES**2 / 2 - weights, 2), states], 2))

    def span(self, time: ArrayLike) -> Array:
        """That which `time` lies in, or ends."""
        earlier = (self.times[:-1] < time - DATE_TOLERANCE) | (self.times[:-1] < _SOONEST)
        return earlier.sum()

    def _places(self, span: Array, states: Array) -> Array:
        return (states - self.origin[span]) / self.spacing[span]

    def _table(self, time: Array) -> tuple[Array, Float[Array, " points"]]:
        span = self.span(time)
        left, ends = self.times[span] - time, self.ends[span]
        variance = jnp.where(left > DATE_TOLERANCE, left, 0.0) * (self.vols[span] / self.spacing[span]) ** 2
        return span, bass.smoothed(ends, variance)

    def relative_spots(self, states: Array, time: Array) -> Array:
        span, table = self._table(time)
        return jnp.maximum(between(table, self._places(span, states)), frozen(self.ends[span, 0]))

    def restarted(self, states: Array, time: Array) -> Array:
        span = self.span(time)
        is_knot = (jnp.abs(self.times[span] - time) <= DATE_TOLERANCE) & (span < len(self.times) - 1)
        return jnp.where(is_knot, between(self.restarts[span], self._places(span, states)), states)

    def state_range(self, today: ArrayLike, time: Array, tolerance: Array) -> Float[Array, " 2"]:
        ends = jax.vmap(jax.vmap(lambda tail: jnp.interp(-jnp.log(tolerance), *tail)))(self.tails) * np.array([-1, 1])
        first, last, spans = self.span(today), self.span(time), np.arange(len(ends))[:, None]
        elapsed = ((time - today) / (self.times[first] - today)).clip(max=1)  # the first span starts from a point
        return jnp.where((spans >= first) & (spans <= last), ends, 0.0).max(0) * jnp.sqrt(elapsed) * np.array([-1, 1])

    def error(self, time: Array) -> Array:
        return jnp.where(time > self.times[-1] + DATE_TOLERANCE, jnp.nan, self.errors[self.span(time)])

    def volatility(self, time: Array, moneyness: Array) -> Array:
        span, table = self._table(time)
        places = places_of(table, moneyness)
        slope = jax.jvp(lambda at: between(table, at, 6), (places,), (jnp.ones_like(places),))[1]
        low, high = self._places(span, self.state_range(0.0, jnp.maximum(time, self.times[span]), jnp.asarray(1e-6)))
        vols = slope * self.vols[span] / self.spacing[span] / moneyness + 0 * self.error(time)
        return jnp.where((places > low) & (places < high), vols, jnp.nan)


class MappedBrownian(Process):
    """One or more assets, whose Brownian motions are correlated."""

    maps: tuple[SpanMaps, ...]
    cuts: Float[Array, " knots"]
    covariances: Float[Array, "knots+1 assets assets"]
    """Of the states, for a year between two cuts."""

    def __init__(
        self, model: Model, market: Market, today: ArrayLike, maps: Sequence[SpanMaps], correlation: Array
    ) -> None:
        self.model, self.today, self.maps = model, today, tuple(maps)
        self.carry = Carry(market.rate, market.dividend_yield, 1, len(maps))
        cuts = jnp.concatenate([own.times[:-1] for own in maps])
        self.cuts = jnp.sort(cuts) if len(maps) > 1 else cuts
        vols = jnp.stack([own.vols[jax.vmap(own.span)(jnp.append(self.cuts, jnp.inf))] for own in maps], 1)
        self.covariances = vols[:, None] * correlation * vols[..., None]

    @property
    def knots(self) -> Array:
        return self.cuts

    @property
    def smooth(self) -> bool:
        return True

    @property
    def has_jumps(self) -> bool:
        return False

    def log_transform(self, omega: Frequencies, start: Array, end: Array) -> Array:
        covariance = jnp.tensordot(jnp.diff(clipped(self.cuts, start, end)), self.covariances, 1)
        pairs = ((i, j) for i in range(len(omega)) for j in range(i + 1))
        return jnp.asarray(sum((-0.5 if i == j else -1) * covariance[i, j] * omega[i] * omega[j] for i, j in pairs))

    def relative_spots(self, states: States, time: Array) -> States:
        return jnp.stack([own.relative_spots(state, time) for own, state in zip(self.maps, states, strict=True)])

    def restarted(self, states: States, time: Array) -> States:
        return jnp.stack([own.restarted(state, time) for own, state in zip(self.maps, states, strict=True)])

    def state_range(self, time: Array, tolerance: Array) -> Array:
        return jnp.stack([own.state_range(self.today, time, tolerance) for own in self.maps])

    def cut_off(self, time: Array) -> Array:
        return jnp.asarray(sum(own.error(time) for own in self.maps))
