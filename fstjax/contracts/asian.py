"""`Asian`."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter, require_list
from .base import OnFixings, Reduction
from .events import PRICE, Event
from .lists import date_count, is_spot
from .moment import Layers, Moment
from .options import PathOption
from .payoffs import Vanilla
from .returns import AssetReturns, ReturnPeriod

_LEAST_LACK = 1e-3  # of the spot. A put that lacks less is all but worthless, and in proportion to it.


@built_in
class Asian(OnFixings, PathOption):
    """A call or put on the arithmetic mean of the spots at its fixings. It pays at the last.

    Args:
        payoff: A `Call` or a `Put`.
        fixings: Those to come. Years from today, increasing.
        past: The spots at the fixings that have been made.
    """

    payoff: Vanilla
    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    past: Numbers = parameter(lower=0, default=())

    def check_structure(self) -> None:
        super().check_structure()
        require_list(self, "past", fewest=0)

    def _fixed(self, years: float, spot: float) -> Self:
        return self._with_past(years, spot)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        """A put is on what the sum still lacks to reach the strike, and scales with that. A call follows by parity."""
        count = date_count(self.fixings) + is_spot(self.past).sum()
        lack = count * self.payoff.strike - self.past.sum()
        unit = jnp.where(lack > 0, jnp.maximum(lack, _LEAST_LACK * spot), count * spot)
        put = Reduction(0.0, _PutOnSum(self.fixings), unit, jnp.where(lack > 0, lack, 0.0) / unit / count)
        if self.payoff.sign < 0:
            return put
        bond, spots = returns.roll_back(_add_spot, (1.0, 0.0), self.fixings, so_far=1.0)
        return dataclasses.replace(put, known=(spot * spots - lack * bond) / count)


def _add_spot(values: tuple[Array, Array], period: ReturnPeriod) -> tuple[Array, Array]:
    """The values of 1 and, for each unit of the spot, of the fixings to come: both paid at maturity."""
    bond, spots = values
    return jnp.matvec(period.discount, bond), jnp.matvec(period.growth, spots + bond)


@built_in
class _PutOnSum(OnFixings):
    """A put of strike 1 on the sum of the fixings."""

    fixings: Numbers = parameter(lower=0, closed=True, role="time")

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: at.maximum(1 - at.spot, 0.0)}

    def events(self) -> list[Event]:
        return [Event(self._fix, self.fixings[:-1])]

    def _fix(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        """The strike falls by the spot. The value fades away before that reaches 0, so there is no kink to place."""
        strike = jnp.where(at.spot < 1, 1 - at.spot, 1e-40)
        return {PRICE: strike * at.read(PRICE, at.spot / strike)}

    def pivot_spot(self) -> float:
        return 1.0

    def error_scale(self, spot: Array) -> float:
        return 1.0

    def _least_value(self) -> float:
        return 0.0
