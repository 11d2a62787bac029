"""A jump on a known date, as a factor that does nothing at any other time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from ...market import DATE_TOLERANCE, Market
from ...models.dated_jump import DatedJump
from ...numerics.matrices import Matrices
from .base import Carry, Frequencies, Operator, Process


class _OnDate(Operator):
    time: Array
    log_transform: Complex[Array, "..."]

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return jnp.zeros_like(self.log_transform)[None, None]

    def jumps(self, start: ArrayLike, end: ArrayLike) -> Array:
        due = self.time - DATE_TOLERANCE
        return jnp.where((due > start) & (due <= end), self.log_transform, 0)


class Dated(Process):
    model: DatedJump

    def __init__(self, model: DatedJump, market: Market, today: ArrayLike) -> None:
        self.model, self.carry, self.today = model, Carry(market.rate, market.dividend_yield, 1, 1), today

    @property
    def jump_times(self) -> Array:
        return self.model.time[None]

    @property
    def knots(self) -> Array:
        return self.jump_times

    def moment_margins(self) -> Array:
        return jnp.full((1, 2), jnp.inf)

    def operator(self, omega: Frequencies) -> Operator:
        return _OnDate(self.carry, omega, self.model.time, self.model.log_transform(omega[0]))
