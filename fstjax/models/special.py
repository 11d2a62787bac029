"""Complex functions with removable singularities, safe to differentiate at them."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ..elementary import complex_exp, complex_log


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    small = jnp.abs(z) < 0.05
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = sum(near**k / math.factorial(k + 1) for k in range(9))
    return jnp.where(small, series, (complex_exp(far) - 1) / far)


def logrel(z: Array) -> Array:
    """log(1 + z) / z."""
    small = jnp.abs(z) < 0.02
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = sum((-near) ** k / (k + 1) for k in range(9))
    return jnp.where(small, series, complex_log(1 + far) / far)
