"""A move's quantiles, from its Fourier transform. So a model that can be priced needs no sampler of its own.

One FFT gives the distribution function, which is blurred over a few cells if it has a peak sharp enough to ring. It is
inverted at probabilities whose logits are evenly spaced, in which exponential tails are straight lines.
"""

import statistics
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._jax.control import frozen
from ..numerics.elementary import once
from ..numerics.lattice import take
from ..numerics.monotone import places_of

_NODES = 4096
_FARTHEST_LOGIT = 19.0  # a chance of 6e-9
_CHANCES = 1 / (1 + np.exp(-np.linspace(-_FARTHEST_LOGIT, _FARTHEST_LOGIT, _NODES)))
_NORMAL = np.array([statistics.NormalDist().inv_cdf(chance) for chance in _CHANCES])
_LOG_DECAY = 31.0  # of the shortest wave. A blur of 2.5 cells alone gives that.
_LOG_TAIL = 22.0
_NARROWEST, _WIDEST = 1e-6, 200.0
_TILTS = np.geomspace(0.02, 2e5, 56)


def tail_powers(margins: Float[Array, " 2"]) -> Float[Array, "2 tilts"]:
    """Powers below 0 and above 1 that have a mean, given `Process.moment_margins`."""
    outward = 1 / (1 / frozen(margins)[:, None] + 1 / _TILTS)
    return jnp.stack([-outward[0], 1 + outward[1]])


def extent(powers: Float[Array, "2 tilts"], log_moments: Float[Array, "steps 2 tilts"]) -> Float[Array, " 2"]:
    """The lowest and the highest move of any step, by Chernoff's bound. They are NaN if a tail is too heavy."""
    reaches = (frozen(log_moments) + _LOG_TAIL) / jnp.abs(powers)
    reach = jnp.where(jnp.isfinite(reaches), reaches, jnp.inf).min(-1).max(0).clip(_NARROWEST)
    return jnp.where(reach.sum() < _WIDEST, reach * np.array([-1.02, 1.02]), jnp.nan)


def frequencies(ends: Float[Array, " 2"], points: int) -> Complex[Array, " waves"]:
    return (2 * np.pi * np.arange(points // 2 + 1) / (ends[1] - ends[0])).astype(complex)


def tabulated(transform: Complex[Array, " waves"], ends: Float[Array, " 2"]) -> Float[Array, " nodes"]:
    """From E[exp(i omega X)] at `frequencies`. The quantiles are drawn in, to take out the variance of the blur."""
    points = 2 * (len(transform) - 1)
    cell, angles = (ends[1] - ends[0]) / points, 2 * np.pi * np.fft.rfftfreq(points)
    left = jnp.abs(frozen(transform[points // 4 :])).max().clip(1e-30)
    blur = 2 * (_LOG_DECAY + jnp.log(left)).clip(0) / np.pi**2  # its variance, in cells
    window = jnp.exp(-blur * angles**2 / 2) * np.sinc(angles / (2 * np.pi))
    shift = jnp.round(-ends[0] / cell).astype(int)
    masses = jnp.roll(jnp.fft.irfft(transform.conj() * window), shift)
    nodes = jnp.arange(points) - shift
    mean = masses @ nodes
    variance = masses @ (nodes - mean) ** 2 - 1 / 12
    own = 1 - blur / variance
    scale = jnp.where(own > 1e-6, jnp.sqrt(jnp.where(own > 1e-6, own, 1.0)), 0.0)
    return cell * (mean + scale * (places_of(jnp.cumsum(masses), _CHANCES) + 0.5 - shift - mean))


def drawn(tables: Float[Array, "... nodes"], uniforms: Array, row: Array | int = 0) -> Float[Array, " paths"]:
    """A move for each uniform number, from that `row` of the tables."""
    logits = jnp.log((uniforms / (1 - uniforms)).astype(np.float32)).astype(float)  # only that logarithm vectorises
    place = once((logits / _FARTHEST_LOGIT + 1).clip(0, 2) * ((_NODES - 1) / 2))
    left = jnp.minimum(place.astype(np.int32), _NODES - 2)
    lower, upper = (take(tables.reshape(-1), row * _NODES + left + k) for k in range(2))
    return once(lower + (place - left) * (upper - lower))


def normal(uniforms: Array) -> Float[Array, " paths"]:
    """Standard normal numbers, several times faster than by `ndtri`. Their variance is right to 1e-6."""
    return drawn(jnp.asarray(_NORMAL), uniforms)


def chosen(chances: Float[Array, "#paths choices"], uniforms: Array) -> tuple[Array, Float[Array, " paths"]]:
    """A choice for each path; and a weight of 1, whose derivatives are those of the likelihood of that choice."""
    index = (uniforms[:, None] > jnp.cumsum(frozen(chances), -1)[:, :-1]).sum(-1)
    own = jnp.where(index[:, None] == np.arange(chances.shape[-1]), chances, 0.0).sum(-1)
    return index, 1 + (own - frozen(own)) / frozen(own).clip(1e-300)


def of_exponent(
    exponent: Callable[[Array], Array], margins: Array, spans: Float[Array, " steps"], points: int
) -> Callable[[Array], Array]:
    """The table over any of the `spans`, for a Lévy process."""
    powers = tail_powers(margins)
    ends = extent(powers, spans[:, None, None] * exponent(-1j * powers).real)
    yearly = exponent(frequencies(ends, points))
    return lambda span: tabulated(jnp.exp(span * yearly), ends)
