"""A function of the frequency that is dear, and smooth in its logarithm: sampled in each octave, and interpolated."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from . import chebyshev

_SAMPLES = 18  # in each octave
_DIRECT = 32  # the lowest waves, which are all taken


@functools.cache
def _octaves(waves: int) -> list[tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "samples waves"]]]:
    """Where each octave is sampled, in steps of the frequency, and the weights of those samples in its waves."""
    count = max(round(np.log2(waves / _DIRECT)), 1)
    ends, found = np.geomspace(_DIRECT, waves, count + 1).round(), []
    for first, stop in itertools.pairwise(ends):
        weights = chebyshev.fixed_weights(_SAMPLES, np.linspace(0, 1, int(stop - first)))
        found.append((first + (stop - 1 - first) * chebyshev.points(_SAMPLES), weights.T))
    return found


def samples(omega: Complex[Array, " waves"]) -> Complex[Array, " samples"]:
    """For the frequencies of a lattice, which are evenly spaced but for the last two."""
    if len(omega) < 3 * _DIRECT:
        return omega
    places = np.concatenate([np.arange(_DIRECT), *(places for places, _ in _octaves(len(omega) - 2))])
    return jnp.concatenate([omega[0] + (omega[1] - omega[0]) * places, omega[-2:]])


def spread(sampled: Complex[Array, "... samples"], waves: int) -> Complex[Array, "... waves"]:
    """From a function's values at the `samples` to those at every frequency."""
    if sampled.shape[-1] == waves:
        return sampled
    parts = [sampled[..., :_DIRECT]]
    for index, (_, weights) in enumerate(_octaves(waves - 2)):
        own = sampled[..., _DIRECT + index * _SAMPLES :][..., :_SAMPLES]
        parts.append(jax.lax.complex(own.real @ weights, own.imag @ weights))
    return jnp.concatenate([*parts, sampled[..., -2:]], axis=-1)
