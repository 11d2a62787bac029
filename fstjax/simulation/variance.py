"""Heston's part of a move, by Andersen's quadratic-exponential scheme."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..models.stochastic_volatility import StochasticVolatility
from ..numerics.elementary import once
from ..numerics.special import exprel
from . import quantiles
from .samplers import Move, Sampler
from .uniforms import Draw

_SWITCH = 1.5  # the variance over the squared mean, above which the next variance is 0 or exponential
_LEAST_XI = 1e-6


class QuadraticExponential(Sampler):
    """The next variance has the right mean and variance. Its integral is its mean, and a share of the surprise."""

    model: StochasticVolatility

    def __init__(self, model: StochasticVolatility, starts: Array, ends: Array) -> None:
        self.model, self.draws, self.tables = model, 2, jnp.where(ends > starts, ends - starts, 1.0)

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        return self.model.v0 * jnp.ones_like(draw(0)), 1.0

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        kappa, theta, rho, xi = self.model.kappa, self.model.theta, self.model.rho, self.model.xi.clip(_LEAST_XI)
        variance, years, uniform = hidden, tables, draw(1)
        kept, lasting = jnp.exp(-kappa * years), years * exprel(-kappa * years).real
        mean = variance * kept + theta * kappa * lasting
        spread = lasting * (variance * kept + theta * kappa * lasting / 2)
        ratio = xi**2 * spread / mean**2

        small = ratio.clip(max=_SWITCH)
        share, normal = small / (2 + jnp.sqrt(4 - 2 * small)), quantiles.normal(uniform)
        squared = mean * (2 * jnp.sqrt(share * (1 - share)) * normal + share * (normal**2 - 1))
        moving = 2 / (ratio.clip(_SWITCH) + 1)
        exponential = mean * (jnp.log(moving / (1 - uniform)).clip(0) / moving - 1)
        surprise = once(jnp.where(ratio <= _SWITCH, squared, exponential))

        expected, weight = theta * years + (variance - theta) * lasting, lasting / (1 + kept)
        integral = expected + weight * surprise
        # The variance's own noise, of which its value at the step's end shows all but the `hidden_share`.
        shown = (1 + kappa * weight) / xi * surprise
        hidden_share = (1 - (1 + kappa * weight) ** 2 * spread / expected).clip(0)
        free = jnp.sqrt(((1 - rho**2 * (1 - hidden_share)) * integral).clip(1e-30))
        return Move(
            (mean + surprise).clip(0), (rho * shown - integral / 2 + free * quantiles.normal(draw(0)))[None], 1.0
        )
