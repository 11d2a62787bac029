"""Uniform numbers for a batch of paths: scrambled Sobol points and Latin hypercubes, or independent ones."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ..numerics.elementary import once

Draw = Callable[[Array | int], Float[Array, " paths"]]
"""The numbers of one dimension, strictly between 0 and 1."""

_SOBOL_DIMENSIONS = 40  # in so few points, later pairs of dimensions can be worse than independent
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))
_MIXERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)  # even, so each bit changes only those above it


def _reversed(bits: Array) -> Array:
    for shift, mask in _SWAPS:
        bits = ((bits >> shift) & np.uint32(mask)) | ((bits & np.uint32(mask)) << shift)
    return bits


@functools.cache
def _generators(order: int) -> UInt32[np.ndarray, "order dimensions"]:
    """The 2^order points of each dimension are the exclusive ors of all subsets of these."""
    from scipy.stats import qmc  # which takes a second to import

    points = qmc.Sobol(_SOBOL_DIMENSIONS, scramble=False, bits=32).random_base2(order)
    return (points[2 ** np.arange(order)] * 2.0**32).astype(np.uint32)


def _shuffled(order: int, seeds: UInt32[Array, " rounds"]) -> UInt32[Array, " paths"]:
    """The numbers below 2^order, in an order that the seeds choose."""
    places = jnp.arange(2**order, dtype=np.uint32)
    for seed in seeds:
        places = (places * ((seed >> 16) | 1) + seed) & np.uint32(2**order - 1)
        places ^= places >> (order // 2)
    return places


def scrambled(dimensions: int, paths: int) -> Callable[[Array], Draw]:
    """For a random key: a batch in which each point is exactly uniform, and which is independent of any other key's.

    The scramble is a hash of Laine and Karras's kind, which stands for Owen's: a digit's flip depends on those before.
    """
    order, places = paths.bit_length() - 1, jnp.arange(paths, dtype=np.uint32)
    generators = _reversed(jnp.asarray(_generators(order)))[:, : max(dimensions, 1), None]
    sobol = functools.reduce(jnp.bitwise_xor, (((places >> k) & 1) * generators[k] for k in range(order)))

    def batch(key: Array) -> Draw:
        seeds = jax.random.bits(key, (dimensions, 6), np.uint32)

        def draw(dimension: Array | int) -> Array:
            own, first = seeds[dimension], sobol[jnp.minimum(dimension, len(sobol) - 1)]
            bits = (
                first
                if dimensions <= len(sobol)
                else jnp.where(dimension < len(sobol), first, _shuffled(order, own[2:]))
            )
            bits = (bits + own[0]) * (own[1] | 1)
            for mixer in _MIXERS:
                bits ^= bits * np.uint32(mixer)
            return once((_reversed(bits).astype(float) + 0.5) / 2.0**32)

        return draw

    return batch


def independent(key: Array, paths: int) -> Draw:
    def draw(dimension: Array | int) -> Array:
        return (jax.random.bits(jax.random.fold_in(key, dimension), (paths,), np.uint32).astype(float) + 0.5) / 2.0**32

    return draw
