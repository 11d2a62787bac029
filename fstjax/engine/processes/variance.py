"""Stochastic variance, by its closed-form transform from today's variance."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...market import Market
from ...models.stochastic_volatility import StochasticVolatility
from ...numerics.matrices import Matrices
from .base import Carry, Frequencies, Operator, Process, Tails


class _FromToday(Operator):
    model: StochasticVolatility

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return self.model.log_transform(self.omega[0], jnp.asarray(end) - start)[None, None]


class Variance(Process):
    model: StochasticVolatility

    def __init__(self, model: StochasticVolatility, market: Market, today: ArrayLike) -> None:
        self.model, self.carry, self.today = model, Carry(market.rate, market.dividend_yield, 1, 1), today

    @property
    def steps_in_time(self) -> bool:
        return False

    def operator(self, omega: Frequencies) -> Operator:
        return _FromToday(self.carry, omega, self.model)

    def room(self) -> Array:
        return jnp.full((1, 2), jnp.inf)

    def has_moments(self, powers: Tails, time: Array) -> Array:
        return self.model.has_moment(powers, time - self.today)
