"""Rising functions on evenly spaced nodes: values between the nodes, and the places at which they reach a level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.control import frozen
from .elementary import horner
from .lattice import lagrange, take

_CUBIC = np.linalg.inv(np.vander(np.arange(-1, 3)))


def between(values: Float[Array, " nodes"], places: Array, order: int = 4) -> Array:
    """The values at `places`, which count cells from the first node. Beyond the ends they are constant."""
    indices, weights = lagrange(places.clip(0, len(values) - 1), 0, len(values) - 1, order)
    return (take(values, indices) * weights).sum(-1)


def places_of(rising: Float[Array, " nodes"], levels: Array | np.ndarray) -> Array:
    """Where the values reach each of the `levels`, in cells. Newton's steps on a cubic carry two derivatives."""
    sure = jax.lax.associative_scan(jnp.maximum, frozen(rising))
    start = (jnp.searchsorted(sure, frozen(levels)) - 1).clip(1, len(rising) - 3)
    cubic = jnp.tensordot(_CUBIC, take(rising, jnp.stack([start + k for k in range(-1, 3)])), 1)
    below, chord = take(sure, start), (take(sure, start + 1) - take(sure, start)).clip(1e-15)
    place = first = ((frozen(levels) - below) / chord).clip(0, 1)
    for _ in range(2):
        slope = horner([3 * cubic[0], 2 * cubic[1], cubic[2]], place)
        place -= (horner(cubic, place) - levels) / jnp.where(slope > chord / 4, slope, chord)
    return start + jnp.where(jnp.abs(place - 0.5) < 1, place, first)
