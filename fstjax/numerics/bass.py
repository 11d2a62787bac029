"""Bass's martingale from one distribution to a wider one (Conze and Henry-Labordère, 2021).

It is f(t, W), where W is a Brownian motion that moves by a standard normal over the span, and f(t, .) is f at the end,
smoothed by the heat kernel. Let W start at r(z) where the martingale starts at its quantile of normal score z. Then f
at the end follows, as the map from W's last distribution to the one that is wanted. So r is right once f at the start,
taken at r, gives the first quantiles.

The unknowns are the logs of the gaps between the r. Each is corrected by the ratio of the quantiles' own gap to f's,
which settles short waves at once, and by a ratio of calendar spreads, which does the same for long ones. For normal
distributions, the two together leave at most a quarter of any error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from .._jax.control import frozen, varied
from .elementary import once
from .lattice import lagrange
from .monotone import between

SCORES = np.linspace(-7, 7, 1025)
CHANCES = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
POINTS = 2048

_MIDDLES = (SCORES[1:] + SCORES[:-1]) / 2
_SOLVED = np.flatnonzero(np.abs(_MIDDLES) < 4.8)  # the gaps beyond repeat the last of these
_WEIGHTS = CHANCES[_SOLVED] / CHANCES[_SOLVED].sum()
_MARGIN = 8.0
_NARROWEST, _WIDEST = np.log(1e-9), np.log(1.3)  # of a gap. Wider ones would leave the kernel under a cell or two.
_RAREST = 1.3e-12
_UNRESOLVED = 0.06  # a jump between two quantiles moves a price by up to this share of its mean fourth difference
_DAMPING, _LONGEST_STEP = 0.8, 1.0
_TOLERANCE, _MOST_STEPS = 1e-7, 80
_SQUARES = (2 * np.pi * np.fft.rfftfreq(POINTS)) ** 2
_RAMP = np.linspace(0, 1, POINTS)


class Span(NamedTuple):
    """W is in cells of a grid of `POINTS` nodes."""

    deviation: Float[Array, ""]
    """Of W's move."""
    starts: Float[Array, " scores"]
    """r, at the `SCORES`."""
    scores: Float[Array, " points"]
    """Those of W's distribution at the end."""
    ends: Float[Array, " points"]
    """f at the end."""


def at_scores(values: Float[Array, " scores"], scores: Array) -> Array:
    return between(values, (scores - SCORES[0]) / (SCORES[1] - SCORES[0]))


def smoothed(values: Float[Array, " points"], variance: Array) -> Float[Array, " points"]:
    """By a normal of this `variance`, in cells. The line through the two ends is taken out, and stays as it is."""
    line = values[0] + (values[-1] - values[0]) * _RAMP
    return line + jnp.fft.irfft(jnp.fft.rfft(values - line) * jnp.exp(-variance / 2 * _SQUARES))


def _span(starts: Array, last: Array) -> Span:
    """From r in deviations, and the logs of the `last` quantiles."""
    lowest, highest = frozen((starts[0] - _MARGIN, starts[-1] + _MARGIN))
    deviation = (POINTS - 1) / (highest - lowest)
    starts = once((starts - lowest) * deviation)
    indices, weights = lagrange(starts, 0, POINTS - 1, 4)
    masses = jnp.zeros(POINTS).at[indices].add(CHANCES[:, None] * weights, mode="promise_in_bounds")
    integral = np.append(0, -1j / np.sqrt(_SQUARES[1:])) * jnp.exp(-(deviation**2) / 2 * _SQUARES)
    below = jnp.fft.irfft(jnp.fft.rfft(masses) * integral) + np.arange(POINTS) / POINTS
    scores = once(ndtri((below - below[0]).clip(_RAREST, 1 - _RAREST)))
    return Span(deviation, starts, scores, jnp.exp(at_scores(last, scores)))


