"""Derivatives along paths that see a step move.

A path's payment is flat on either side of a step, so plain autodiff would miss the paths that cross it. Here values are
left exact, and a step's derivative is a narrow kernel, whose width is a share of the gap's spread over the batch.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._jax.control import frozen
from .._jax.promotion import standard_promotion
from ..contracts.moment import Moment


def kernel_width(paths: int) -> float:
    """As a share of one step's move. The kernel is of fourth order, so its bias falls as fast as the noise does."""
    return 0.25 * (paths / 2**17) ** (-1 / 9)


@jax.custom_jvp
def _step(gap: Array, share: Array) -> Array:
    return jnp.where(gap > 0, 1.0, 0.0)


@_step.defjvp
@standard_promotion()
def _step_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    gap, share = primals
    known = frozen(gap)
    width = (
        frozen(share) * math.sqrt(math.pi / 2) * jnp.abs(known - known.mean(-1, keepdims=True)).mean(-1, keepdims=True)
    )
    real = width > 1e-12 * jnp.abs(known).mean(-1, keepdims=True)
    width = jnp.where(real, width, 1.0)
    square = (gap / width) ** 2
    kernel = (3 - square) / 2 * jnp.exp(-square / 2) / (width * math.sqrt(2 * math.pi))
    return _step(gap, share), jnp.where(real, kernel, 0.0) * tangents[0]


@jax.custom_jvp
def _ramp(gap: Array, share: Array) -> Array:
    return jnp.where(gap > 0, gap, 0.0)


@_ramp.defjvp
@standard_promotion()
def _ramp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The first derivative is exact, and only the second needs the kernel."""
    return _ramp(*primals), _step(*primals) * tangents[0]


@dataclasses.dataclass(frozen=True)
class SmoothedMoment(Moment):
    share: ArrayLike = 0.0
    """The kernel's width, over the spread of a gap."""

    def _gap(self, gap: ArrayLike) -> tuple[Array, Array]:
        return jnp.ones(self.spots.shape[-1]) * gap, jnp.asarray(self.share, float)

    def where(self, gap: ArrayLike, positive: ArrayLike, otherwise: ArrayLike) -> Array:
        exact, step = super().where(gap, positive, otherwise), _step(*self._gap(gap))
        jump = jnp.subtract(positive, otherwise)
        return exact + (step - frozen(step)) * jnp.where(jnp.isfinite(jump), jump, 0.0)

    def step(self, gap: ArrayLike) -> Array:
        super().where(gap, 1.0, 0.0)  # which refuses a comparison
        return _step(*self._gap(gap))

    def maximum(self, first: ArrayLike, second: ArrayLike) -> Array:
        return _ramp(*self._gap(jnp.subtract(second, first))) + first

    def minimum(self, first: ArrayLike, second: ArrayLike) -> Array:
        return jnp.asarray(first) - _ramp(*self._gap(jnp.subtract(first, second)))
