"""Polynomials on [0, 1], held by their values at Chebyshev's points. Both ends are points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .._jax.control import scan

_FILTER_ORDER = 12  # a lower one blurs an exercise boundary, and a higher one lets far points in


def points(count: int) -> Float[np.ndarray, " count"]:
    return (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2


def _coefficients(count: int) -> Float[np.ndarray, "degrees count"]:
    return np.linalg.inv(chebyshev.chebvander(2 * points(count) - 1, count - 1))


def derivative(count: int) -> Float[np.ndarray, "count count"]:
    """From the values to the slopes, both at the points. A constant's slope is 0 to the last digit."""
    slopes = chebyshev.chebvander(2 * points(count) - 1, count - 2) @ chebyshev.chebder(_coefficients(count), scl=2)
    return slopes - np.diag(slopes.sum(1))


def fixed_weights(count: int, at: np.ndarray) -> Float[np.ndarray, "... count"]:
    """Those of the values, in the polynomial `at` some places."""
    return chebyshev.chebvander(2 * at - 1, count - 1) @ _coefficients(count)


def weights(count: int, at: Array, filtered: bool = False) -> Float[Array, "... count"]:
    """Likewise at places that are traced. The recurrence has derivatives at the ends, where arccos has none.

    Weights alternate in sign and fall slowly with distance. Once `filtered` of the highest degrees, they fall fast.
    """

    def higher(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * (2 * at - 1) * pair[1] - pair[0]), pair[0]

    _, basis = scan(higher, (jnp.ones_like(at), 2 * at - 1), None, length=count)
    kept = 1 - filtered * points(count)[:, None] ** (_FILTER_ORDER // 2)
    return jnp.tensordot(basis, kept * _coefficients(count), (0, 0))
