"""Stochastic variance, by its closed-form transform from today's variance."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...market import Market
from ...models.stochastic_volatility import StochasticVolatility
from ...numerics.matrices import Matrices
from .base import Carry, Frequencies, Operator, Process, Tails
from .chain import Yearly
from .variance_axis import VarianceAxis
from .variance_grid import VarianceGrid


class _FromToday(Operator):
    model: StochasticVolatility

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return self.model.log_transform(self.omega[0], jnp.asarray(end) - start)[None, None]


class _Jumps(Process):
    """All of the model that does not depend on the variance."""

    model: StochasticVolatility

    def operator(self, omega: Frequencies) -> Operator:
        return Yearly(self.carry, omega, self.model._jumps(omega[0])[None, None])

    def moment_margins(self) -> Array:
        return jnp.full((1, 2), jnp.inf)


class Variance(_Jumps):
    def __init__(self, model: StochasticVolatility, market: Market, today: ArrayLike) -> None:
        self.model, self.carry, self.today = model, Carry(market.rate, market.dividend_yield, 1, 1), today

    @property
    def has_variance(self) -> bool:
        return True

    def on_grid(self, maturity: Array, nodes: int, coarsening: ArrayLike) -> Process:
        if type(self.model).log_transform is not StochasticVolatility.log_transform:
            raise ValueError(
                f"{type(self.model).__name__} has a log_transform of its own, which supports only European options "
                "with no cash dividends. For other contracts, add the jumps to Heston as Sum([heston, levy_model])."
            )
        axis = VarianceAxis.covering(self.model, maturity - self.today, nodes, coarsening)
        return VarianceGrid(self.model, self.carry, self.today, axis, _Jumps(self.model, self.carry, self.today))

    def operator(self, omega: Frequencies) -> Operator:
        return _FromToday(self.carry, omega, self.model)

    def has_moments(self, powers: Tails, time: Array) -> Array:
        return self.model.has_moment(powers, time - self.today)
