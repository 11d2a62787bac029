"""`Delayed`."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, built_in, parameter, require_list, require_type
from ..market import DATE_TOLERANCE, Market
from .base import Contract, Reduction
from .events import AnyEvent, Exercise
from .moment import Layers, Moment
from .returns import AssetReturns
from .wrapping import Wrapping


@built_in
class Delayed(Wrapping):
    """A contract whose every payment is made some time after the date that fixes it.

    Args:
        contract: The contract, as if it paid at once.
        lag: In years: one number, or one for each of `dates`.
        dates: An amount that is fixed on one of these, or since the one before, has that date's lag. The last lag
            carries on.
        due, due_times: The amounts that have been fixed but not yet paid, and when they will be.
    """

    lag: Numbers = parameter(lower=0, closed=True, role="term")
    dates: Numbers | None = parameter(lower=0, closed=True, role="time", default=None)
    due: Numbers = parameter(default=())
    due_times: Numbers = parameter(lower=0, closed=True, default=())

    def check_structure(self) -> None:
        require_type(self, "contract", Contract, "a contract such as European(Put(100), 1.0)")
        if isinstance(self.contract, Delayed):
            raise ValueError("Delayed.contract is already delayed. Give it one lag, the sum of the two.")
        if self.dates is not None:
            require_list(self, "dates")
        if self.lag.shape not in ((), jnp.shape(0 if self.dates is None else self.dates)):
            raise ValueError(f"Delayed.lag must be one number, or one for each of dates, got shape {self.lag.shape}.")
        require_list(self, "due", fewest=0)
        if self.due_times.shape != self.due.shape:
            raise ValueError(f"Delayed.due_times must have one time for each of the {self.due.size} amounts due.")

    def rules(self) -> Iterator[Rule]:
        yield Rule("lag", self.lag <= 1, "at most a year; two days are 2 / 365")

    def check_market(self, market: Market, assets: int) -> None:
        if isinstance(market.rate, jax.Array) and market.rate.ndim:
            raise ValueError("Delayed is not supported with a rate for each regime. Use one rate, or a Curve.")
        super().check_market(market, assets)

    def payment_time(self, time: ArrayLike) -> Array:
        """When an amount that is fixed at `time` is paid."""
        if self.dates is None or not self.lag.ndim:
            return jnp.add(time, self.lag)
        earlier = (self.dates[:-1] < jnp.asarray(time)[..., None] - DATE_TOLERANCE).sum(-1)
        return jnp.asarray(self.lag)[earlier] + time

    def for_market(self, market: Market) -> Contract:
        return _Discounted(self.contract.for_market(market), self, market, market.discount(self.due_times) @ self.due)


@built_in
class _Discounted(Wrapping):
    """Every payment of `contract`, times the discount over its lag; and, if it is not None, what is `due` today."""

    terms: Delayed
    market: Market
    due: Array | None = None

    def _discount(self, time: ArrayLike) -> Array:
        return self.market.discount(self.terms.payment_time(time)) / self.market.discount(time)

    def _of(self, contract: Contract) -> Contract:
        """The spot is left out, so that spots share a solve."""
        return _Discounted(contract, self.terms, Market(1.0, self.market.rate))

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction | None:
        """What a reduction knows is paid at the maturity, and so is all of a contract with no events."""
        if self.due is not None:
            rest = self._of(self.contract)
            found = rest.reduced(spot, returns) or Reduction(0.0, rest, any_market=True)
            return dataclasses.replace(found, known=found.known + self.due)
        last = self._discount(self.maturity)
        if (own := self.contract.reduced(spot, returns)) is not None:
            return dataclasses.replace(own, known=last * own.known, contract=own.contract and self._of(own.contract))
        return None if self.contract.events() else Reduction(0.0, self.contract, quantity=last, any_market=True)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return _times(self._discount(self.maturity), self.contract.at_maturity(at))

    def events(self) -> list[AnyEvent]:
        def scaled(rule: Callable[[Layers, Moment], Any]) -> Callable[[Layers, Moment], Any]:
            """The rule works in the money of its own payment date."""

            def apply(values: Layers, at: Moment) -> Any:
                factor = self._discount(at.time)
                reading = dataclasses.replace(at, _read=lambda layer, spots: at._read(layer, spots) / factor)
                return _times(factor, rule(_times(1 / factor, values), reading))

            return apply

        return [
            dataclasses.replace(event, value=scaled(event.value))
            if isinstance(event, Exercise)
            else dataclasses.replace(event, rule=scaled(event.rule))
            for event in self.contract.events()
        ]

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        return self.contract.today(values, at)

    def _diagnostics(self, of: Callable[[Contract], dict[str, Any]]) -> dict[str, Any]:
        return self.contract._diagnostics(lambda contract: of(dataclasses.replace(self, contract=contract)))

    def _loss_trigger(self) -> Array | None:
        return self.contract._loss_trigger()


def _times(factor: Array, values: Any) -> Any:
    if isinstance(values, Mapping):
        return {name: factor * value for name, value in values.items()}
    return factor * values
