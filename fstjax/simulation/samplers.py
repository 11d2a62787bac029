"""How a process moves from one time to the next, on a batch of paths."""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen, in_turn
from ..engine.processes import Process
from ..numerics.elementary import complex_exp
from . import quantiles
from .uniforms import Draw

_FEW_STEPS = 32


class Move(NamedTuple):
    hidden: Any
    """The hidden state after the step, in arrays whose last axis runs over the paths."""
    logs: Float[Array, "assets paths"]
    """The change in each log-spot."""
    weight: ArrayLike
    """The step's discount, times a 1 that has the derivatives of the likelihood of any discrete choice."""


class Sampler(abc.ABC):
    """It is made for one process and one list of steps, and then serves every batch of paths."""

    draws: int
    """How many uniform numbers a step takes for each path. The start may take as many."""
    tables: Any
    """What each step needs, in arrays whose first axis runs over the steps."""

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        """Today's hidden state, and a weight."""
        return (), 1.0

    @abc.abstractmethod
    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        """One step, with its own entries of the tables."""


def table_points(has_jumps: bool, steps: int) -> int:
    """Under jumps a short step has a sharp peak, and the blur of many steps adds up."""
    return 2**12 if not has_jumps else 2**14 if steps <= _FEW_STEPS else 2**16


class Tabulated(Sampler):
    """Exact steps of one asset. The regime at a step's end is drawn first, and then the move, given both regimes."""

    def __init__(self, process: Process, starts: Array, ends: Array) -> None:
        self.initial, self.states = process.initial, process.states
        self.draws = 1 + (self.states > 1)
        powers = quantiles.tail_powers(process.moment_margins()[0])
        tails = frozen(process).operator(-1j * powers[None])

        def log_moments(span: tuple[Array, Array]) -> Array:
            scale, step = tails.scaled_step(*span)
            return scale.real + jnp.log(jnp.abs(step.sum(1)).max(0).clip(1e-12))

        extent = quantiles.extent(powers, in_turn(log_moments, frozen((starts, ends))))
        points = table_points(process.has_jumps or self.states > 1, len(starts) if self.states == 1 else 1)
        operator = process.operator(quantiles.frequencies(extent, points)[None])

        def tables(span: tuple[Array, Array]) -> tuple[Array, Array]:
            scale, step = operator.scaled_step(*span)
            across = (complex_exp(scale) * step).reshape(self.states**2, -1)
            values = across[:, :1].real
            transforms = jnp.where(values > 1e-13, across / jnp.where(values > 1e-13, values, 1.0), 1.0)
            return values.reshape(self.states, -1), jax.vmap(quantiles.tabulated, (0, None))(transforms, extent)

        self.tables = in_turn(jax.checkpoint(tables), (starts, ends))

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        return ((), 1.0) if self.states == 1 else quantiles.chosen(self.initial[None], draw(0))

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        values, table = tables
        if self.states == 1:
            return Move((), quantiles.drawn(table, draw(0))[None], values[0, 0])
        discounts = values.sum(1)
        later, weight = quantiles.chosen((values / discounts[:, None])[hidden], draw(1))
        logs = quantiles.drawn(table, draw(0), hidden * self.states + later)
        return Move(later, logs[None], weight * discounts[hidden])


class Independent(Sampler):
    """Factors whose moves add."""

    def __init__(self, *parts: Sampler) -> None:
        self.parts, self.tables = parts, [part.tables for part in parts]
        *self.firsts, self.draws = np.cumsum([0, *(part.draws for part in parts)]).tolist()

    def _draws(self, draw: Draw) -> list[Draw]:
        return [lambda k, first=first: draw(first + k) for first in self.firsts]  # type: ignore[misc]

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        hidden, weights = zip(*map(lambda part, own: part.start(own), self.parts, self._draws(draw)), strict=True)
        return hidden, math.prod(weights)

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        terms = zip(self.parts, hidden, tables, self._draws(draw), strict=True)
        hidden, logs, weights = zip(*(part.step(*own) for part, *own in terms), strict=True)
        return Move(hidden, sum(logs), math.prod(weights))
