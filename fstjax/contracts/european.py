"""`European`."""

from ..fields import Numbers, built_in, parameter
from .options import PlainOption
from .payoffs import AbstractPayoff, Digital, Struck, Vanilla


@built_in
class European(PlainOption):
    """An option that is exercised at its maturity only.

    Args:
        payoff: What it pays, such as `Put(100)`.
        maturity: Years from today. An array broadcasts with the strikes.
    """

    payoff: AbstractPayoff
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    def error_bound(self) -> float:
        return self.payoff.loosened(1e-8)

    def control_variate(self) -> Struck | None:
        return self.payoff if isinstance(self.payoff, Vanilla | Digital) else None
