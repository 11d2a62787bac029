"""Heston and Bates."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter
from ..market import Market
from ..numerics.special import exprel, logrel
from ..processes import Process
from ..processes.variance import Variance
from .base import Model
from .jump_diffusion import normal_jumps


class StochasticVolatility(Model):
    """Variance starts at `v0` and reverts to `theta` at speed `kappa`, with volatility `xi` and correlation `rho`."""

    v0: Numbers = parameter(lower=0, closed=True)
    kappa: Numbers = parameter(lower=0)
    theta: Numbers = parameter(lower=0)
    xi: Numbers = parameter(lower=0, closed=True)
    rho: Numbers = parameter(-1, 1, closed=True)

    def log_transform(self, omega: Array, time: Array) -> Array:
        """log E[exp(i omega X)] of the log-price over its forward.

        This is the branch that never winds around zero, arranged so that xi is never a divisor.
        """
        p = 1j * omega
        source = p * (p - 1)
        speed = self.kappa - self.rho * self.xi * p
        root = jnp.sqrt(speed**2 - self.xi**2 * source)
        limit = source / jnp.where(speed + root == 0, 1, speed + root)
        elapsed = time * exprel(-root * time)
        z = 0.5 * self.xi**2 * limit * elapsed
        from_mean = self.kappa * self.theta * limit * (time - elapsed * logrel(z))
        return from_mean + 0.5 * self.v0 * source * elapsed / (1 + z) + time * self._jumps(omega)

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return Variance(self, market, today)

    @property
    def _has_own_transform(self) -> bool:
        return type(self).log_transform is not StochasticVolatility.log_transform

    def _jumps(self, omega: Array) -> Array:
        """The exponent of any jumps for a year, less their drift."""
        return jnp.zeros_like(omega)

    def has_moment(self, p: Array, time: Array) -> Array:
        """Whether E[exp(p X)] is still finite at `time`, for real p outside [0, 1]."""
        speed = self.kappa - self.rho * self.xi * p
        discriminant = speed**2 - self.xi**2 * p * (p - 1)
        root = jnp.sqrt(jnp.abs(discriminant))
        angle = jnp.where(discriminant < 0, jnp.arctan2(root, -speed), jnp.arctanh(root / -speed))
        return ((discriminant >= 0) & (speed > 0)) | (root * time < 2 * angle)


@built_in
class Heston(StochasticVolatility):
    """Heston's model, in which the variance is a square-root process. Feller's condition need not hold.

    Args:
        v0: Today's variance, such as 0.04 for a volatility of 20%.
        kappa: The speed at which the variance reverts, per year.
        theta: The variance that it reverts to.
        xi: The volatility of the variance.
        rho: The correlation of the variance with the spot.
    """


@built_in
class Bates(StochasticVolatility):
    """Heston's model with Merton's jumps.

    Args:
        v0, kappa, theta, xi, rho: As for `Heston`.
        intensity, jump_mean, jump_std: As for `Merton`.
    """

    intensity: Numbers = parameter(lower=0, closed=True)
    jump_mean: Numbers = parameter()
    jump_std: Numbers = parameter(lower=0, closed=True)

    def _jumps(self, omega: Array) -> Array:
        law = (self.intensity, self.jump_mean, self.jump_std)
        return normal_jumps(omega, *law) - 1j * omega * normal_jumps(jnp.asarray(-1j), *law)
