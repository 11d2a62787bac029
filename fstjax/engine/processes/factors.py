"""Independent factors. All but the first have no hidden state, so they multiply each frequency by one number."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.composite import Sum
from ...numerics import matrices
from ...numerics.matrices import Matrices
from .base import Frequencies, Operator, Process, Tails
from .variance_grid import VarianceGrid


class _Added(Operator):
    first: Operator
    others: Sequence[Operator]

    def _others(self, start: ArrayLike, end: ArrayLike) -> Array:
        return sum((other.driftless(start, end)[0, 0] for other in self.others), jnp.zeros(()))

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        first = self.first.driftless(start, end)
        return first + matrices.identity(first) * self._others(start, end)

    def scaled_step(self, start: ArrayLike, end: ArrayLike) -> tuple[Array, Matrices]:
        scale, step = self.first.scaled_step(start, end)
        return scale + self._others(start, end), step


class Factors(Process):
    model: Sum
    first: Process
    others: Sequence[Process]

    def __init__(self, model: Sum, first: Process, others: Sequence[Process]) -> None:
        self.model, self.carry, self.today, self.first, self.others = model, first.carry, first.today, first, others

    @property
    def _all(self) -> list[Process]:
        return [self.first, *self.others]

    @property
    def has_variance(self) -> bool:
        return self.first.has_variance

    def on_grid(self, maturity: Array, nodes: int, coarsening: ArrayLike) -> Process:
        if not isinstance(grid := self.first.on_grid(maturity, nodes, coarsening), VarianceGrid):
            return self
        return dataclasses.replace(grid, rest=Factors(self.model, grid.rest, self.others))

    @property
    def initial(self) -> Array:
        return self.first.initial

    @property
    def knots(self) -> Array:
        return jnp.concatenate([part.knots for part in self._all])

    @property
    def commutes(self) -> bool:
        return self.first.commutes

    @property
    def smooth(self) -> bool:
        """One smooth factor may be too small to count."""
        return all(part.smooth for part in self._all)

    def moment_margins(self) -> Array:
        return functools.reduce(jnp.minimum, (part.moment_margins() for part in self._all))

    def has_moments(self, powers: Tails, time: Array) -> Array | bool:
        return self.first.has_moments(powers, time)

    def operator(self, omega: Frequencies) -> Operator:
        return _Added(self.carry, omega, self.first.operator(omega), [part.operator(omega) for part in self.others])
