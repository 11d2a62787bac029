"""A model as a user would write it."""

import equinox as eqx
import jax
import jax.numpy as jnp

import fstjax as fst


class TwoSidedJumps(fst.LevyModel):
    """A user's own model, with plain fields: a diffusion with jumps of one size, up or down."""

    sigma: float
    size: float

    def exponent(self, omega):
        return -0.5 * (self.sigma * omega) ** 2 + 2 * (jnp.cos(self.size * omega) - 1)

    def strip(self):
        return -jnp.inf, jnp.inf


class FragileHeston(fst.TransformModel):
    """Heston's transform with a drift, and an error that takes over at the frequency `limit`, as a solver's does."""

    v0: jax.Array = fst.parameter(lower=0)
    kappa: jax.Array = fst.parameter(lower=0)
    theta: jax.Array = fst.parameter(lower=0)
    xi: jax.Array = fst.parameter(lower=0)
    rho: jax.Array = fst.parameter(-1, 1)
    limit: jax.Array = fst.parameter(lower=0)

    def log_transform(self, omega, time):
        exact = fst.Heston(self.v0, self.kappa, self.theta, self.xi, self.rho).log_transform(omega, time)
        return exact + 0.3j * omega * time + self.v0 * jnp.expm1((omega.real / self.limit) ** 30)


class Neural(fst.LevyModel):
    """A diffusion with jumps of fixed sizes, whose intensities a network gives."""

    sigma: float
    net: eqx.nn.MLP

    def __init__(self, key, width=4, activation=jax.nn.tanh):
        self.sigma, self.net = 0.15, eqx.nn.MLP("scalar", "scalar", width, 1, activation, key=key)

    def exponent(self, omega):
        sizes = jnp.linspace(-0.4, 0.2, 6)
        jumps = jnp.expm1(1j * omega[..., None] * sizes - (0.06 * omega[..., None]) ** 2 / 2)
        return -0.5 * (self.sigma * omega) ** 2 + jumps @ jnp.exp(jax.vmap(self.net)(5 * sizes) - 2)

    def strip(self):
        return -jnp.inf, jnp.inf
