"""Special functions for exponents. Those with a removable singularity are safe to differentiate at it."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .elementary import complex_exp, complex_log, horner

_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 10


def _split(z: Array, radius: float) -> tuple[Array, Array, Array]:
    """Where z is small; and z with harmless values where it is not, and where it is."""
    small = z.real**2 + z.imag**2 < radius**2
    return small, jnp.where(small, z, 0), jnp.where(small, 1, z)


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    small, near, far = _split(z, 0.05)
    series = horner((1 / math.factorial(k) for k in range(9, 0, -1)), near)
    return jnp.where(small, series, (complex_exp(far) - 1) / far)


def logrel(z: Array) -> Array:
    """log(1 + z) / z."""
    small, near, far = _split(z, 0.02)
    series = horner((1 / k for k in range(9, 0, -1)), -near)
    return jnp.where(small, series, complex_log(1 + far) / far)


def gamma(x: Array) -> Array:
    """Γ(x) for x > 0, by Stirling's series further out.

    In JAX 0.12, `lax.lgamma` is a call out of the program, and some loops that hold one fail to compile on a CPU.
    """
    z = x + _SHIFT
    log = (z - 0.5) * jnp.log(z) - z + math.log(2 * math.pi) / 2 + horner(_STIRLING, z**-2) / z
    return jnp.exp(log - jnp.log(math.prod(x + k for k in range(_SHIFT))))