def _starts(gaps: Array) -> Array:
    every = jnp.exp(jnp.pad(gaps, _SOLVED[0], "edge").clip(_NARROWEST, _WIDEST))
    starts = jnp.append(0.0, jnp.cumsum(every))
    return starts - starts[len(starts) // 2]


def _spreads(quantiles: Array) -> Float[Array, " middles"]:
    """E[mean - S; S is below a quantile]. The rise of this from one time to the next is about a calendar spread."""
    return jnp.cumsum(CHANCES * (CHANCES @ quantiles - quantiles))[:-1]


def _first_quantiles(span: Span) -> Float[Array, " scores"]:
    return between(smoothed(span.ends, span.deviation**2), span.starts)


def _log(positive: Array) -> Array:
    return jnp.log(jnp.maximum(positive, 1e-15))


def _settled(correction: Callable[[Array], Array], start: Array, size: Callable[[Array], Array]) -> Array:
    """Add corrections until their `size` is small."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change = correction(state[0])
        return state[0] + _DAMPING * change, size(change), state[2] + 1

    first = varied((start, jnp.full((), jnp.inf), jnp.zeros((), int)))
    with jax.disable_jit(False):
        return jax.lax.while_loop(lambda state: (state[1] > _TOLERANCE) & (state[2] < _MOST_STEPS), step, first)[0]


def _tangent(linear: Callable[[Array], Array], change: Array) -> Array:
    """The x with linear(x) = change. That map is near minus the identity, and so is its transpose."""

    def solve(weights: np.ndarray) -> Callable[..., Array]:
        return lambda apply, wanted: _settled(
            lambda x: apply(x) - wanted, -wanted, lambda rest: weights @ abs(rest) / (weights @ abs(wanted) + 1e-300)
        )

    return jax.lax.custom_linear_solve(linear, change, solve(_WEIGHTS), solve(np.ones(len(_WEIGHTS))))


def join(first: Array, last: Array, from_point: Bool[Array, ""]) -> tuple[Span, Float[Array, ""]]:
    """From the logs of the quantiles at the `SCORES`, each with a mean of 1; or, if `from_point`, from that mean.

    Also the most by which it misses a call's value at the start. That is NaN if the last distribution is no wider.
    """
    quantiles = jnp.exp(first)
    before, after = (_spreads(jnp.exp(logs))[_SOLVED] for logs in (first, last))
    kept = frozen((before / after).clip(1e-9, 1 - 1e-9) ** 2)  # as a share of the last variance
    wanted = _log(jnp.diff(quantiles)[_SOLVED]) + kept * _odds(before, after)

    def correction(gaps: Array) -> Array:
        own = _first_quantiles(_span(_starts(gaps), last))
        change = wanted - _log(jnp.diff(own)[_SOLVED]) - kept * _odds(_spreads(own)[_SOLVED], after)
        change = jnp.clip(_LONGEST_STEP * jnp.tanh(change / _LONGEST_STEP), _NARROWEST - gaps, _WIDEST - gaps)
        return jnp.where(from_point, guess - gaps, change)

    guess = frozen((_odds(before, after) + np.log(SCORES[1] - SCORES[0])).clip(_NARROWEST, _WIDEST))
    gaps = jax.lax.custom_root(
        correction, guess, lambda f, start: _settled(f, start, lambda change: _WEIGHTS @ abs(change)), _tangent
    )
    span = _span(jnp.where(from_point, 0.0, _starts(gaps)), last)
    missed = jnp.abs(jnp.cumsum(CHANCES * (_first_quantiles(span) - jnp.where(from_point, 1.0, quantiles)))).max()
    missed += _UNRESOLVED * CHANCES[2:-2] @ jnp.abs(jnp.diff(jnp.exp(last), 4))
    widens = (after - jnp.where(from_point, 0.0, before)).max() > 1e-7 * after.max()
    return span, frozen(jnp.where(widens, missed, jnp.nan))


def _odds(before: Array, after: Array) -> Array:
    """For normal distributions, the log of W's first deviation over that of its move."""
    return _log(before) - (_log(after - before) + _log(after + before)) / 2
