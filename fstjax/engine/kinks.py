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


def _mask_corrections() -> np.ndarray:
    """[node, power]: the weight that the region left of t gives each node, less the plain mask's 1 or 0."""
    integrals = np.array([np.polyint(polynomial) for polynomial in _BASIS.T])
    whole = integrals.sum(1)
    integrals[:, -1] = np.cumsum(whole[::-1])[::-1] - whole - (_NODES <= 0)
    return integrals


_CORRECTIONS = _mask_corrections()


def _horner(coefficients: Array | np.ndarray, t: Array) -> Array:
    """Polynomials with their powers in the last axis."""
    return horner((coefficients[..., k] for k in range(coefficients.shape[-1])), t)


def _root(around: Array, real: Array) -> tuple[Array, Array]:
    """The zero of the quintic through six values, from the third; and +1 if it falls there, -1 if it rises, or 0."""
    real = real & (jnp.abs(around[..., 3] - around[..., 2]) > 1e-40)
    quintic = jnp.where(real[..., None], around, _NODES - 0.5) @ _BASIS.T
    derivative, chord = quintic[..., :-1] * np.arange(5, 0, -1), quintic[..., :-1].sum(-1)
    root = -quintic[..., -1] / chord
    for _ in range(2):
        slope = _horner(derivative, root)
        root -= _horner(quintic, root) / jnp.where(slope / chord > 0.2, slope, chord)
    root = jnp.where(jnp.abs(root - 0.5) < 1, root, 0.5)
    return root, -jnp.sign(chord) * real


def _corrections(level: Array, block: int, margin: int) -> tuple[tuple[Array, Array], Array, Array]:
    """For rows of a level: the nodes next to its zeros, the level there, and what the plain mask lacks there.

    Looking for one zero in each `block` of cells keeps the shapes fixed, and the work far below an FFT's.
    Zeros within `margin` cells of an end are left alone.
    """
    rows, size = level.shape
    count = (size - 1 - 2 * margin) // block * block
    first = (size - 1 - count) // 2
    left, right = (level[:, start : start + count].reshape(rows, -1, block) > 0 for start in (first, first + 1))
    found = jnp.where(left != right, np.arange(first, first + count, dtype=np.int32).reshape(-1, block), 0).max(-1)
    places = jnp.arange(rows)[:, None, None], jnp.maximum(found, 2)[..., None] + _NODES
    around = level.at[places].get(mode="promise_in_bounds")

    root, turn = _root(around, found > 0)
    return places, around, turn[..., None] * _horner(_CORRECTIONS, root[..., None])


def _corrected(level: Array, axes: int, trust: Array | float, times_level: bool) -> Array:
    result = jnp.where(level > 0, level if times_level else 1.0, 0.0)
    trust = jnp.broadcast_to(trust, level.shape)
    # An edge can be corrected along any axis that crosses it. The more squarely one does, the more it counts.
    shares = [slope**4 + 1e-70 for slope in _slopes(level, axes)] if axes > 1 else [jnp.ones(())]
    for axis, share in zip(range(-axes, 0), shares, strict=True):
        moved = jnp.moveaxis(level, axis, -1).shape

        def in_rows(values: Array, axis: int = axis, size: int = moved[-1]) -> Array:
            return jnp.moveaxis(values, axis, -1).reshape(-1, size)

        # A mask may have two edges close together. A ramp is taken at every step, and on several axes for every row.
        margin = max(int(2 * FADE * moved[-1]) if axes > 1 and times_level else 0, 2)
        block = max((moved[-1] - 1 - 2 * margin) // (16 if axes == 1 else 3), 8) if times_level else 8
        places, around, lack = _corrections(in_rows(level), block, margin)
        lack *= in_rows(trust * share / sum(shares))[places] * (around if times_level else 1.0)
        result = in_rows(result).at[places].add(lack, mode="promise_in_bounds")
        result = jnp.moveaxis(result.reshape(moved), -1, axis)
    return result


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
    size = level.shape[-1]
    level = jnp.where(side < 0, level, level[..., ::-1])
    cell = np.arange(size - 1, dtype=np.int32)
    clear = (cell > 2 * FADE * size) & (cell < (1 - 2 * FADE) * size)
    found = jnp.where((level[..., :-1] > 0) & (level[..., 1:] <= 0) & clear, cell, 0).max(-1)
    around = jnp.take_along_axis(level, jnp.maximum(found, 2)[..., None] + _NODES, axis=-1)
    position = found + _root(around, found > 0)[0]
    return jnp.where(side < 0, position, size - 1 - position), found > 0
