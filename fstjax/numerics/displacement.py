"""Values at nodes that have moved by nothing, which gives only derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import frozen
from .._jax.promotion import standard_promotion

_DIFFERENCES = 4 / 5, -1 / 5, 4 / 105, -1 / 280  # central, of order 8


def _slope(values: Array, axis: int) -> Array:
    """Per cell. It is wrong at the ends, where values have faded."""
    rolls = ((jnp.roll(values, -k, axis) - jnp.roll(values, k, axis)) * w for k, w in enumerate(_DIFFERENCES, 1))
    return sum(rolls, jnp.zeros(()))


@jax.custom_jvp
def displaced(values: Float[Array, "..."], cells: Float[Array, "axes points"]) -> Array:
    """The values at so many `cells` from each node of each of the last axes. Those are 0, and have derivatives."""
    return values


@displaced.defjvp
@standard_promotion()
def _displaced_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, cells), (change, moves) = primals, tangents
    total = displaced(change, cells)
    for axis, move in enumerate(moves, -len(moves)):
        total += displaced(_slope(values, axis), cells) * move.reshape(-1, *(1,) * (-1 - axis))
    return displaced(values, cells), total


def offset(rising: Callable[[Array], Array], places: Array, levels: Array) -> Array:
    """How far from `places` a function reaches `levels`: no distance, with two derivatives from Newton's steps."""
    moved = places
    for _ in range(2):
        value, slope = jax.jvp(rising, (moved,), (jnp.ones_like(moved),))
        steep = frozen(slope) > 1e-9 * frozen(value)
        moved -= jnp.where(steep, value - levels, 0.0) / jnp.where(steep, slope, 1.0)
    return moved - frozen(moved)
