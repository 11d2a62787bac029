"""The complex exponential and logarithm, as polynomials that XLA can vectorise.

XLA's CPU code calls the C library for each sine, cosine and arctangent, one number at a time, which is most of the
cost of a European price. These agree with `jnp.exp` and `jnp.log` to a few roundings, and are 5 to 10 times as fast.
They are also a hundred operations to compile, so short arrays are left to the library. So are other back ends.
"""

import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._jax.control import scan

_SHORT = 40
_SAMPLES = 512
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(10, -1, -1)]


def horner(coefficients: Iterable[ArrayLike], x: Array) -> Array:
    """A polynomial, highest power first."""
    return jnp.asarray(functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients))


def derivative(function: Callable[[Array], Array], order: int, x: Array) -> Array:
    """That of an elementwise function, of any `order`, in forward mode."""
    lower = functools.partial(derivative, function, order - 1)
    return jax.jvp(lower, (x,), (jnp.ones_like(x),))[1] if order else function(x)


def inverse(rising: Callable[[Array], Array], levels: Array) -> Array:
    """Where between 0 and 1 an elementwise function reaches each level. Newton's steps carry two derivatives."""
    samples = lax.cummax(lax.stop_gradient(rising(jnp.linspace(0, 1, _SAMPLES + 1))))
    cell = (jnp.searchsorted(samples, lax.stop_gradient(levels)) - 1).clip(0, _SAMPLES - 1)
    chord = (samples[cell + 1] - samples[cell]).clip(1e-300)
    first = (cell + ((lax.stop_gradient(levels) - samples[cell]) / chord).clip(0, 1)) / _SAMPLES

    def newton(place: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(rising, (place,), (jnp.ones_like(place),))
        steep = (slope > _SAMPLES * chord / 4) & (jnp.abs(value - levels) < chord) & (chord > 1e-100)
        return place - jnp.where(steep, value - levels, 0.0) / jnp.where(steep, slope, 1.0), None

    place = scan(newton, first, None, length=2)[0]
    return jnp.where(jnp.abs(place - first) * _SAMPLES < 1, place, first)


def once(x: Array) -> Array:
    """`x`, computed in one place. XLA copies cheap arithmetic into every kernel that reads it, but never a division."""
    return x / lax.optimization_barrier(jnp.ones((), x.dtype))


def clip_value(value: Array, lower: ArrayLike, upper: ArrayLike = jnp.inf) -> Array:
    """Remove rounding noise that strays past a bound, and leave the derivatives as they are."""
    return lax.stop_gradient(jnp.clip(value, lower, upper)) + (value - lax.stop_gradient(value))


def complex_exp(z: Array) -> Array:
    return jnp.exp(once(z)) if jnp.size(z) < _SHORT else polynomial_exp(z)


def complex_log(z: Array) -> Array:
    """For 1e-150 < |z| < 1e150."""
    return jnp.log(once(z)) if jnp.size(z) < _SHORT else _polynomial_log(z)


@jax.custom_jvp
@jax.jit
def polynomial_exp(z: Array) -> Array:
    """`complex_exp` at any size: for a short array that `vmap` will lengthen."""
    return lax.platform_dependent(z, cpu=_exp_on_cpu, default=jnp.exp)


def _exp_on_cpu(z: Array) -> Array:
    turns = z.imag / (2 * math.pi)
    half = math.pi * (turns - jnp.round(turns))
    sine, cosine, size = half * horner(_SINE, half * half), horner(_COSINE, half * half), jnp.exp(z.real)
    return lax.complex(size * (cosine - sine) * (cosine + sine), size * 2 * sine * cosine)


@jax.custom_jvp
@jax.jit
def _polynomial_log(z: Array) -> Array:
    return lax.platform_dependent(z, cpu=_log_on_cpu, default=jnp.log)


def _log_on_cpu(z: Array) -> Array:
    x, y = jnp.abs(z.real), z.imag
    square = x * x + y * y
    # Each line halves the angle of (x, y), which leaves at most pi / 16 for the series.
    x += jnp.sqrt(square)
    x += jnp.sqrt(x * x + y * y)
    tangent = y / (x + jnp.sqrt(x * x + y * y))
    angle = 8 * tangent * horner(_ARCTANGENT, tangent * tangent)
    return lax.complex(jnp.log(square) / 2, jnp.where(z.real < 0, jnp.copysign(math.pi, y) - angle, angle))


polynomial_exp.defjvps(lambda tangent, value, _: tangent * value)
_polynomial_log.defjvps(lambda tangent, _, z: tangent / z)
