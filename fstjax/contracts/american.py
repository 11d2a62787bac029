"""`American`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..fields import Numbers, built_in, parameter
from ..market import Market, lowest
from .barriers import KnockOut
from .european import European
from .events import Exercise
from .options import PlainOption
from .payoffs import AbstractPayoff, Digital


@built_in
class American(PlainOption):
    """An option that may be exercised at any time from today to its maturity.

    Args:
        payoff: What exercise pays, such as `Put(100)`.
        maturity: Years from today. An array broadcasts with the strikes.
    """

    payoff: AbstractPayoff
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    def events(self) -> list[Exercise]:
        return [self._exercise(None)]

    def error_bound(self) -> float:
        return self.payoff.loosened(1e-5)

    def _substitute(self, market: Market) -> tuple[Array, KnockOut] | None:
        """Unless money gains by waiting, a digital's holder takes the cash at the first touch: that is a barrier."""
        if not isinstance(payoff := self.payoff, Digital) or payoff.on is not None:
            return None
        unpaid = European(eqx.tree_at(lambda digital: digital.cash, payoff, jnp.zeros(())), self.maturity)
        lower, upper = (None, payoff.strike) if payoff.sign > 0 else (payoff.strike, None)
        return lowest(market.rate) >= 0, KnockOut(unpaid, lower, upper, payoff.cash)
