"""The complex exponential and logarithm, as polynomials that XLA can vectorise.

XLA's CPU code calls the C library for each sine, cosine and arctangent, one number at a time, which is most of the
cost of a European price. These agree with `jnp.exp` and `jnp.log` to a few roundings, and are 5 to 10 times as fast.
"""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(10, -1, -1)]


def horner(coefficients: Iterable[ArrayLike], x: Array) -> Array:
    """A polynomial, highest power first."""
    return jnp.asarray(functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients))


@jax.custom_jvp
@jax.jit
def complex_exp(z: Array) -> Array:
    turns = z.imag / (2 * math.pi)
    half = math.pi * (turns - jnp.round(turns))
    sine, cosine, size = half * horner(_SINE, half * half), horner(_COSINE, half * half), jnp.exp(z.real)
    return lax.complex(size * (cosine - sine) * (cosine + sine), size * 2 * sine * cosine)


@jax.custom_jvp
@jax.jit
def complex_log(z: Array) -> Array:
    """For 1e-150 < |z| < 1e150."""
    x, y = jnp.abs(z.real), z.imag
    square = x * x + y * y
    # Each line halves the angle of (x, y), which leaves at most pi / 16 for the series.
    x += jnp.sqrt(square)
    x += jnp.sqrt(x * x + y * y)
    tangent = y / (x + jnp.sqrt(x * x + y * y))
    angle = 8 * tangent * horner(_ARCTANGENT, tangent * tangent)
    return lax.complex(jnp.log(square) / 2, jnp.where(z.real < 0, jnp.copysign(math.pi, y) - angle, angle))


complex_exp.defjvps(lambda tangent, value, _: tangent * value)
complex_log.defjvps(lambda tangent, _, z: tangent / z)
