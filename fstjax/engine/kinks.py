"""Steps and kinks that fall between nodes.

Sampling a step at the nodes misplaces it by up to half a cell. Prices then converge slowly and erratically, and
autodiff misses the step's movement, which makes second derivatives plainly wrong. Here each zero of a smooth `level`
is found inside its cell, and the six nodes round it get the weights that integrate a quintic up to that point: the
Euler-Maclaurin terms, as a mask. Errors are of sixth order, and move smoothly with the parameters.

The weights overshoot 0 and 1, so they are stable only if each time step smooths over about a cell. `trust`, between 0
and 1, scales the correction back to the plain mask where it does not.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..elementary import horner
from .lattice import FADE

_NODES = np.arange(-2, 4)
_BASIS = np.linalg.inv(np.vander(_NODES))  # [power, node]: the Lagrange polynomials, highest power first
_QUINTIC_AND_CHORD = np.column_stack([_BASIS.T, [0, 0, -1, 1, 0, 0]])


def _mask_corrections() -> np.ndarray:
    """[power, node]: the weight that the region left of t gives each node, less the plain mask's 1 or 0."""
    integrals = np.array([np.polyint(polynomial) for polynomial in _BASIS.T])
    whole = integrals.sum(1)
    integrals[:, -1] = np.cumsum(whole[::-1])[::-1] - whole - (_NODES <= 0)
    return integrals.T


_CORRECTIONS = _mask_corrections()


@jax.jit
def _root(around: Array, real: Array) -> tuple[Array, Array]:
    """The zero of the quintic through six values, from the third; and +1 if it falls there, -1 if it rises, or 0."""
    *quintic, chord = jnp.split(around @ _QUINTIC_AND_CHORD, 7, axis=-1)
    real = real & (jnp.abs(chord) > 1e-40)
    chord = jnp.where(real, chord, 1.0)
    root = -quintic[-1] * real / chord
    for _ in range(2):
        value, slope = quintic[0] * root + quintic[1], quintic[0]
        for coefficient in quintic[2:]:
            value, slope = value * root + coefficient, slope * root + value
        root -= value * real / jnp.where(slope * jnp.sign(chord) > 0.2 * jnp.abs(chord), slope, chord)
    return jnp.where(jnp.abs(root - 0.5) < 1, root, 0.5), -jnp.sign(chord) * real


def _places(found: Array, shape: tuple[int, ...], axis: int) -> Array:
    """[cell, node]: the flat indices of the six nodes round the cells `found` in each row along `axis`."""
    stride, rows = math.prod(shape[axis:][1:]), np.arange(len(found))[:, None]
    starts = rows // stride * stride * shape[axis] + rows % stride
    centres = (jnp.maximum(found, 2) * stride + starts.astype(np.int32)).reshape(-1, 1)
    return (centres + (stride * _NODES).astype(np.int32)).astype(np.uint32)


def _take(values: Array, places: Array) -> Array:
    return values.reshape(-1).at[places].get(mode="promise_in_bounds")


def _crossed(level: Array, axis: int, block: int, margin: int) -> Array:
    """[row, block]: a cell along `axis` in which `level` changes sign, or 0.

    Looking for one zero in each `block` of cells keeps the shapes fixed, and the work far below an FFT's.
    Zeros within `margin` cells of an end are left alone.
    """
    size = level.shape[axis]
    rows = jnp.moveaxis(level, axis, -1).reshape(-1, size)
    count = (size - 1 - 2 * margin) // block * block
    first = (size - 1 - count) // 2
    left, right = (rows[:, start : start + count].reshape(len(rows), -1, block) > 0 for start in (first, first + 1))
    return jnp.where(left != right, np.arange(first, first + count, dtype=np.int32).reshape(-1, block), 0).max(-1)


def _corrected(level: Array, axes: int, trust: Array | float, times_level: bool) -> Array:
    # A mask may have two edges close together. A ramp is taken at every step, and on several axes for every row.
    size = level.shape[-1]
    margin = max(int(2 * FADE * size) if axes > 1 and times_level else 0, 2)
    block = max((size - 1 - 2 * margin) // (16 if axes == 1 else 3), 8) if times_level else 8
    found = [_crossed(level, axis, block, margin) for axis in range(-axes, 0)]
    each = [_places(cells, level.shape, axis) for axis, cells in enumerate(found, -axes)]
    places = jnp.concatenate(each)

    around = _take(level, places)
    root, turn = _root(around, jnp.concatenate(found).reshape(-1, 1) > 0)
    lack = turn * horner(_CORRECTIONS[:, None], root) * _take(jnp.broadcast_to(trust, level.shape), places)
    if axes > 1:  # An edge can be corrected along any axis that crosses it. The more squarely, the more that counts.
        shares = [slope**4 + 1e-70 for slope in _slopes(level, axes)]
        lack *= jnp.concatenate([_take(share / sum(shares), own) for share, own in zip(shares, each, strict=True)])
    plain = jnp.where(level > 0, level if times_level else 1.0, 0.0).reshape(-1)
    return plain.at[places].add(lack * around if times_level else lack, mode="promise_in_bounds").reshape(level.shape)


def _slopes(level: Array, axes: int) -> list[Array]:
    """Central differences along each axis. They are wrong at its ends, where values have faded."""
    strides = [math.prod(level.shape[axis + 1 :]) for axis in range(level.ndim - axes, level.ndim)]
    flat = jnp.pad(jax.lax.stop_gradient(level).reshape(-1), strides[0])  # one plain copy: edge cases do not vectorise
    shifted = [(flat[strides[0] + step :][: level.size], flat[strides[0] - step :][: level.size]) for step in strides]
    return [(after - before).reshape(level.shape) / 2 for after, before in shifted]


def step(level: Array, axes: int, trust: Array | float = 1.0) -> Array:
    """The indicator of `level` > 0. The last `axes` axes are the lattice's."""
    return _corrected(level, axes, trust, times_level=False)


def ramp(level: Array, axes: int, trust: Array | float = 1.0) -> Array:
    """max(level, 0)."""
    return _corrected(level, axes, trust, times_level=True)


def cells(level: Array, axes: int) -> Array:
    """About the signed distance, in cells, to where `level` is zero. It lets two levels be compared."""
    steepness = sum(jnp.abs(slope) for slope in _slopes(level, axes))
    return level / (steepness + 1e-6 * jnp.abs(jax.lax.stop_gradient(level)) + 1e-30)


def edge(level: Array, side: Array | int) -> tuple[Array, Array]:
    """Where, in cells, the last axis stops being positive on coming from `side`; and whether it does at all."""
    *shape, size = level.shape
    level = jnp.where(side < 0, level, level[..., ::-1]).reshape(-1, size)
    cell = np.arange(size - 1, dtype=np.int32)
    clear = (cell > 2 * FADE * size) & (cell < (1 - 2 * FADE) * size)
    found = jnp.where((level[:, :-1] > 0) & (level[:, 1:] <= 0) & clear, cell, 0).max(-1, keepdims=True)
    position = found + _root(_take(level, _places(found, level.shape, -1)), found > 0)[0]
    return jnp.where(side < 0, position, size - 1 - position).reshape(shape), (found > 0).reshape(shape)
