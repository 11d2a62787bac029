"""Interpolation at the spot, and today's events.

The spot enters only here, so delta and gamma are smooth, and need no derivative of the loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.control import each
from ...contracts.events import PRICE, Exercise
from ...contracts.moment import Layers, Moment
from ...market import Market
from ...numerics.elementary import clip_value
from ...numerics.lattice import STENCIL
from ..outline import Outline
from ..problem import Problem
from ..rules import final_layers, happen, on_axes, pointwise
from ..schedule import date_at

Spot = Float[Array, " assets"]
Readings = Float[Array, "3 states ..."]
"""At full order, at a lower order in time, and at a lower order in space. The differences estimate the errors."""


class Solved(NamedTuple):
    """What the loop leaves at today's nodes. Under `jit` every size is padded to the largest."""

    rows: Float[Array, "#3 states rows *shape"]
    """The layers and then any control variate, extrapolated to steps of no length for each of the `Readings`."""
    finest: Float[Array, "states *shape"]
    """The price's row on the finest level."""
    gains: Float[Array, "levels states nodes"] | None
    """What exercise gained in each level's last step, if the scheme imposes it. Its zero is the boundary."""


class Point(NamedTuple):
    """The solution at one spot, if no right is used today."""

    spot: Spot
    rows: Float[Array, "3 states rows"]
    control: Readings
    """The control variate as the lattice has it, or 0."""
    rest: Readings
    """The price's row less the control variate."""


class Readoff:
    """For values that are smooth today. It is compiled once, however many sizes of lattice a program holds."""

    def __init__(self, problem: Problem, solved: Solved) -> None:
        self.problem, self.solved, self.outline, self.axes = problem, solved, problem.outline, problem.axes
        self._rows = jnp.broadcast_to(solved.rows, (3, *solved.rows.shape[1:]))
        self.values = self._rows[:, :, : self.outline.layout.size]

    def interpolated(self, rows: Readings, spot: Spot) -> Float[Array, "3 states rows"]:
        return self.axes.read(rows, spot, (STENCIL, STENCIL, STENCIL - 2))

    def price_row(self, point: Point, known: Float[Array, " states"]) -> Readings:
        """The price's row at a point, after any right of every instant. `known` is the control's exact value."""
        return known + point.rest

    def unseen_error(self, spot: Spot) -> Float[Array, " states"]:
        """Any error in space that interpolating at a lower order does not show."""
        return jnp.zeros(self.values.shape[1])

    def needs_far_edge(self, spot: Spot) -> Bool[Array, ""]:
        """See `Estimate.far_edge`."""
        return jnp.array(False)

    def at(self, spot: Spot) -> Point:
        outline, rows = self.outline, self.interpolated(self._rows, spot)
        control = jnp.zeros(rows.shape[:-1]) if self.problem.control is None else rows[..., -1]
        rest, least = rows[..., outline.price_row] - control, outline.contract._least_value()
        if least is not None:  # only the first reading is raised to its floor: if all were, wrong values would agree
            rest = clip_value(rest, np.array([[least], [-np.inf], [-np.inf]]))
        return Point(spot, rows[..., : outline.layout.size], control, rest)

    def exercise_value(self, right: Exercise, point: Point) -> Readings:
        """What using a right gives, in the last entry of its layer."""
        return self._apply(point.spot, point.rows, lambda layers, at: right.exercised(layers, at).reshape(-1)[-1])

    def today(self, spot: Spot, known: Float[Array, " states"]) -> Readings:
        """The contract's value, given the control variate's exact value at the spot, or 0."""
        outline, point = self.outline, self.at(spot)
        contract, rows = outline.contract, self.price_row(point, known)[..., None]
        if outline.layout.size > 1:
            rows = jnp.where(np.arange(outline.layout.size) == outline.price_row, rows, point.rows)

        def price(layers: Layers, at: Moment) -> Array:
            layers = happen(outline, layers, at, self.problem.first_date, outline.continuous)
            return jnp.stack([_one(contract.today(layers, at)), _one(contract._rougher_today(layers, at))])

        prices = self._apply(spot, rows, price)
        return jnp.where(np.arange(3)[:, None] < 2, prices[..., 0], prices[..., 1])

    def size(self, spot: Spot) -> Array:
        """The largest size of any layer, today or at maturity, between half and twice the spot."""
        contract, spots = self.outline.contract, spot[:, None] * np.array([0.5, 1, 2])
        last = contract.at_maturity(pointwise(spots, contract.maturity, self.axes.span))
        now = jax.vmap(lambda at: self.axes.read(self.values[0], at), 1)(spots)
        return jnp.stack([jnp.abs(part).max() for part in (now, *last.values())]).max()

    def _apply(self, spot: Spot, rows: Readings, function: Callable[[Layers, Moment], Array]) -> Readings:
        """`function` of the layers at one spot, in each reading and state."""
        layout, today = self.outline.layout, self.problem.first_date.time

        def one(rows: Array, at_nodes: Array) -> Array:
            return function(layout.unpack(rows[:, None]), on_axes(self.axes, layout, spot[:, None], today, at_nodes))

        return jax.vmap(lambda *both: each(one, *both))(rows, self.values)


def at_expiry(outline: Outline, market: Market, spot: Spot) -> Float[Array, ""]:
    """The value if today is the maturity."""
    date = date_at(outline, market, outline.contract.maturity)
    layers, at = final_layers(outline, pointwise(spot[:, None], date.time, (spot[0] / 2, 2 * spot[0])))
    always = [event for event in outline.continuous if not outline.events[event].reads]
    return _one(outline.contract.today(happen(outline, layers, at, date, always), at))


def _one(price: ArrayLike) -> Array:
    if jnp.size(price) != 1:
        raise ValueError(f'Contract.today must give one number, as values["{PRICE}"][0] does, got {jnp.shape(price)}.')
    return jnp.reshape(price, ())
