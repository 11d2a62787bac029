"""Brownian motion, alone or with finitely many jumps."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter, require_list
from ..numerics.elementary import complex_exp
from .base import LevyModel


def normal_jumps(omega: Array, intensity: Array, mean: Array, std: Array) -> Array:
    """The exponent of a compound Poisson process with normal jumps."""
    return intensity * (complex_exp(1j * omega * mean - 0.5 * (std * omega) ** 2) - 1)


@built_in
class BlackScholes(LevyModel):
    """Geometric Brownian motion.

    Args:
        sigma: The volatility, such as 0.2 for 20% a year.
    """

    sigma: Numbers = parameter(lower=0, role="volatility")
    smooth: ClassVar[bool] = True

    def _has_jumps(self) -> bool:
        return False

    def exponent(self, omega: Array) -> Array:
        return -0.5 * (self.sigma * omega) ** 2

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -math.inf, math.inf


@built_in
class Merton(LevyModel):
    """A diffusion with jumps that are normal in the log-price.

    Args:
        sigma: The volatility of the Brownian part, such as 0.2 for 20% a year.
        intensity: The mean number of jumps in a year.
        jump_mean: The mean of a jump in the log-price.
        jump_std: Its standard deviation.
    """

    sigma: Numbers = parameter(lower=0, role="volatility")
    intensity: Numbers = parameter(lower=0, closed=True)
    jump_mean: Numbers = parameter()
    jump_std: Numbers = parameter(lower=0, closed=True)
    smooth: ClassVar[bool] = True

    def exponent(self, omega: Array) -> Array:
        return -0.5 * (self.sigma * omega) ** 2 + normal_jumps(omega, self.intensity, self.jump_mean, self.jump_std)

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -math.inf, math.inf


@built_in
class JumpMixture(LevyModel):
    """A diffusion with any number of kinds of Merton's jumps. The three lists have an entry for each kind.

    Fitted ones have next to no diffusion, so it is not `smooth`.

    Args:
        sigma: The volatility of the Brownian part, such as 0.2 for 20% a year.
        intensities: The mean numbers of jumps in a year.
        jump_means: The means of the jumps in the log-price.
        jump_stds: Their standard deviations.
    """

    sigma: Numbers = parameter(lower=0, closed=True, role="volatility")
    intensities: Numbers = parameter(lower=0, closed=True)
    jump_means: Numbers = parameter()
    jump_stds: Numbers = parameter(lower=0, closed=True)
    _lists: ClassVar[tuple[str, ...]] = ("intensities", "jump_means", "jump_stds")

    def check_structure(self) -> None:
        for name in self._lists:
            require_list(self, name, fewest=0)
            if (size := getattr(self, name).size) != self.intensities.size:
                raise ValueError(
                    f"JumpMixture.{name} must be as long as intensities ({self.intensities.size}), got {size}."
                )

    def exponent(self, omega: Array) -> Array:
        laws = (getattr(self, name).reshape(-1, *(1,) * jnp.ndim(omega)) for name in self._lists)
        return -0.5 * (self.sigma * omega) ** 2 + normal_jumps(omega, *laws).sum(0)

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -math.inf, math.inf


@built_in
class Kou(LevyModel):
    """A diffusion with jumps that are exponential in the log-price, up and down.

    Args:
        sigma, intensity: As for `Merton`.
        p_up: The chance that a jump is upward.
        eta_up, eta_down: One over the mean size of an upward jump, and of a downward one.
    """

    sigma: Numbers = parameter(lower=0, role="volatility")
    intensity: Numbers = parameter(lower=0, closed=True)
    p_up: Numbers = parameter(0, 1, closed=True)
    eta_up: Numbers = parameter(lower=1)
    eta_down: Numbers = parameter(lower=0)
    smooth: ClassVar[bool] = True

    def exponent(self, omega: Array) -> Array:
        p = 1j * omega
        up, down = self.eta_up - p, self.eta_down + p
        jumps = p * (self.p_up * down - (1 - self.p_up) * up) / (up * down)
        return 0.5 * (self.sigma * p) ** 2 + self.intensity * jumps

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -self.eta_down, self.eta_up
