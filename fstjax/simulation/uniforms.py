"""Uniform numbers for a batch of paths: Sobol's points with a random nested scramble, or independent ones."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

Draw = Callable[[Array | int], Float[Array, " paths"]]
"""The numbers of one dimension, strictly between 0 and 1."""

_SOBOL_DIMENSIONS = 256  # later ones gain little from good projections, and take random binary matrices
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))
_MIXERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)  # even, so each bit changes only those above it


def _reversed(bits: Array) -> Array:
    for shift, mask in _SWAPS:
        bits = ((bits >> shift) & np.uint32(mask)) | ((bits & np.uint32(mask)) << shift)
    return bits


@functools.lru_cache(maxsize=16)
def _generators(dimensions: int, order: int) -> UInt32[np.ndarray, "dimensions order"]:
    """The 2^order points of each dimension are the exclusive ors of all subsets of these."""
    from scipy.stats import qmc  # which takes a second to import

    points = qmc.Sobol(min(dimensions, _SOBOL_DIMENSIONS), scramble=False, bits=32).random_base2(order)
    first = (points[2 ** np.arange(order)].T * 2.0**32).astype(np.uint32)
    later = np.random.default_rng(0).integers(2**32, size=(dimensions - len(first), order), dtype=np.uint32)
    return np.concatenate([first, later])


def scrambled(key: Array, dimensions: int, paths: int) -> Draw:
    """Each point is exactly uniform, and the whole batch is independent of that of any other key.

    The scramble is a hash of Laine and Karras's kind, which stands for Owen's: a digit's flip depends on those before.
    """
    order = paths.bit_length() - 1
    generators = _reversed(jnp.asarray(_generators(dimensions, order)))
    seeds = jax.random.bits(key, (dimensions, 2), np.uint32)

    def draw(dimension: Array | int) -> Array:
        own, seed, places = generators[dimension], seeds[dimension], jnp.arange(paths, dtype=np.uint32)
        bits = functools.reduce(jnp.bitwise_xor, (((places >> k) & 1) * own[k] for k in range(order)))
        bits = (bits + seed[0]) * (seed[1] | 1)
        for mixer in _MIXERS:
            bits ^= bits * np.uint32(mixer)
        return (_reversed(bits).astype(float) + 0.5) / 2.0**32

    return draw


def independent(key: Array, paths: int) -> Draw:
    def draw(dimension: Array | int) -> Array:
        return (jax.random.bits(jax.random.fold_in(key, dimension), (paths,), np.uint32).astype(float) + 0.5) / 2.0**32

    return draw
