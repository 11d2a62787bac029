"""`Lookback` and `FloatingLookback`."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter
from ..market import Market, has_cash_dividends
from .base import Contract, OnFixings, Reduction, require_kind
from .events import PRICE, Event
from .fixings import PAID, Fixing, History, State
from .lists import is_first_date
from .moment import Layers, Moment
from .options import PathOption
from .payoffs import Vanilla
from .returns import AssetReturns
from .state_axes import OnLevels


class _OnExtreme(OnFixings):
    """Its state is the highest or the lowest fixing, and it pays at the last."""

    if TYPE_CHECKING:

        @property
        def extreme(self) -> Array | None: ...

    @property
    @abc.abstractmethod
    def _sign(self) -> int:
        """1 for the highest, and -1 for the lowest."""

    @abc.abstractmethod
    def _settle(self, state: State, at: Moment) -> Mapping[str, ArrayLike]: ...

    def for_market(self, market: Market) -> Contract:
        return (has_cash_dividends(market) and self.without_scaling()) or self

    def running_state(self) -> Mapping[str, ArrayLike]:
        return {"extreme": 0.0 if self.extreme is None else self.extreme}

    def fixing_rules(self) -> list[Fixing]:
        def fix(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            extreme = self._sign * at.maximum(self._sign * state["extreme"], self._sign * at.spot)
            return {"extreme": jnp.where(at.index == 0, at.spot, extreme) if self.extreme is None else extreme}

        return [Fixing(fix, self.fixings), Fixing(self._settle, self.maturity)]

    def resumed(self, state: State, history: History) -> Self:
        return dataclasses.replace(self, **state) if history.passed(self.fixings).any() else self


@built_in
class Lookback(_OnExtreme, PathOption):
    """A call on the highest, or a put on the lowest, of the spots at its fixings. It pays at the last.

    Args:
        payoff: A `Call` or a `Put`.
        fixings: Those to come. Years from today, increasing.
        extreme: That highest or lowest spot so far, or None if there has been no fixing.
    """

    payoff: Vanilla
    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    extreme: Numbers | None = parameter(lower=0, broadcasts=True, default=None)

    @property
    def _sign(self) -> int:
        return self.payoff.sign

    def _settle(self, state: State, at: Moment) -> Mapping[str, ArrayLike]:
        return {PAID: at.maximum(0.0, self._sign * (state["extreme"] - self.payoff.strike))}

    @property
    def _best(self) -> Array:
        """With the strike counted among the extremes, it pays the extreme less the strike, whatever happens."""
        sign, strike = self._sign, self.payoff.strike
        return strike if self.extreme is None else sign * jnp.maximum(sign * strike, sign * self.extreme)

    def without_scaling(self) -> Contract:
        return OnLevels(self._sign, self.fixings, self._best, self.payoff.strike)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        sign, strike = self._sign, self.payoff.strike
        return Reduction(
            -sign * strike * returns.discount(self.maturity), _Extreme(sign, self.fixings), self._best, sign
        )


@built_in
class FloatingLookback(_OnExtreme):
    """A lookback whose strike is the highest or the lowest spot at its fixings. It pays at the last.

    Args:
        kind: A `"put"` pays the highest spot less the last. A `"call"` pays the last less the lowest.
        fixings: Those to come. Years from today, increasing.
        extreme: That highest or lowest spot so far, or None if there has been no fixing.
    """

    kind: str = eqx.field(static=True)
    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    extreme: Numbers | None = parameter(lower=0, broadcasts=True, default=None)

    def check_structure(self) -> None:
        super().check_structure()
        require_kind(self, self.kind)

    @property
    def _sign(self) -> int:
        return 1 if self.kind == "put" else -1

    def _settle(self, state: State, at: Moment) -> Mapping[str, ArrayLike]:
        return {PAID: self._sign * (state["extreme"] - at.spot)}

    def without_scaling(self) -> Contract:
        return OnLevels(self._sign, self.fixings, self.extreme, None)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        contract = _Extreme(self._sign, self.fixings, less_spot=True, fresh=self.extreme is None)
        return Reduction(0.0, contract, spot if self.extreme is None else self.extreme, self._sign)

    def _least_value(self) -> float:
        return 0.0


@built_in
class _Extreme(OnFixings):
    """Pays the highest fixing if `sign` is 1, and the lowest if it is -1. That so far is 1, unless it is `fresh`."""

    sign: int = eqx.field(static=True)
    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    less_spot: bool = eqx.field(static=True, default=False)
    fresh: bool = eqx.field(static=True, default=False)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: 1 - self.less_spot * at.spot}

    def events(self) -> list[Event]:
        return [Event(self._fix, self.fixings)]

    def _fix(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        """A new extreme scales the contract up, from one whose spot is at its extreme."""
        scaled = at.spot * at.read(PRICE, 1.0)
        kept = jnp.where(is_first_date(self.fixings)[at.index], scaled, values[PRICE]) if self.fresh else values[PRICE]
        return {PRICE: at.where(self.sign * (at.spot - 1), scaled, kept)}

    def pivot_spot(self) -> float:
        return 1.0

    def error_scale(self, spot: Array) -> float:
        return 1.0
