"""How a process moves from one time to the next, on a batch of paths."""

import abc
import functools
import itertools
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen, in_turn
from ..numerics.elementary import complex_exp
from ..processes import Process
from . import quantiles
from .uniforms import Draw

_FEW_STEPS = 32
_POINTS_BY_REGIME = 2**14  # each pair of regimes has a table


class Move(NamedTuple):
    hidden: Any
    """The hidden state after the step, in arrays whose last axis runs over the paths."""
    logs: Float[Array, "assets paths"]
    """The change in each log-spot."""
    weight: ArrayLike
    """The step's discount, times a 1 that has the derivatives of the likelihood of any discrete choice."""


class Sampler(eqx.Module):
    """It is made for one process and one list of steps, and then serves every batch of paths."""

    draws: int = eqx.field(static=True)
    """How many uniform numbers a step takes for each path. The start may take as many."""
    tables: Any
    """What each step needs, in arrays whose first axis runs over the steps."""

    def without_tables(self) -> Self:
        """As a part of another, which holds the tables itself."""
        return eqx.tree_at(lambda sampler: sampler.tables, self, None)

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        """Today's hidden state, and a weight."""
        return (), 1.0

    @abc.abstractmethod
    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        """One step, with its own entries of the tables."""

    def advance(
        self, hidden: Any, spots: Array, tables: Any, draw: Draw, kept: Array, cash: Array
    ) -> tuple[Any, Array, ArrayLike]:
        """The hidden state, the spots and the weight, after a step and the dividends that end it."""
        move = self.step(hidden, tables, draw)
        return move.hidden, kept * spots * jnp.exp(move.logs) - cash, move.weight


def table_points(smooth: bool, has_jumps: bool, steps: int) -> int:
    """Under jumps a short step has a sharp peak, and the blur of many steps adds up."""
    return 2**12 if not has_jumps else 2**14 if smooth and steps <= _FEW_STEPS else 2**16


class Tabulated(Sampler):
    """Exact steps of one asset. The regime at a step's end is drawn first, and then the move, given both regimes."""

    initial: Float[Array, " states"]

    def __init__(self, process: Process, starts: Array, ends: Array) -> None:
        self.initial, states = process.initial, process.states
        self.draws = 1 + (states > 1)
        powers = quantiles.tail_powers(process.moment_margins()[0])
        tails = frozen(process).operator(-1j * powers[None])

        def log_moments(span: tuple[Array, Array]) -> Array:
            scale, step = tails.scaled_step(*span)
            return scale.real + jnp.log(jnp.abs(step.sum(1)).max(0).clip(1e-12))

        extent = quantiles.extent(powers, in_turn(log_moments, frozen((starts, ends))))
        has_jumps = process.has_jumps or bool(len(process.jump_times))
        points = table_points(process.smooth, has_jumps, len(starts)) if states == 1 else _POINTS_BY_REGIME
        operator = process.operator(quantiles.frequencies(extent, points)[None])

        def tables(span: tuple[Array, Array]) -> tuple[Array, Array]:
            scale, step = operator.scaled_step(*span)
            across = (complex_exp(scale) * step).reshape(states**2, -1)
            values = across[:, :1].real
            transforms = jnp.where(values > 1e-13, across / jnp.where(values > 1e-13, values, 1.0), 1.0)
            return values.reshape(states, -1), jax.vmap(quantiles.tabulated, (0, None))(transforms, extent)

        self.tables = in_turn(jax.checkpoint(tables), (starts, ends))

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        return ((), 1.0) if len(self.initial) == 1 else quantiles.chosen(self.initial[None], draw(0))

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        values, table = tables
        if len(values) == 1:
            return Move((), quantiles.drawn(table, draw(0))[None], values[0, 0])
        discounts = values.sum(1)
        later, weight = quantiles.chosen((values / discounts[:, None])[hidden], draw(1))
        logs = quantiles.drawn(table, draw(0), hidden * len(values) + later)
        return Move(later, logs[None], weight * discounts[hidden])


class Independent(Sampler):
    """Factors whose moves add."""

    parts: tuple[Sampler, ...]

    def __init__(self, *parts: Sampler) -> None:
        self.tables, self.draws = [part.tables for part in parts], sum(part.draws for part in parts)
        self.parts = tuple(part.without_tables() for part in parts)

    def _draws(self, draw: Draw) -> list[Draw]:
        firsts = itertools.accumulate((part.draws for part in self.parts[:-1]), initial=0)
        return [functools.partial(lambda first, k: draw(first + k), first) for first in firsts]

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        hidden, weights = zip(*map(lambda part, own: part.start(own), self.parts, self._draws(draw)), strict=True)
        return hidden, math.prod(weights)

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        terms = zip(self.parts, hidden, tables, self._draws(draw), strict=True)
        hidden, logs, weights = zip(*(part.step(*own) for part, *own in terms), strict=True)
        return Move(hidden, functools.reduce(jnp.add, logs), math.prod(weights))
