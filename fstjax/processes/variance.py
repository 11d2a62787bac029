"""Stochastic variance, by its closed-form transform from today's variance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..numerics.matrices import Matrices
from .base import Frequencies, Operator, Process, Tails
from .chain import Yearly
from .variance_axis import VarianceAxis
from .variance_grid import VarianceGrid

if TYPE_CHECKING:
    from ..models.stochastic_volatility import StochasticVolatility


class _FromToday(Operator):
    model: StochasticVolatility

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return self.model.log_transform(self.omega[0], jnp.asarray(end) - start)[None, None]


class _Jumps(Process):
    """All of the model that does not depend on the variance."""

    model: StochasticVolatility

    def operator(self, omega: Frequencies) -> Operator:
        return Yearly(self.carry, omega, self.model._jumps(omega[0])[None, None])

    @property
    def smooth(self) -> bool:
        return True


class Variance(_Jumps):
    @property
    def has_variance(self) -> bool:
        return True

    def on_grid(self, maturity: Array, nodes: int, coarsening: ArrayLike) -> Process:
        if self.model._has_own_transform:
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
