"""`Bermudan`."""

from jaxtyping import Array

from ..fields import Numbers, built_in, parameter, require_list
from .events import Exercise
from .options import PlainOption
from .payoffs import AbstractPayoff


@built_in
class Bermudan(PlainOption):
    """An option that may be exercised on any one of a list of dates.

    Args:
        payoff: What exercise pays, such as `Put(100)`.
        dates: Years from today, increasing. The last is the maturity, and today counts only if 0 is listed.
    """

    payoff: AbstractPayoff
    dates: Numbers = parameter(lower=0, closed=True, role="time")

    @property
    def maturity(self) -> Array:
        return self.dates[..., -1]

    def check_structure(self) -> None:
        super().check_structure()
        require_list(self, "dates")

    def events(self) -> list[Exercise]:
        return [self._exercise(self.dates[:-1])]

    def error_bound(self) -> float:
        return self.payoff.loosened(1e-6)
