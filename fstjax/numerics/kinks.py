"""Steps and kinks that fall between nodes.

Sampling a step at the nodes misplaces it by up to half a cell. Prices then converge slowly and erratically, and
autodiff misses the step's movement, which makes second derivatives plainly wrong. Here each zero of a smooth `gap`
is found inside its cell, and the six nodes round it get the weights that integrate a quintic up to that point: the
Euler-Maclaurin terms. Errors are of sixth order, and move smoothly with the parameters.

The results overshoot, so they are stable only if each time step smooths over about a cell. A `weight` between 0 and 1
scales the correction back where it does not.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.promotion import standard_promotion
from .elementary import horner
from .lattice import FADE, take

Take = Callable[[Float[Array, "... nodes"]], Float[Array, "... points"]]
Switch = Callable[[Float[Array, "... points"]], Bool[Array, "... points"]]

_NODES = np.arange(-2, 4)
_BASIS = np.linalg.inv(np.vander(_NODES))  # [power, node]: the Lagrange polynomials, highest power first
_SLOPES = np.stack([np.linalg.matrix_power(np.diag(np.arange(5.0, 0, -1), -1), k) @ _BASIS for k in range(3)], 1)
"""[power, order, node]: those polynomials, and their first two derivatives."""


def _mask_corrections() -> np.ndarray:
    """[power, node]: the weight that the region left of t gives each node, less the plain mask's 1 or 0."""
    integrals = np.array([np.polyint(polynomial) for polynomial in _BASIS.T])
    whole = integrals.sum(1)
    integrals[:, -1] = np.cumsum(whole[::-1])[::-1] - whole - (_NODES <= 0)
    return integrals.T


_CORRECTIONS = _mask_corrections()


def _root(around: Array, real: Array) -> tuple[Array, Array]:
    """The zero of the quintic through six values, from the third; and +1 if it falls there, -1 if it rises, or 0.

    It takes one of Halley's steps from the zero of the chord.
    """
    start, chord = around[..., 2:3], around[..., 3:4] - around[..., 2:3]
    real = real & (jnp.abs(chord) > 1e-40)
    root = -jnp.where(real, start, 0.0) / jnp.where(real, chord, 1.0)
    value, slope, bend = jnp.split((horner(_SLOPES, root[..., None]) * around[..., None, :]).sum(-1), 3, -1)
    halley = slope * slope - value * bend / 2
    steep = real & (slope * chord > 0.2 * chord * chord) & (halley > slope * slope / 2)
    root -= jnp.where(steep, value * slope, value * real) / jnp.where(steep, halley, jnp.where(real, chord, 1.0))
    return jnp.where(jnp.abs(root - 0.5) < 1, root, 0.5), jnp.where(real, -jnp.sign(chord), 0.0)


def _places(found: Array, shape: tuple[int, ...], axis: int) -> Array:
    """[..., line, block, node]: the flat indices of the six nodes round the cells `found` in each line along `axis`."""
    stride, lines = math.prod(shape[axis:][1:]), np.arange(found.shape[-2])[:, None]
    starts = lines // stride * stride * shape[axis] + lines % stride
    centres = jnp.maximum(found, 2) * stride + starts.astype(np.int32)
    return (centres[..., None] + (stride * _NODES).astype(np.int32)).astype(np.uint32)


def _take(values: Array, places: Array) -> Array:
    return values.reshape(-1).at[places].get(mode="promise_in_bounds")


