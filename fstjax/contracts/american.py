"""`American`."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp

from ..fields import Numbers, parameter
from ..market import lowest
from .barriers import KnockOut
from .european import European
from .events import Exercise
from .options import PlainOption
from .payoffs import AbstractPayoff, Digital

if TYPE_CHECKING:
    from ..engine.estimate import Estimate
    from ..engine.valuation import Pricer


class American(PlainOption):
    """Exercised at any time from today to `maturity`."""

    payoff: AbstractPayoff
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    def events(self) -> list[Exercise]:
        return [self._exercise(None)]

    def error_bound(self) -> float:
        return self.payoff.loosened(1e-5)

    def _estimate(self, pricer: "Pricer") -> "Estimate":
        """Unless money gains by waiting, a digital's holder takes the cash at the first touch: that is a barrier."""
        if not isinstance(payoff := self.payoff, Digital) or payoff.on is not None:
            return pricer.solve(self)
        unpaid = European(eqx.tree_at(lambda digital: digital.cash, payoff, jnp.zeros(())), self.maturity)
        lower, upper = (None, payoff.strike) if payoff.sign > 0 else (payoff.strike, None)
        touch = KnockOut(unpaid, lower, upper, payoff.cash)
        return jax.lax.cond(lowest(pricer.market.rate) >= 0, lambda: pricer.solve(touch), lambda: pricer.solve(self))
