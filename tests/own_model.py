"""A model as a user would write it."""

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
