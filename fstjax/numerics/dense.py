"""Matrices too large to write out, one for each frequency. Their work goes to BLAS, a cacheful at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._jax.control import frozen, in_turn, scan, when

Matrices = Complex[Array, "n n ..."]
_Batch = Complex[Array, "batch n n"]

_BLOCK = 2**14  # entries
_MOST_SQUARINGS = 36
_SERIES_NORM = 0.25  # nine terms of the series are then good to 1e-12


def _in_blocks(function: Callable[..., _Batch], *matrices: Matrices) -> Array:
    """`function` may give several matrices for each of a batch. Their axis then comes first."""
    matrices = tuple(jnp.broadcast_arrays(*matrices))
    shape, size, count = matrices[0].shape, len(matrices[0]), matrices[0][0, 0].size
    blocks = -(-count * size**2 // _BLOCK)
    spare = [(0, -count % blocks), (0, 0), (0, 0)]
    batches = [jnp.pad(jnp.moveaxis(a.reshape(size, size, -1), -1, 0), spare, "edge") for a in matrices]
    if blocks == 1:
        result = function(*batches)
    else:
        split = [batch.reshape(blocks, -1, size, size) for batch in batches]
        result = in_turn(jax.checkpoint(lambda block: function(*block)), split)
        result = result.reshape(-1, *result.shape[2:])[:count]
    return jnp.moveaxis(result, 0, -1).reshape(*result.shape[1:-2], *shape)


def _times(a: _Batch, b: _Batch) -> _Batch:
    """As one real product, which XLA does twice as fast as a complex one."""
    n, parts = a.shape[-1], jnp.concatenate([a.real, a.imag], 1) @ jnp.concatenate([b.real, b.imag], 2)
    return jax.lax.complex(parts[:, :n, :n] - parts[:, n:, n:], parts[:, :n, n:] + parts[:, n:, :n])


def _exp(a: _Batch) -> _Batch:
    """Squares exp(a) - I rather than exp(a), so that slow modes lose no digits beside stiff ones."""
    norm = frozen(((jnp.abs(a.real) + jnp.abs(a.imag)) @ np.ones(a.shape[-1])).max())
    squarings = jnp.ceil(jnp.log2(norm / _SERIES_NORM)).clip(0)
    first = a * 2.0**-squarings
    second = _times(first, first)
    third = _times(second, first)
    terms = 1 / np.cumprod(np.arange(1.0, 10)).reshape(3, 3)
    low, middle, high = (x * first + y * second + z * third for x, y, z in terms)
    change = low + _times(third, middle + _times(third, high))

    def squared(change: _Batch, count: Array) -> tuple[_Batch, None]:
        return when(count < squarings, lambda: 2 * change + _times(change, change), change), None

    change, _ = scan(squared, change, np.arange(_MOST_SQUARINGS))
    return jnp.where(squarings > _MOST_SQUARINGS, jnp.nan, 1.0) * (np.eye(a.shape[-1]) + change)


def product(a: Matrices, b: Matrices) -> Matrices:
    return _in_blocks(_times, a, b)


def inverse(a: Matrices) -> Matrices:
    return _in_blocks(jnp.linalg.inv, a)


def exp(a: Matrices) -> Matrices:
    return _in_blocks(_exp, a)


def exps(a: Matrices, count: int) -> Complex[Array, "count n n ..."]:
    """exp(a), exp(2 a), exp(4 a) and so on."""

    def of(a: _Batch) -> Array:
        first = _exp(a)
        _, others = scan(lambda last, _: (_times(last, last),) * 2, first, None, length=count - 1)
        return jnp.moveaxis(jnp.concatenate([first[None], others]), 0, 1)

    return _in_blocks(of, a)
