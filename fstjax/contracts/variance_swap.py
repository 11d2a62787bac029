"""`VarianceSwap`."""

from collections.abc import Iterator, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._jax.control import frozen
from ..fields import Numbers, Rule, built_in, parameter, require_list
from .base import Contract, OnFixings, Reduction, with_past
from .events import Event
from .fixings import PAID, Fixing, History, State
from .lists import is_spot
from .moment import Layers, Moment
from .returns import AssetReturns, ReturnPeriod


@built_in
class VarianceSwap(OnFixings):
    """A swap of the realised variance for a fixed one, paid at the last fixing.

    The realised variance is the sum of the squared log returns between fixings, over the years that they span.

    Args:
        fixings: Those to come. Years from today, increasing.
        strike: The fixed variance, such as 0.04 for a volatility of 20%.
        notional: The amount paid for each unit of variance.
        past: The spots at the fixings that have been made, oldest first.
        elapsed: The years since the first of those.
    """

    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    strike: Numbers = parameter(lower=0, closed=True, role="term", broadcasts=True, default=0.0)
    notional: Numbers = parameter(lower=0, broadcasts=True, default=1.0)
    past: Numbers = parameter(lower=0, default=())
    elapsed: Numbers | None = parameter(lower=0, closed=True, broadcasts=True, default=None)

    def check_structure(self) -> None:
        super().check_structure()
        require_list(self, "past", fewest=0)
        require_list(self, "fixings", fewest=1 if self.past.size else 2)
        if bool(self.past.size) == (self.elapsed is None):
            raise ValueError(
                "VarianceSwap.past and VarianceSwap.elapsed go together: the spots at the fixings so far, and the "
                "years since the first of them."
            )

    def rules(self) -> Iterator[Rule]:
        if self.elapsed is not None:
            yield Rule("elapsed", self.elapsed + self.maturity > 0, "above 0 if the last fixing is today")

    @property
    def _since_first(self) -> Array:
        """The years from the first fixing to today, which are negative if it is still to come."""
        return -self.fixings[0] if self.elapsed is None else self.elapsed

    def running_state(self) -> Mapping[str, ArrayLike]:
        squares = (jnp.diff(jnp.log(self.past)) ** 2).sum(where=is_spot(self.past[:-1]))
        return {"last": self.past[-1] if self.past.size else 1.0, "squares": squares}

    def fixing_rules(self) -> list[Fixing]:
        def fix(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            move = jnp.where((at.index != 0) | bool(self.past.size), jnp.log(at.spot / state["last"]), 0.0)
            return {"last": at.spot, "squares": state["squares"] + move**2}

        def settle(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            return {PAID: self.notional * (state["squares"] / (self._since_first + self.maturity) - self.strike)}

        return [Fixing(fix, self.fixings), Fixing(settle, self.maturity)]

    def resumed(self, state: State, history: History) -> Self:
        if self.elapsed is None and not history.passed(self.fixings).any():
            return self
        return with_past(self, history, elapsed=max(float(self._since_first) + history.years, 0.0))

    def without_scaling(self) -> Contract:
        return _SwapByLogs(self)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        so_far = spot / self.past[-1] if self.past.size else None
        bond, squares = returns.roll_back(_add_square, (1.0, 0.0), self.fixings, so_far)
        return Reduction(self._value(bond, squares))

    def _value(self, bond: Array, squares: Array) -> Array:
        """From the values of 1 and of the squares to come."""
        squares += bond * self.running_state()["squares"]
        return self.notional * (squares / (self._since_first + self.maturity) - self.strike * bond)

    def error_scale(self, spot: Array) -> ArrayLike:
        return self.notional


@built_in
class _SwapByLogs(Contract):
    """A squared return is a polynomial in the logs at its two ends, so layers of the later log's powers give it."""

    swap: VarianceSwap

    @property
    def maturity(self) -> Array:
        return self.swap.maturity

    def error_scale(self, spot: Array) -> ArrayLike:
        return self.swap.notional

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """Each is paid at maturity: the powers 0, 1 and 2 of the log at the next fixing, and the squares after it."""
        return {"powers": self._powers(at.spot, at), "squares": 0.0}

    def _powers(self, spots: Array, at: Moment) -> Array:
        logs = jnp.log(spots / frozen(jnp.sqrt(at.span[0] * at.span[1])))
        return jnp.stack([jnp.ones_like(logs), logs, logs**2])

    def _from(self, spots: Array, values: Layers, at: Moment) -> Array:
        """The squares to come, if the period that is under way began at these spots."""
        return values["squares"] + np.array([1, -2, 1]) @ (self._powers(spots, at)[::-1] * values["powers"])

    def events(self) -> list[Event]:
        def fix(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            powers = self._powers(at.spot, at) * values["powers"][0]
            return {"powers": powers, "squares": self._from(at.spot, values, at)}

        return [Event(fix, self.swap.fixings[:-1])]

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        swap, bond = self.swap, values["powers"][0]
        squares = self._from(swap.past[-1:], values, at) if swap.past.size else values["squares"]
        return swap._value(bond, squares)


def _add_square(values: tuple[Array, Array], period: ReturnPeriod) -> tuple[Array, Array]:
    """The values of 1, and of the squares to come: both paid at maturity."""
    bond, squares = values
    later = jnp.matvec(period.discount, squares)
    return jnp.matvec(period.discount, bond), later + jnp.matvec(period.log_moment(2), bond)
