"""Steps and kinks that fall between nodes.

Sampling a step at the nodes misplaces it by up to half a cell. Prices then converge slowly and erratically, and
autodiff misses the step's movement, which makes second derivatives plainly wrong. Here a step is spread over a few
cells by a kernel whose low moments vanish. Summed against any smooth function, it gives the integral over the true
region to high order, as the Euler-Maclaurin terms would, and it moves smoothly with the parameters.
"""

import os

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Polynomial

_RADIUS, _CONTACT, _MOMENTS = eval(os.environ.get("KINK", "3.0, 4, 2"))


def _step_coefficients() -> np.ndarray:
    """The integral of (1 - u^2)^contact times the even polynomial that cancels the low moments, over u."""
    u = Polynomial([0, 1])
    shapes = [(1 - u**2) ** _CONTACT * u ** (2 * k) for k in range(_MOMENTS)]
    moments = [[(shape * u ** (2 * k)).integ(lbnd=-1)(1) for shape in shapes] for k in range(_MOMENTS)]
    weights = np.linalg.solve(moments, np.eye(_MOMENTS)[0])
    return sum((w * shape for w, shape in zip(weights, shapes, strict=True)), 0 * u).integ().coef[1::2]


_COEFFICIENTS = _step_coefficients()


def cells(level: Array, axes: int) -> Array:
    """The signed distance, in cells, to where a smooth `level` is zero. Its last `axes` axes are the lattice's."""
    square = 1e-60 + 1e-12 * level**2
    for axis in range(-axes, 0):
        moved = jnp.moveaxis(level, axis, -1)
        padded = jnp.concatenate([moved[..., :1], moved, moved[..., -1:]], axis=-1)
        square += jnp.moveaxis(padded[..., 2:] - padded[..., :-2], -1, axis) ** 2 / 4
    return level / jnp.sqrt(square)


def step(distance: Array) -> Array:
    """The indicator of `distance` > 0, for a distance in cells."""
    u = jnp.clip(distance / _RADIUS, -1, 1)
    odd = jnp.zeros(())
    for coefficient in _COEFFICIENTS[::-1]:
        odd = odd * u**2 + coefficient
    return jnp.where(jnp.abs(u) < 1, 0.5 + u * odd, distance > 0)


def ramp(level: Array, axes: int) -> Array:
    """max(level, 0)."""
    return level * step(cells(level, axes))
