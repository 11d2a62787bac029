"""`ForwardStart`, and any other contract whose levels are set at a later date."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, built_in, parameter
from ..market import DATE_TOLERANCE
from .base import Contract, Reduction
from .european import European
from .events import PRICE, AnyEvent, Event
from .fixings import PAID, Fixing, History, State
from .moment import Layers, Moment
from .options import PathOption
from .payoffs import Vanilla
from .returns import AssetReturns
from .state_axes import OnAxis


@built_in
class ForwardStart(PathOption):
    """A European call or put whose strike is set from the spot at a later date.

    Args:
        payoff: A `Call` or a `Put` whose strike is a share of that spot, such as 1.05.
        start: When the strike is set, in years from today.
        maturity: When it pays, in years from today.
    """

    payoff: Vanilla
    start: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    def rules(self) -> Iterator[Rule]:
        yield Rule("start", self.start <= self.maturity + DATE_TOLERANCE, "no later than the maturity")

    def running_state(self) -> Mapping[str, ArrayLike]:
        return {"strike": 0.0}

    def fixing_rules(self) -> list[Fixing]:
        def settle(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            return {PAID: at.maximum(0.0, self.payoff.sign * (at.spot - state["strike"]))}

        start = Fixing(lambda state, at: {"strike": self.payoff.strike * at.spot}, self.start)
        return [start, Fixing(settle, self.maturity)]

    def resumed(self, state: State, history: History) -> Contract:
        return European(type(self.payoff)(state["strike"]), self.maturity) if history.passed(self.start) else self

    def without_scaling(self) -> Contract:
        return _StartByStrike(self.payoff, self.start, self.maturity)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction | None:
        """Its value is in proportion to today's spot."""
        return Reduction(contract=_FromOne(self.payoff, self.start, self.maturity), unit=spot)


class _FromOne(ForwardStart):
    """For spots near 1. After the start, the layer is the option that was struck with the spot at 1."""

    def reduced(self, spot: Array, returns: AssetReturns) -> None:
        return None

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: at.payoff(self.payoff)}

    def events(self) -> list[Event]:
        return [Event(lambda values, at: {PRICE: at.spot * at.read(PRICE, 1.0)}, self.start)]


@built_in
class _StartByStrike(OnAxis, ForwardStart):
    """After the start, the layer has a row for each strike. Before it, all rows are the price."""

    _nodes: ClassVar[int] = 96

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: at.maximum(0.0, self.payoff.sign * (at.spot - self._levels(at)[:, None]))}

    def events(self) -> list[Event]:
        return [Event(lambda values, at: {PRICE: self._struck_at_spot(at, self.payoff.strike)}, self.start)]


@built_in
class StruckLater(Contract):
    """A contract whose levels are shares of the spot at `start`, and whose payments do not scale with that spot."""

    contract: Contract
    start: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    @property
    def maturity(self) -> Array:
        return self.contract.maturity

    def error_scale(self, spot: Array) -> ArrayLike | None:
        return self.contract.error_scale(spot)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction | None:
        return Reduction(0.0, _StruckAtOne(self.contract, self.start), spot, 1 / spot)


@built_in
class _StruckAtOne(StruckLater):
    """Before the start every layer is the price at a spot of 1, so a barrier that is touched then changes nothing."""

    def reduced(self, spot: Array, returns: AssetReturns) -> None:
        return None

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return self.contract.at_maturity(at)

    def events(self) -> list[AnyEvent]:
        def strike(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            return dict.fromkeys(values, at.read(PRICE, 1.0))

        return [Event(strike, self.start), *self.contract.events()]

    def pivot_spot(self) -> float:
        return 1.0
