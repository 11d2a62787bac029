"""From the levels of a solved lattice to today's value at any spot.

The spot enters only here, so delta and gamma are smooth, and need no derivative of the loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import each
from ..contracts.events import PRICE, Exercise
from ..contracts.moment import Layers, Moment
from ..market import Market
from ..numerics.elementary import clip_value
from .outline import Outline
from .plan import extrapolation
from .rollback import Level
from .rules import final_layers, happen, pointwise
from .schedule import Date, date_at
from .schemes import Readings, Scheme

Spot = Float[Array, " assets"]


class Point(NamedTuple):
    """The solution at one spot, if no right is used today."""

    spot: Spot
    rows: Float[Array, "3 states rows"]
    control: Readings
    """The control variate as the lattice has it, or 0."""
    rest: Readings
    """The price's row less the control variate."""


class Readoff:
    """Today's levels, extrapolated to steps of no length."""

    def __init__(self, scheme: Scheme, levels: Level, today: Date) -> None:
        self.scheme, self.date, self._has_control = scheme, today, levels.control is not None
        rows = scheme.unpack(levels.carried)
        if levels.control is not None:
            rows = jnp.concatenate([rows, scheme.lattice.from_fourier(levels.control)], axis=2)
        self.levels = jax.vmap(scheme.process.seen)(rows)
        self._rows = scheme.smoothed(self._extrapolate(self.levels))
        self.values = self._rows[:, :, : scheme.rules.layout.size]
        self.boundary = scheme.boundary(levels.gains)

    def _extrapolate(self, levels: Array) -> Readings:
        orders = self.scheme.plan.orders
        weights = np.stack([extrapolation(orders), np.zeros(len(levels)), extrapolation(orders)])
        weights[1, bool(orders) :] = extrapolation(orders[:-1])
        return (weights.reshape(*weights.shape, *(1,) * (levels.ndim - 1)) * levels).sum(1)

    def at(self, spot: Spot) -> Point:
        outline, rows = self.scheme.rules.outline, self.scheme.read(self._rows, spot)
        control = rows[..., -1] if self._has_control else jnp.zeros(rows.shape[:-1])
        rest, least = rows[..., outline.price_row] - control, outline.contract._least_value()
        if least is not None:  # only the first reading is raised to its floor: if all were, wrong values would agree
            rest = clip_value(rest, np.array([[least], [-np.inf], [-np.inf]]))
        return Point(spot, rows[..., : outline.layout.size], control, rest)

    def exercise_value(self, right: Exercise, point: Point) -> Readings:
        """What using a right gives, in the last entry of its layer."""
        return self._apply(point.spot, point.rows, lambda layers, at: right.exercised(layers, at).reshape(-1)[-1])

    def today(self, spot: Spot, known: Float[Array, " states"]) -> Readings:
        """The contract's value, given the control variate's exact value at the spot, or 0."""
        outline, point = self.scheme.rules.outline, self.at(spot)
        contract, rows = outline.contract, self.scheme.price_row(self, point, known)[..., None]
        if outline.layout.size > 1:
            rows = jnp.where(np.arange(outline.layout.size) == outline.price_row, rows, point.rows)

        def price(layers: Layers, at: Moment) -> Array:
            layers = happen(outline, layers, at, self.date, outline.continuous)
            return jnp.stack([_one(contract.today(layers, at)), _one(contract._rougher_today(layers, at))])

        prices = self._apply(spot, rows, price)
        return jnp.where(np.arange(3)[:, None] < 2, prices[..., 0], prices[..., 1])

    def size(self, spot: Spot) -> Array:
        """The largest size of any layer, today or at maturity, between half and twice the spot."""
        rules, spots = self.scheme.rules, spot[:, None] * np.array([0.5, 1, 2])
        last = rules.outline.contract.at_maturity(rules.moment(spots, rules.outline.contract.maturity))
        now = jax.vmap(lambda at: rules.lattice.read(self.values[0], at), 1)(spots)
        return jnp.stack([jnp.abs(part).max() for part in (now, *last.values())]).max()

    def _apply(self, spot: Spot, rows: Readings, function: Callable[[Layers, Moment], Array]) -> Readings:
        """`function` of the layers at one spot, in each reading and state."""
        rules = self.scheme.rules

        def one(rows: Array, lattice_rows: Array) -> Array:
            at = rules.moment(spot[:, None], self.date.time, rules.reader(lattice_rows))
            return function(rules.layout.unpack(rows[:, None]), at)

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
