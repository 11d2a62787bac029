"""Small matrices, one for each frequency, held in the two leading axes so that all work is elementwise.

`jax.scipy.linalg.expm` is slow on such batches, returns NaN above a norm of about 7e5, and loses digits on
oscillatory matrices. The smallest sizes are written out, which XLA fuses; larger ones go to `dense`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._jax.control import scan
from . import dense
from .dense import Matrices
from .elementary import complex_exp, once

WRITTEN_OUT = 4
_SQUARINGS = 24
_STIFFEST = 1e6


def identity(like: Matrices) -> np.ndarray:
    return np.eye(len(like)).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def diagonal(a: Matrices) -> Complex[Array, "n ..."]:
    return a.reshape(-1, *a.shape[2:])[:: len(a) + 1]


def apply(a: Matrices, vector: Complex[Array, "n ..."], unrolled: int = WRITTEN_OUT) -> Complex[Array, "n ..."]:
    """Matrix times vector. Extra axes of `vector` come just after its first.

    Up to the size `unrolled` the sum is written out, which runs twice as fast and takes longer to compile.
    """
    extra = (1,) * (vector.ndim - a.ndim + 1)
    if len(a) > unrolled:
        return (a.reshape(*a.shape[:2], *extra, *a.shape[2:]) * vector).sum(1)
    columns = (a[:, j].reshape(len(a), *extra, *a.shape[2:]) * vector[j] for j in range(len(a)))
    return sum(columns, next(columns))


def product(a: Matrices, b: Matrices) -> Matrices:
    return dense.product(a, b) if len(a) > WRITTEN_OUT else apply(a, b)


def inverse(a: Matrices) -> Matrices:
    """The smallest are not pivoted, which suits the diagonally dominant matrices of a Markov chain."""
    size = len(a)
    if size == 1:
        return 1 / a
    if size == 2:
        first, up, down, last = jnp.unstack(a.reshape(4, *a.shape[2:]))
        return jnp.stack([last, -up, -down, first]).reshape(a.shape) * (1 / (first * last - up * down))
    if size > WRITTEN_OUT:
        return dense.inverse(a)
    rows = jnp.concatenate([a, identity(a) * jnp.ones_like(a)], axis=1)
    for i in range(size):
        pivot, own = rows[i] / rows[i, i], (np.arange(size) == i).reshape(-1, *(1,) * (a.ndim - 1))
        rows = jnp.where(own, pivot, rows - rows[:, i][:, None] * pivot)
    return rows[:, size:]


def scaled_exp(a: Matrices) -> tuple[Complex[Array, "..."], Matrices]:
    """(s, b) with exp(a) = exp(s) b and no entry of b above 1, so s carries the decay and the oscillation."""
    if len(a) == 1:
        return a[0, 0], jnp.ones_like(a)
    a, eye = once(a), identity(a)
    bounds = jax.lax.stop_gradient(diagonal(a) + (jnp.abs(a) * (1 - eye)).sum(1))
    if len(a) == 2:
        scale = jnp.where(bounds[1].real > bounds[0].real, bounds[1], bounds[0])
    else:
        scale = jnp.take_along_axis(bounds, bounds.real.argmax(0)[None], 0)[0]
    shifted = once(a - scale * eye)
    return scale, _exp_two(shifted) if len(a) == 2 else _exp_by_squaring(shifted)


def exp(a: Matrices) -> Matrices:
    scale, matrix = scaled_exp(a)
    return complex_exp(scale) * matrix


def _exp_two(a: Matrices) -> Matrices:
    """exp(m) (cosh(d) I + sinh(d) / d (a - m I)), where m +- d are the eigenvalues."""
    first, up, down, last = jnp.unstack(a.reshape(4, *a.shape[2:]))
    mean, square = (first + last) / 2, ((first - last) / 2) ** 2 + up * down
    close = square.real**2 + square.imag**2 < 1e-6
    gap, s = jnp.sqrt(jnp.where(close, 1, square)), jnp.where(close, square, 0)
    high, low = jnp.unstack(once(complex_exp(jnp.stack([mean + jnp.where(close, 0, gap), mean - gap]))))
    cosh = jnp.where(close, high * (1 + s / 2 * (1 + s / 12 * (1 + s / 30))), (high + low) / 2)
    sinh = jnp.where(close, high * (1 + s / 6 * (1 + s / 20 * (1 + s / 42))), (high - low) / (2 * gap))
    return cosh * identity(a) + sinh * (a - mean * identity(a))


def _exp_by_squaring(a: Matrices) -> Matrices:
    """Squares exp(a) - I rather than exp(a): no digits are lost when a small matrix is scaled too far."""
    eye = identity(a)
    # A state that decays or turns this fast contributes nothing, and would make the series diverge.
    tamed = jnp.where((eye > 0) & (jnp.abs(jax.lax.stop_gradient(a)) > _STIFFEST), -_STIFFEST, a)
    if len(a) > WRITTEN_OUT:
        return dense.exp(tamed)
    small = tamed / 2**_SQUARINGS
    series, _ = scan(lambda f, k: ((small + product(small, f)) / k, None), small / 5, jnp.arange(4.0, 0, -1))
    change, _ = scan(lambda f, _: (2 * f + product(f, f), None), series, None, length=_SQUARINGS)
    return eye + change
