"""When an option may be exercised, and what can end or change it."""

import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import Array

from ..fields import Checked, Numbers, Rule, increasing_times, parameter, require_list, require_type
from .payoffs import AbstractPayoff, Vanilla
from .underlyings import Underlying

DATE_TOLERANCE = 1e-9
"""Times closer than this many years (0.03 seconds) are the same date."""


class Option(Checked):
    """Any contract. All have a `payoff` and a `maturity`."""

    if TYPE_CHECKING:

        @property
        def payoff(self) -> AbstractPayoff: ...

        @property
        def maturity(self) -> Array: ...

    def check_structure(self) -> None:
        require_type(self, "payoff", AbstractPayoff, "a payoff such as Put(strike) or Payoff(function)")


class European(Option):
    """Exercised at `maturity` only."""

    payoff: AbstractPayoff
    maturity: Numbers = parameter(lower=0, closed=True)


class American(Option):
    """Exercised at any time from today to `maturity`."""

    payoff: AbstractPayoff
    maturity: Numbers = parameter(lower=0, closed=True)


class Bermudan(Option):
    """Exercised on one of `dates`, in years from today. The last is the maturity."""

    payoff: AbstractPayoff
    dates: Numbers = parameter(lower=0, closed=True)

    @property
    def maturity(self) -> Array:
        return self.dates[..., -1]

    def check_structure(self) -> None:
        super().check_structure()
        require_list(self, "dates")

    def rules(self) -> Iterator[Rule]:
        yield increasing_times("dates", self.dates)


class Barrier(Option):
    """A barrier is hit when the spot, or the level of `on`, is at or beyond it.

    It is watched on the `monitoring` dates, or all the time if that is None.
    """

    option: European | Bermudan | American
    lower: Numbers | None = parameter(default=None)
    upper: Numbers | None = parameter(default=None)
    rebate: Numbers = parameter(lower=0, closed=True, default=0.0)
    monitoring: Numbers | None = parameter(lower=0, closed=True, default=None)
    on: Underlying | None = None

    @property
    def payoff(self) -> AbstractPayoff:
        return self.option.payoff

    @property
    def maturity(self) -> Array:
        return self.option.maturity

    def check_structure(self) -> None:
        require_type(
            self, "option", European | Bermudan | American, "European, Bermudan or American (no other is supported)"
        )
        require_type(self, "on", Underlying | None, "Asset(index), Spread() or Basket(weights)")
        if self.lower is None and self.upper is None:
            raise ValueError(f"{type(self).__name__} has no barrier: give lower, upper or both.")
        if self.monitoring is not None:
            require_list(self, "monitoring")

    def rules(self) -> Iterator[Rule]:
        for name in ("lower", "upper"):
            if self.on is None and (barrier := getattr(self, name)) is not None:
                yield Rule(name, barrier > 0, "a finite number > 0")
        if self.lower is not None and self.upper is not None:
            yield Rule("lower", self.lower < self.upper, "below upper")
        if self.monitoring is not None:
            yield increasing_times("monitoring", self.monitoring)
            in_time = self.monitoring[..., -1] <= self.maturity + DATE_TOLERANCE
            yield Rule("monitoring", in_time, "dates no later than the option's maturity")


class KnockOut(Barrier):
    """`option`, cancelled when a barrier is hit. `rebate` is paid at the hit."""


class KnockIn(Barrier):
    """`option`, received when a barrier is hit. `rebate` is paid at maturity if none ever is."""


def _as_count(value: Any) -> Any:
    return operator.index(value) if hasattr(value, "__index__") else value


class Shout(Option):
    """A call or put whose holder may, up to `shouts` times, move the strike to the spot.

    With `kind="lock_in"` each shout also banks the call's or put's gain at that moment, paid at maturity.
    """

    payoff: Vanilla
    maturity: Numbers = parameter(lower=0, closed=True)
    shouts: int = eqx.field(static=True, default=1, converter=_as_count)
    kind: str = eqx.field(static=True, default="reset")

    def check_structure(self) -> None:
        require_type(self, "payoff", Vanilla, "a Call or a Put (no other is supported)")
        if not isinstance(self.shouts, int) or self.shouts < 0:
            raise ValueError(f"Shout.shouts must be a whole number >= 0, got {self.shouts!r}.")
        if self.kind not in ("reset", "lock_in"):
            raise ValueError(f'Shout.kind must be "reset" or "lock_in", got {self.kind!r}.')