def _crossings(gap: Array, axis: int, blocks: int, margin: int) -> Array:
    """[line, block, cell]: the index of each cell along `axis` in which `gap` changes sign, and 0 for the others.

    Taking one or two from each block keeps the shapes fixed, and the work far below an FFT's. Zeros within `margin`
    cells of an end are left alone.
    """
    size = gap.shape[axis]
    lines, block = jnp.moveaxis(gap, axis, -1).reshape(-1, size), max((size - 1 - 2 * margin) // blocks, 8)
    count = (size - 1 - 2 * margin) // block * block
    first = (size - 1 - count) // 2
    left, right = (lines[:, start : start + count].reshape(len(lines), -1, block) > 0 for start in (first, first + 1))
    return jnp.where(left != right, np.arange(first, first + count, dtype=np.int32).reshape(-1, block), 0)


def _step(gap: Float[Array, "... nodes"], weight: Array) -> Float[Array, "... nodes"]:
    """1 where the gap is positive, on one axis: `corrected`'s simplest case, cut down to suit every step."""
    found = _crossings(gap, -1, 16, 2).max(-1)
    places = _places(found, gap.shape, -1).reshape(-1, 6)
    root, turn = _root(_take(gap, places), found.reshape(-1, 1) > 0)
    lack = turn * horner(_CORRECTIONS[:, None], root) * _take(jnp.broadcast_to(weight, gap.shape), places)
    return (gap > 0).astype(float).reshape(-1).at[places].add(lack, mode="promise_in_bounds").reshape(gap.shape)


@jax.custom_jvp
def ramp(gap: Float[Array, "... nodes"], weight: Array) -> Float[Array, "... nodes"]:
    """max(gap, 0) on one axis. Its derivative is the corrected step, so only a second derivative follows the zeros."""
    return jax.lax.stop_gradient(_step(gap, weight)) * gap


@ramp.defjvp
@standard_promotion()
def _ramp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The step moves only where the gap is 0, so its movement adds nothing to the first derivative."""
    step = _step(*primals)
    return jax.lax.stop_gradient(step) * primals[0], step * tangents[0]


def _slopes(gaps: Float[Array, "gaps nodes"], shape: tuple[int, ...]) -> list[Array]:
    """Central differences along each axis. They are wrong at its ends, where values have faded."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    flat = jnp.pad(jax.lax.stop_gradient(gaps).reshape(-1), strides[0])  # one plain copy: edge cases do not vectorise
    return [flat[strides[0] + step :][: gaps.size] - flat[strides[0] - step :][: gaps.size] for step in strides]


def _zeros(gaps: Float[Array, "gaps nodes"], shape: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    """[zero, place]: each gap's first and last zero in every block of every line.

    Returns the cell, or 0; the six nodes round it; the position in the cell; and the share of the correction.
    """
    several, parts = len(shape) > 1, []
    offsets = np.repeat(np.arange(len(gaps), dtype=np.uint32) * gaps.shape[1], 2)[:, None, None]
    powers = [slope**4 + 1e-70 for slope in _slopes(gaps, shape)] if several else []
    for axis, size in enumerate(shape, -len(shape)):
        margin = max(int(2 * FADE * size) * several, 2)
        cells = _crossings(gaps.reshape(-1, *shape), axis, 2 if several else min(max(size // 128, 2), 8), margin)
        back, last = jnp.stack([jnp.where(cells > 0, size - cells, 0), cells]).max(-1)
        first = size - back
        ends = last, jnp.where(first < last, first, 0)
        found = jnp.stack([end.reshape(len(gaps), -1, end.shape[-1]) for end in ends], 1)
        places = _places(found, shape, axis).reshape(len(offsets), -1, 6)
        # An edge can be corrected along any axis that crosses it. The more squarely, the more that counts.
        there = [_take(power, places + offsets) for power in powers]
        share = there[axis] / sum(there) if several else jnp.ones(places.shape)
        parts.append((found.reshape(len(offsets), -1), places, share))
    found, places, share = (jnp.concatenate(part, 1) for part in zip(*parts, strict=True))
    root, turn = _root(_take(gaps, places + offsets), found[..., None] > 0)
    return jnp.where(turn[..., 0] != 0, found, 0), places, root[..., 0], share


def _either_side(found: Array, root: Array) -> Float[Array, "2 zero place"]:
    """Points of each zero's cell, left and right of it, and short of any other zero there."""
    root, rank = jax.lax.stop_gradient(root).clip(0, 1), np.arange(len(root))[:, None, None]
    others = (found[:, None] == found) & (rank != rank[:, 0])
    earlier = (root < root[:, None]) | ((root == root[:, None]) & (rank[:, 0] < rank))
    before = jnp.where(others & earlier, root, -1.0).max(1)
    after = jnp.where(others & ~earlier, root, 2.0).min(1)
    return jnp.stack([jnp.where(before < 0, 0, (before + root) / 2), jnp.where(after > 1, 1, (after + root) / 2)])


def corrected(
    function: Callable[[Take, Switch], Float[Array, "rows points"]], shape: tuple[int, ...], weight: Array | float
) -> Float[Array, "rows nodes"]:
    """A function that is smooth except where the gaps that it gives to `switch` change sign, at the flattened nodes.

    It must work point by point, on what `take` makes of arrays over the nodes. It is called at the nodes, and then on
    the six round each zero with every switch held as it is just left, and just right, of that zero. The difference
    is the smooth size of the jump there, so kinks may be nested, and may be close together or coincide.
    """
    size, seen = math.prod(shape), []

    def record(gap: Array) -> Array:
        if gap.shape[-1:] == (size,):
            seen.append(gap.reshape(-1, size))
        return gap > 0

    plain = function(lambda values: values, record)
    if not seen:
        return plain
    gaps = jnp.concatenate(seen)
    found, places, root, share = _zeros(gaps, shape)
    if len(gaps) == 1:
        sides = jnp.broadcast_to(np.eye(6)[2:4, None, None], (2, *places.shape))
    else:
        sides = horner(_BASIS[:, None, None, None], _either_side(found, root)[..., None])
    twice = jnp.tile(places.reshape(-1), 2)

    def held(gap: Array) -> Array:
        if gap.shape[-1:] != twice.shape:
            return gap > 0
        around = gap.reshape(*gap.shape[:-1], *sides.shape)
        return jnp.broadcast_to((around * sides).sum(-1, keepdims=True) > 0, around.shape).reshape(gap.shape)

    left, right = jnp.split(function(lambda values: take(values, twice), held), 2, -1)
    lack = horner(_CORRECTIONS[:, None, None], root[..., None]) * share * _take(jnp.broadcast_to(weight, size), places)
    # A branch need not be defined past its zero, as with the root of a ramp. It then gets no correction.
    real = (found > 0)[..., None] & jnp.isfinite(jump := (left - right).reshape(-1, *places.shape))
    return plain.at[:, places].add(lack * jnp.where(real, jump, 0.0), mode="promise_in_bounds")


def edge(gap: Float[Array, "... nodes"], side: Array | int, points: Array | int) -> tuple[Array, Array]:
    """Where, in cells, `gap` last stops being positive on coming from `side`; and whether it does at all.

    Only the first `points` nodes count, and not those near an end.
    """
    *shape, size = gap.shape
    gap, cell = gap.reshape(-1, size), jnp.arange(size - 1, dtype=np.int32)
    clear = jnp.abs(cell - (points - 1) / 2) < (0.5 - 2 * FADE) * points
    ends = ((gap[:, :-1] > 0) == (side < 0)) & ((gap[:, 1:] > 0) == (side > 0)) & clear
    travelled = jnp.where(ends, jnp.where(side < 0, cell, size - cell), 0).max(-1, keepdims=True)
    found = travelled > 0
    start = jnp.where(found & (side > 0), size - travelled, travelled)
    position = start + _root(_take(gap, _places(start, gap.shape, -1)[:, 0]), found)[0]
    return position.reshape(shape), found.reshape(shape)
