"""`ForwardStart`."""

from collections.abc import Iterator, Mapping

from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, built_in, parameter
from ..market import DATE_TOLERANCE
from .base import Contract, Reduction
from .european import European
from .events import PRICE, Event
from .moment import Moment
from .options import PathOption
from .payoffs import Vanilla
from .returns import AssetReturns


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

    def _fixed(self, years: float, spot: float) -> Contract:
        if self.start >= years - DATE_TOLERANCE:
            return self
        return European(type(self.payoff)(self.payoff.strike * spot), self.maturity)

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
