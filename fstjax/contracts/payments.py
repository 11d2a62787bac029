"""`Payment` and `Forward`."""

from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter, require_type
from ..market import DATE_TOLERANCE, Market
from .base import Contract, Reduction
from .events import PRICE
from .fixings import History, State
from .moment import Moment
from .returns import AssetReturns
from .underlyings import Underlying, check_watched, level


@built_in
class Payment(Contract):
    """A fixed amount, paid at one time.

    Args:
        amount: In the spot's currency, of either sign. An array stands for as many contracts.
        maturity: Years from today.
    """

    amount: Numbers = parameter(role="term", broadcasts=True)
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: self.amount}

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        """One that is due today is cash, and so has no theta."""
        discount = jnp.where(self.maturity > DATE_TOLERANCE, returns.discount(self.maturity), 1.0)
        return Reduction(self.amount * discount, any_market=True)


@built_in
class Forward(Contract):
    """An agreement to buy the asset at a fixed price. It pays S - strike at its maturity, which may be negative.

    Args:
        strike: In the spot's currency. An array stands for as many contracts.
        maturity: Years from today.
        on: With several assets, what S is, as for `Call`.
    """

    strike: Numbers = parameter(role="term", broadcasts=True)
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)
    on: Underlying | None = None

    def check_structure(self) -> None:
        require_type(self, "on", Underlying | None, "Spread(), Basket(weights), BestOf(), WorstOf() or Asset(index)")

    def check_market(self, market: Market, assets: int) -> None:
        check_watched("Forward", self.on, assets)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: level(self.on, at.spots, at.maximum) - self.strike}

    def error_bound(self) -> float:
        return 1e-8

    def error_scale(self, spot: Array) -> ArrayLike:
        return jnp.maximum(spot, jnp.abs(self.strike))

    def resumed(self, state: State, history: History) -> Self:
        return self
