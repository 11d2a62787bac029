"""The quantiles of one asset's log-price at several times, from its transform.

With phi the transform of X, the log of the spot over its forward,

    P(X > x) = exp(-x / 2) / pi * Re integral_0^inf exp(-i w x) phi(w - i / 2) / (1 / 2 + i w) dw.

A short-dated transform barely decays, so a smooth partition splits the integral into bands. Each is one FFT, over a
window round the density's peak that is narrower than the window before. All times share the frequencies.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Complex, Float

from .._jax.control import frozen, in_turn, scan
from ..numerics.elementary import complex_exp, once
from ..numerics.monotone import between, places_of
from .base import Process

_BANDS, _WAVES, _POINTS, _RATIO = 7, 512, 8192, 4.0
_EDGE = 3.5  # a band's edge is an erfc this many of the next band's steps wide, which leaks exp(-(3.5 pi / 2)^2)
_LOG_TAIL = 27.0
_NOTHING = 1e-6  # a band that adds less to the density has no peak
_SAMPLES = 1024
_SURE = 5.5  # the normal score beyond which a tail is taken to be straight


def _shares() -> Float[np.ndarray, "bands waves"]:
    """Each band's share of its frequencies, which are whole numbers of its own step."""
    from scipy.special import erfc

    waves, width = np.arange(float(_WAVES)), _EDGE * _RATIO
    kept, taken = (erfc((scale * waves - _WAVES) / width + 5) / 2 for scale in (1, _RATIO))
    # A Gaussian ends the last band, since any sharper edge would ring where the density is singular.
    blur = np.exp(-((5 * waves / _WAVES * _RATIO ** np.arange(1.0 - _BANDS, 1)[:, None]) ** 2))
    return blur * np.stack([kept - (waves == 0) / 2, *[kept - taken] * (_BANDS - 1)])


def log_quantiles(process: Process, times: Float[Array, " times"], scores: np.ndarray) -> Float[Array, "times scores"]:
    """The X below which lies the same probability as below each normal score. The process has no rates."""
    powers, moments = (part[0] for part in frozen(process).tail_bounds(frozen(times.max())))
    reach = ((moments + _LOG_TAIL) / jnp.abs(powers - 0.5)).min(-1).clip(1e-6, 2 * _LOG_TAIL) * np.array([-1, 1])
    steps = np.pi / jnp.abs(reach).max() * _RATIO ** np.arange(_BANDS)
    omega = steps[:, None] * np.arange(_WAVES)
    operator, weights = process.operator(omega[None] - 0.5j), _shares() * steps[:, None] / np.pi

    def at(time: Array) -> Array:
        scale, step = operator.scaled_step(process.today, time)
        transform = complex_exp(once(scale)) * jnp.tensordot(process.initial, step.sum(1), 1)
        return _quantiles(weights * transform, omega, reach, scores)

    return in_turn(jax.checkpoint(at), times)


def _quantiles(terms: Complex[Array, "bands waves"], omega: Array, reach: Array, scores: np.ndarray) -> Array:
    cells = 2 * np.pi / omega[:, 1] / _POINTS

    def band(centre: Array, own: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """Its part of the integral, in a window about `centre`; and where its part of the density is largest."""
        terms, omega, cell = own
        first = centre - cell * _POINTS / 2
        moved = (terms * complex_exp(-1j * omega * first)).at[0].multiply(2)
        values = jnp.fft.irfft((moved / (0.5 + 1j * omega)).conj(), _POINTS) * _POINTS / 2
        densest = jnp.argmax(jnp.fft.irfft(frozen(moved).conj(), 2 * _WAVES)) / (2 * _WAVES)
        is_left = jnp.abs(frozen(terms)).sum() > _NOTHING
        return jnp.where(is_left, first + cell * _POINTS * densest, centre), (first, values)

    peak, (firsts, values) = scan(band, jnp.zeros(()), (terms, omega, cells))
    # Samples gather at the peak, within a width that is told by how far the transform lasts.
    focus = 0.5 / frozen(jnp.abs(terms).sum())
    ends = jnp.arcsinh((reach - peak) / focus)

    def sample(place: Array | np.ndarray) -> Array:
        return peak + focus * jnp.sinh(ends[0] + (ends[1] - ends[0]) * place / (_SAMPLES - 1))

    logs = sample(np.arange(_SAMPLES))
    places = (logs - firsts[:, None]) / cells[:, None]
    parts = jnp.where(jnp.abs(places / _POINTS - 0.5) <= 0.5, jax.vmap(between, (0, 0, None))(values, places, 8), 0.0)
    # The trapezoid rule adds copies of the answer a period apart. Far below the peak it is exp(x / 2), which sums.
    above = jnp.exp(-logs / 2) * parts.sum(0) - 1 / jnp.expm1(np.pi / omega[0, 1])
    # Rounding outweighs the far tails, so those are cut off where they are first reached from the middle.
    least, index = ndtr(-_SURE - 0.75), np.arange(_SAMPLES)
    low = jnp.where((1 - above < least) & (logs < peak), index, -1).max()
    high = jnp.where((above < least) & (logs > peak), index, _SAMPLES).min()
    above = jnp.where(index <= low, 1.0, jnp.where(index >= high, 0.0, above))
    found = -ndtri(above.clip(least, 1 - least))
    inner, anchors = scores.clip(-_SURE, _SURE), np.array([-1, 1]) * (_SURE - 0.25)
    quantiles, (lower, upper) = jnp.split(sample(places_of(found, np.append(inner, anchors))), [len(scores)])
    slopes = jnp.where(scores < 0, lower - quantiles[0], quantiles[-1] - upper) / 0.25
    return quantiles + slopes * (scores - inner)
