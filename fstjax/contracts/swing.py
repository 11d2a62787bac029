"""`Swing`."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, as_count, built_in, parameter, require_count, require_list, require_type
from .base import MOST_DATES
from .events import PRICE, AnyEvent, Event, Exercise
from .moment import Layers, Moment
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
        least: How many times it must be. If that is above 0, a use pays S - K, or K - S for a put, even at a loss.
    """

    payoff: Vanilla | Digital
    dates: Numbers = parameter(lower=0, closed=True, role="time")
    rights: int = eqx.field(static=True, converter=as_count)  # type: ignore[misc]  # `parameter` is no default
    least: int = eqx.field(static=True, converter=as_count, default=0)

    @property
    def maturity(self) -> Array:
        return self.dates[..., -1]

    def check_structure(self) -> None:
        require_type(self, "payoff", Vanilla | Digital, "a call, a put or a digital (no other is supported)")
        require_list(self, "dates", most=MOST_DATES)
        require_count(self, "rights", most=MOST_RIGHTS)
        require_count(self, "least")
        if self.least > self._most:
            raise ValueError(
                f"Swing.least is {self.least}, over its {self.rights} rights or {len(self.dates)} dates. Lower it."
            )
        if self.least and not isinstance(self.payoff, Vanilla):
            raise ValueError("Swing.least needs a Call or a Put: a digital is never used at a loss. Leave it out.")

    @property
    def _most(self) -> int:
        return min(self.rights, len(self.dates))

    @property
    def _owed(self) -> np.ndarray:
        """The uses that are still due, by the rights left."""
        return np.arange(self._most + 1)[:, None] - (self._most - self.least)

    def in_units(self) -> tuple[Self, ArrayLike] | None:
        return self._per_strike()

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """The value's first axis counts the rights left."""
        paid = (np.arange(self._most + 1)[:, None] > 0) * at.payoff(self.payoff)
        return {PRICE: jnp.where(self._owed > 0, self.payoff.exercised(at), paid) if self.least else paid}

    def events(self) -> list[AnyEvent]:
        def used(fewer: Mapping[str, Array], at: Moment) -> Array:
            return fewer[PRICE] + self.payoff.exercised(at)

        def forced(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            """With too few dates to come, waiting is made worse than a use."""
            worse = jnp.roll(values[PRICE], 1, 0) + self.payoff.exercised(at) - at.spots[0]
            return {PRICE: jnp.where(self._owed >= len(self.dates) - at.index, worse, values[PRICE])}

        rights = [Exercise(used, self.dates[:-1], side=self.payoff.sign, ladder=True)] if self.rights else []
        return [*rights, *([Event(forced, self.dates[:-1])] if self.least else [])]

    def _least_value(self) -> float | None:
        return None if self.least else 0.0
