"""A share that is hit by insured losses."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter
from .base import LevyModel


@built_in
class Catastrophe(LevyModel):
    """An insurer's share: a diffusion that falls with each insured loss. Losses have a gamma distribution.

    Args:
        sigma: The volatility of the Brownian part, such as 0.2 for 20% a year.
        intensity: The mean number of losses in a year.
        impact: A loss l multiplies the share by exp(-impact l).
        loss_mean: The mean size of a loss.
        loss_std: Its standard deviation.
    """

    sigma: Numbers = parameter(lower=0, role="volatility")
    intensity: Numbers = parameter(lower=0, closed=True)
    impact: Numbers = parameter(lower=0, closed=True)
    loss_mean: Numbers = parameter(lower=0)
    loss_std: Numbers = parameter(lower=0)
    smooth: ClassVar[bool] = True

    def _loss_transform(self, s: Array) -> Array:
        """E[exp(-s l)]."""
        shape = (self.loss_mean / self.loss_std) ** 2
        return jnp.exp(-shape * jnp.log(1 + s * self.loss_mean / shape))

    def exponent(self, omega: Array) -> Array:
        return -0.5 * (self.sigma * omega) ** 2 + self.intensity * (self._loss_transform(1j * omega * self.impact) - 1)

    def loss_exponent(self, omega: Array, s: Array) -> Array:
        """What E[exp(i omega X - s L)] adds to `exponent`, where L is the total of the losses."""
        shock = 1j * omega * self.impact
        return self.intensity * (self._loss_transform(shock + s) - self._loss_transform(shock))

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -self.loss_mean / (self.impact * self.loss_std**2), math.inf
