"""`Asian` and `AverageStrike`."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter, require_list
from ..market import Market, has_cash_dividends
from .base import Contract, OnFixings, Reduction, require_kind, with_past
from .events import PRICE, Event
from .fixings import PAID, Fixing, History, State
from .lists import date_count, date_fillers, is_spot
from .moment import Layers, Moment
from .options import PathOption
from .payoffs import Vanilla
from .returns import AssetReturns, ReturnPeriod
from .state_axes import OnLack, OnMean

_LEAST_LACK = 1e-6  # of the spot. A put that lacks less is all but worthless, and in proportion to it.


class _OnMean(OnFixings):
    """Its state is the sum of the fixings, and it pays at the last."""

    if TYPE_CHECKING:

        @property
        def past(self) -> Array: ...

    def check_structure(self) -> None:
        super().check_structure()
        require_list(self, "past", fewest=0)

    @abc.abstractmethod
    def _gain(self, mean: Array, spot: Array) -> Array:
        """What it pays, where that is positive."""

    def for_market(self, market: Market) -> Contract:
        return (has_cash_dividends(market) and self.without_scaling()) or self

    def running_state(self) -> Mapping[str, ArrayLike]:
        return {"sum": self.past.sum()}

    def fixing_rules(self) -> list[Fixing]:
        def settle(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            return {PAID: at.maximum(0.0, self._gain(state["sum"] / (self.past.size + self.fixings.size), at.spot))}

        return [Fixing(lambda state, at: {"sum": state["sum"] + at.spot}, self.fixings), Fixing(settle, self.maturity)]

    def resumed(self, state: State, history: History) -> Self:
        return with_past(self, history)


@built_in
class Asian(_OnMean, PathOption):
    """A call or put on the arithmetic mean of the spots at its fixings. It pays at the last.

    Args:
        payoff: A `Call` or a `Put`.
        fixings: Those to come. Years from today, increasing.
        past: The spots at the fixings that have been made.
    """

    payoff: Vanilla
    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    past: Numbers = parameter(lower=0, default=())

    def _gain(self, mean: Array, spot: Array) -> Array:
        return self.payoff.sign * (mean - self.payoff.strike)

    @property
    def _lack(self) -> tuple[Array, Array]:
        """What the sum of the fixings lacks to reach the strike, and how many they are in all."""
        count = date_count(self.fixings) + is_spot(self.past).sum()
        return count * self.payoff.strike - self.past.sum(), count

    def without_scaling(self) -> Contract:
        return OnLack(self.payoff.sign, self.fixings, *self._lack)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        """A put is on what the sum still lacks to reach the strike, and scales with that. A call follows by parity."""
        lack, count = self._lack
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


@built_in
class AverageStrike(_OnMean):
    """An Asian option whose strike is the arithmetic mean of the spots at its fixings. It pays at the last.

    Args:
        kind: A `"call"` pays the last spot less that mean, and a `"put"` the mean less the last spot, if positive.
        fixings: Those to come. Years from today, increasing.
        past: The spots at the fixings that have been made.
    """

    kind: str = eqx.field(static=True)
    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    past: Numbers = parameter(lower=0, default=())

    def check_structure(self) -> None:
        super().check_structure()
        require_kind(self, self.kind)

    def _gain(self, mean: Array, spot: Array) -> Array:
        return spot - mean if self.kind == "call" else mean - spot

    def without_scaling(self) -> Contract:
        return OnMean(1 if self.kind == "call" else -1, self.fixings, is_spot(self.past).sum(), self.past.sum())

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        """A call scales with the mean so far. A put follows by parity."""
        made = is_spot(self.past).sum()
        call = Reduction(0.0, _CallOnMean(self.fixings, made), self.past.sum() / made if self.past.size else spot)
        if self.kind == "call":
            return call
        bond, spots = returns.roll_back(_add_spot, (1.0, 0.0), self.fixings, so_far=1.0)
        last = returns.roll_back(lambda last, period: jnp.matvec(period.growth, last), 1.0, self.fixings, so_far=1.0)
        mean = (self.past.sum() * bond + spot * spots) / (made + date_count(self.fixings))
        return dataclasses.replace(call, known=mean - spot * last)

    def _least_value(self) -> float:
        return 0.0


@built_in
class _CallOnMean(OnFixings):
    """An average-strike call whose fixings so far, of which there are `made`, have a mean of 1."""

    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    made: Numbers = parameter(lower=0, closed=True)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: (1 - 1 / (self.made + date_count(self.fixings))) * at.maximum(at.spot - 1, 0.0)}

    def events(self) -> list[Event]:
        return [Event(self._fix, self.fixings[:-1])]

    def _fix(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        before = self.made + at.index - date_fillers(self.fixings)
        mean = (before.clip(0) + at.spot) / (before.clip(0) + 1)
        return {PRICE: mean * at.read(PRICE, at.spot / mean)}

    def pivot_spot(self) -> float:
        return 1.0

    def error_scale(self, spot: Array) -> float:
        return 1.0
