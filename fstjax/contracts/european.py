"""`European`."""

from ..fields import Numbers, built_in, parameter
from .options import PlainOption
from .payoffs import AbstractPayoff, Digital, Struck, Vanilla


@built_in
class European(PlainOption):
    """Exercised at `maturity` only."""

    payoff: AbstractPayoff
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)

    def error_bound(self) -> float:
        return self.payoff.loosened(1e-8)

    def control_variate(self) -> Struck | None:
        return self.payoff if isinstance(self.payoff, Vanilla | Digital) else None
