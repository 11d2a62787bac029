"""`KnockOut` and `KnockIn`."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, built_in, parameter, require_list, require_type
from ..market import DATE_TOLERANCE, Market
from .base import Contract
from .events import PRICE, AnyEvent, Change, Exercise, Touch
from .fixings import History, State
from .moment import Moment
from .options import Option, PlainOption
from .payments import Payment
from .payoffs import AbstractPayoff
from .underlyings import Underlying, check_watched, level


class Barrier(Option):
    """A barrier is hit when the spot, or the level of `on`, is at or beyond it.

    It is watched on the `monitoring` dates, or all the time if that is None.
    """

    option: PlainOption
    lower: Numbers | None = parameter(role="term", broadcasts=True, default=None)
    upper: Numbers | None = parameter(role="term", broadcasts=True, default=None)
    rebate: Numbers = parameter(lower=0, closed=True, role="term", broadcasts=True, default=0.0)
    monitoring: Numbers | None = parameter(lower=0, closed=True, role="time", default=None)
    on: Underlying | None = None

    @property
    def payoff(self) -> AbstractPayoff:
        return self.option.payoff

    @property
    def maturity(self) -> Array:
        return self.option.maturity

    def check_structure(self) -> None:
        require_type(self, "option", PlainOption, "European, Bermudan or American (no other is supported)")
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
            in_time = self.monitoring[..., -1] <= self.maturity + DATE_TOLERANCE
            yield Rule("monitoring", in_time, "dates no later than the option's maturity")

    def check_market(self, market: Market, assets: int) -> None:
        super().check_market(market, assets)
        check_watched(type(self).__name__, self.on, assets)

    def error_bound(self) -> float:
        return max(self.option.error_bound(), 1e-5 if self.monitoring is None else 1e-6)

    def error_scale(self, spot: Array) -> ArrayLike:
        return jnp.maximum(super().error_scale(spot), self.rebate)

    def _is_over(self, history: History) -> bool:
        return self.monitoring is not None and bool(history.passed(self.monitoring).all())

    def _touch(self, rule: Change) -> Touch:
        return Touch(rule, self.monitoring, lower=self.lower, upper=self.upper, on=self.on)

    def _paid(self, at: Moment) -> ArrayLike:
        layers = self.option.at_maturity(at)
        if len(layers) > 1:
            raise ValueError(f"A barrier on a {type(self.payoff).__name__} is not supported.")
        return layers[PRICE]

    def _diagnostics(self, of: Callable[[Contract], dict[str, Any]]) -> dict[str, Any]:
        return of(self)


@built_in
class KnockOut(Barrier):
    """An option that is cancelled when a barrier is hit.

    Args:
        option: A `European`, `Bermudan` or `American`.
        lower: A spot at or below this is a hit, or None for no such barrier. An array broadcasts.
        upper: Likewise for a spot at or above it.
        rebate: The amount paid at the hit.
        monitoring: The dates on which the barriers are checked, in years from today. None checks them all the time.
        on: With several assets, what the barriers watch, as for `Call`.
    """

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: self._paid(at)}

    def events(self) -> list[AnyEvent]:
        return [self._touch(lambda values, at: {PRICE: self.rebate}), *self.option.events()]

    def resumed(self, state: State, history: History) -> Contract | None:
        return None if not state[PRICE] else self.option if self._is_over(history) else self


@built_in
class KnockIn(Barrier):
    """An option that its holder receives only when a barrier is hit.

    Args:
        option, lower, upper, monitoring, on: As for `KnockOut`.
        rebate: The amount paid at maturity if there is no hit.
    """

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {"received": self._paid(at), PRICE: self.rebate}

    def events(self) -> list[AnyEvent]:
        rights = (right for right in self.option.events() if isinstance(right, Exercise))
        received = (dataclasses.replace(right, layer="received") for right in rights)
        return [self._touch(lambda values, at: {PRICE: values["received"]}), *received]

    def resumed(self, state: State, history: History) -> Contract:
        if state["received"]:
            return self.option
        return Payment(self.rebate, self.maturity) if self._is_over(history) else self

    def _substitute(self, market: Market) -> tuple[Array, Contract]:
        """Once it is hit it is the inner option, which has methods and a bound of its own."""
        watched, barriers = level(self.on, market.spot.reshape(-1)), self._touch(lambda *_: {}).barriers
        hit = jnp.stack([inward * (watched - at) <= 0 for inward, at in barriers.items()]).any(0)
        if self.monitoring is not None:
            hit &= self.monitoring[0] <= DATE_TOLERANCE
        return hit, self.option
