"""`Swing`."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, as_count, built_in, parameter, require_count, require_list, require_type
from .base import MOST_DATES
from .events import PRICE, Exercise
from .moment import Moment
from .options import Option
from .payoffs import Digital, Vanilla

MOST_RIGHTS = 250


@built_in
class Swing(Option):
    """An option that may be exercised several times, at most once on each date, and pays at once.

    Args:
        payoff: A call, put or digital.
        dates: Years from today, increasing.
        rights: How many times it may still be exercised.
    """

    payoff: Vanilla | Digital
    dates: Numbers = parameter(lower=0, closed=True, role="time")
    rights: int = eqx.field(static=True, converter=as_count)  # type: ignore[misc]  # `parameter` is no default

    @property
    def maturity(self) -> Array:
        return self.dates[..., -1]

    def check_structure(self) -> None:
        require_type(self, "payoff", Vanilla | Digital, "a call, a put or a digital (no other is supported)")
        require_list(self, "dates", most=MOST_DATES)
        require_count(self, "rights", most=MOST_RIGHTS)

    def in_units(self) -> tuple[Self, ArrayLike] | None:
        return self._per_strike()

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """The value's first axis counts the rights left."""
        left = np.arange(min(self.rights, len(self.dates)) + 1)
        return {PRICE: (left[:, None] > 0) * at.payoff(self.payoff)}

    def events(self) -> list[Exercise]:
        def used(fewer: Mapping[str, Array], at: Moment) -> Array:
            return fewer[PRICE] + self.payoff.exercised(at)

        return [Exercise(used, self.dates[:-1], side=self.payoff.sign, ladder=True)] if self.rights else []
