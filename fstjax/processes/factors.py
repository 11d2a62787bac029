"""Independent factors. All but the first multiply each frequency by one number, as a variance does only from today."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..numerics import matrices
from ..numerics.matrices import Matrices
from .base import Frequencies, Operator, Process, Tails
from .variance_grid import VarianceGrid

if TYPE_CHECKING:
    from ..models.composite import Sum


class _Added(Operator):
    first: Operator
    others: Sequence[Operator]

    def _others(self, start: ArrayLike, end: ArrayLike) -> Array:
        return sum((other.driftless(start, end)[0, 0] for other in self.others), jnp.zeros(()))

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        first = self.first.driftless(start, end)
        return first + matrices.identity(first) * self._others(start, end)

    def jumps(self, start: ArrayLike, end: ArrayLike) -> Array | float:
        return sum((other.jumps(start, end) for other in self.others), 0.0)

    def scaled_step(self, start: ArrayLike, end: ArrayLike) -> tuple[Array, Matrices]:
        scale, step = self.first.scaled_step(start, end)
        return scale + self._others(start, end) + self.jumps(start, end), step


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
        return any(part.has_variance for part in self._all)

    def on_grid(self, maturity: Array, nodes: int, coarsening: ArrayLike) -> Process:
        if any(part.has_variance for part in self.others):
            hidden = [type(part.model).__name__ for part in self._all if part.has_variance or part.states > 1]
            raise ValueError(
                f"A Sum of {' and '.join(hidden)} supports only European options with no cash dividends. For other "
                "contracts, at most one of its models may have regimes or a variance."
            )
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
    def jump_times(self) -> Array:
        return jnp.concatenate([part.jump_times for part in self._all])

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
        return functools.reduce(operator.and_, (part.has_moments(powers, time) for part in self._all))

    def cut_off(self, time: Array) -> Array | float:
        return sum(part.cut_off(time) for part in self._all)

    def operator(self, omega: Frequencies) -> Operator:
        return _Added(self.carry, omega, self.first.operator(omega), [part.operator(omega) for part in self.others])
