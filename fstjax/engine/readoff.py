"""From the levels of a solved lattice to today's value at any spot.

The spot enters only here, so delta and gamma are smooth, and need no derivative of the loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..contracts.events import PRICE, Exercise
from ..contracts.moment import Layers, Moment
from ..market import Market
from ..numerics.control import each
from ..numerics.elementary import clip_value
from .outline import Outline
from .plan import extrapolation
from .rollback import Level
from .rules import final_layers, happen, pointwise
from .schedule import Date, date_at
from .schemes import Readings, Scheme

Spot = Float[Array, " assets"]


class Readoff:
    def __init__(self, scheme: Scheme, levels: Level, today: Date) -> None:
        self.scheme, self.date, self.gains, self._has_control = scheme, today, levels.gains, levels.control is not None
        rows = scheme.unpack(levels.carried)
        if levels.control is not None:
            rows = jnp.concatenate([rows, scheme.lattice.from_fourier(levels.control)], axis=2)
        self.levels = jax.vmap(scheme.process.seen)(rows)
        self._rows = scheme.smoothed(self._extrapolate(self.levels))
        self.values = self._rows[:, :, : scheme.rules.layout.size]

    def _extrapolate(self, levels: Array) -> Readings:
        orders = self.scheme.plan.orders
        weights = np.stack([extrapolation(orders), np.zeros(len(levels)), extrapolation(orders)])
        weights[1, bool(orders) :] = extrapolation(orders[:-1])
        return (weights.reshape(*weights.shape, *(1,) * (levels.ndim - 1)) * levels).sum(1)

    def control_at(self, spot: Spot) -> Readings:
        """The control variate as the lattice has it, or 0."""
        return self.scheme.read(self._rows, spot)[..., -1] * self._has_control

    def rest(self, spot: Spot) -> Readings:
        """The price's row less the control variate, if no right is used today."""
        outline, rows = self.scheme.rules.outline, self.scheme.read(self._rows, spot)
        rest, least = rows[..., outline.price_row] - self._has_control * rows[..., -1], outline.contract._least_value()
        # Only the first reading is raised to its floor. If all were, wrong values would agree.
        return rest if least is None else clip_value(rest, np.array([[least], [-np.inf], [-np.inf]]))

    def exercise_value(self, right: Exercise, spot: Spot) -> Readings:
        """Of the last entry of the right's layer."""
        rows = self.scheme.read(self.values, spot)
        return self._at(spot, rows, lambda layers, at: right.exercised(layers, at).reshape(-1)[-1])

    def today(self, spot: Spot, known: Float[Array, " states"]) -> Readings:
        """The contract's value, given the control variate's exact value at the spot, or 0."""
        scheme, outline = self.scheme, self.scheme.rules.outline
        contract = outline.contract
        rows = scheme.price_row(self, spot, known)[..., None]
        if outline.layout.size > 1:
            rows = scheme.read(self.values, spot).at[..., outline.price_row].set(rows[..., 0])

        def price(layers: Layers, at: Moment) -> Array:
            layers = happen(outline, layers, at, self.date, outline.continuous)
            return jnp.stack([_one(contract.today(layers, at)), _one(contract._rougher_today(layers, at))])

        prices = self._at(spot, rows, price)
        return prices[..., 0].at[2].set(prices[2, :, 1])

    def size(self, spot: Spot) -> Array:
        """The largest size of any layer, today or at maturity, between half and twice the spot."""
        rules, spots = self.scheme.rules, spot[:, None] * np.array([0.5, 1, 2])
        last = rules.outline.contract.at_maturity(rules.moment(spots, rules.outline.contract.maturity))
        now = jax.vmap(lambda at: rules.lattice.read(self.values[0], at), 1)(spots)
        return jnp.stack([jnp.abs(part).max() for part in (now, *last.values())]).max()

    def _at(self, spot: Spot, rows: Readings, function: Callable[[Layers, Moment], Array]) -> Readings:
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
