"""Models with infinitely many small jumps."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, as_array, built_in, parameter
from ..numerics.elementary import complex_log
from ..numerics.special import exprel, gamma, logrel
from .base import LevyModel


@built_in
class VarianceGamma(LevyModel):
    """Brownian motion with a drift, run on a gamma clock whose mean rate is 1.

    Args:
        sigma: The volatility of that Brownian motion.
        theta: Its drift, per year of the clock. Below 0 it skews returns downward.
        nu: The variance of the clock after a year. It fattens both tails.
    """

    sigma: Numbers = parameter(lower=0, role="volatility")
    theta: Numbers = parameter()
    nu: Numbers = parameter(lower=0)

    def rules(self) -> Iterator[Rule]:
        finite_forward = self.nu * (self.theta + self.sigma**2 / 2) < 1
        yield Rule("theta", finite_forward, "< 1 / nu - sigma^2 / 2, or the forward is infinite")

    def _brownian_volatility(self) -> Array:
        return jnp.zeros(())  # sigma belongs to a subordinated motion

    def exponent(self, omega: Array) -> Array:
        brownian = 1j * omega * self.theta - 0.5 * (self.sigma * omega) ** 2
        return brownian * logrel(-self.nu * brownian)

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        root = jnp.sqrt(self.theta**2 + 2 * self.sigma**2 / self.nu)
        return -2 / (self.nu * (root - self.theta)), 2 / (self.nu * (root + self.theta))


@built_in
class NIG(LevyModel):
    """The normal inverse Gaussian process, which has only jumps.

    Args:
        alpha: How fast the tails decay: at the rate alpha + beta downward, and alpha - beta upward.
        beta: The skew. Below 0 it makes the lower tail the heavier.
        delta: The scale, per year.
    """

    alpha: Numbers = parameter(lower=0.5)
    beta: Numbers = parameter()
    delta: Numbers = parameter(lower=0)

    @classmethod
    def from_subordinator(cls, sigma: ArrayLike, mu: ArrayLike, kappa: ArrayLike) -> "NIG":
        """Brownian motion (`mu`, `sigma`) on an inverse Gaussian clock of variance rate `kappa`, as in the paper."""
        clocked = VarianceGamma(sigma, mu, kappa)  # the same three numbers, with the same signs required
        variance = clocked.sigma**2
        beta = as_array(mu) / variance
        return cls(jnp.sqrt(beta**2 + 1 / (variance * clocked.nu)), beta, jnp.sqrt(variance / clocked.nu))

    def rules(self) -> Iterator[Rule]:
        yield Rule("beta", (self.beta > -self.alpha) & (self.beta < self.alpha - 1), "> -alpha and < alpha - 1")

    def exponent(self, omega: Array) -> Array:
        p = 1j * omega
        roots = jnp.sqrt(self.alpha**2 - self.beta**2) + jnp.sqrt(self.alpha**2 - (self.beta + p) ** 2)
        return self.delta * p * (2 * self.beta + p) / roots

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -self.alpha - self.beta, self.alpha - self.beta


@built_in
class CGMY(LevyModel):
    """The tempered stable process. Jumps of size y in the log-price arrive at the rate C exp(-G |y|) / |y|^(1 + Y).

    Args:
        C: The overall rate of jumps.
        G: How fast downward jumps become rarer with their size.
        M: The same for upward jumps, in the place of G.
        Y: How much of the activity is in small jumps, below 2.
        sigma: The volatility of an added Brownian part.
    """

    C: Numbers = parameter(lower=0)
    G: Numbers = parameter(lower=0)
    M: Numbers = parameter(lower=1)
    Y: Numbers = parameter(upper=2)
    sigma: Numbers = parameter(lower=0, closed=True, role="volatility", default=0.0)

    def exponent(self, omega: Array) -> Array:
        p = 1j * omega
        jumps = self._tail(self.M, -p / self.M) + self._tail(self.G, p / self.G)
        return self.C * gamma(2 - self.Y) * jumps + 0.5 * (self.sigma * p) ** 2

    def _tail(self, rate: Array, z: Array) -> Array:
        """rate^Y ((1 + z)^Y - 1 - Y z) / (Y (Y - 1)), with whichever pole is nearer divided out."""
        log = complex_log(1 + z)
        low = self.Y < 0.5
        ratio = log * exprel(jnp.where(low, self.Y, self.Y - 1) * log)
        return rate**self.Y * (jnp.where(low, 1, 1 + z) * ratio - z) / jnp.where(low, self.Y - 1, self.Y)

    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        return -self.G, self.M
