"""What is left of a contract that is known only by its layers and events."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..contracts.base import Contract
from ..contracts.events import AnyEvent, Exercise
from ..contracts.moment import Layers, Moment
from ..contracts.payoffs import Struck
from ..contracts.wrapping import Wrapping
from ..fields import Numbers, as_array, parameter
from ..market import Market


def _amounts(held: Mapping[str, ArrayLike] | None) -> Any:
    return held and {name: as_array(amounts) for name, amounts in held.items()}


class Resumed(Wrapping):
    """A contract as it was written, some time later. Its rules still see their own times and indices.

    Args:
        contract: With its times counted from its own first day.
        elapsed: The years since then.
        passed: For each of its events, how many dates are over.
        held: How much of each layer the holder now has, or None if no event has changed that.
    """

    elapsed: Numbers = parameter(lower=0, closed=True)
    passed: tuple[int, ...] = eqx.field(static=True, converter=tuple)  # type: ignore[misc]  # `parameter` is no default
    held: dict[str, Array] | None = eqx.field(converter=_amounts, default=None)

    @property
    def maturity(self) -> Array:
        return jnp.maximum(self.contract.maturity - self.elapsed, 0.0)

    def _own(self, at: Moment, passed: int = 0) -> Moment:
        return dataclasses.replace(at, time=at.time + self.elapsed, index=at.index + passed)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return self.contract.at_maturity(self._own(at))

    def events(self) -> list[AnyEvent]:
        def left(event: AnyEvent, passed: int) -> AnyEvent:
            name = "value" if isinstance(event, Exercise) else "rule"
            rule: Callable[[Layers, Moment], Any] = getattr(event, name)
            terms: dict[str, Any] = {name: lambda values, at: rule(values, self._own(at, passed))}
            if event.dates is not None:
                terms["dates"] = jnp.maximum(jnp.atleast_1d(jnp.asarray(event.dates))[passed:] - self.elapsed, 0.0)
            return dataclasses.replace(event, **terms)

        return [left(*pair) for pair in zip(self.contract.events(), self.passed, strict=True)]

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        if self.held is None:
            return self.contract.today(values, self._own(at))
        return jnp.stack(jax.tree.leaves({name: jnp.vdot(own, values[name]) for name, own in self.held.items()})).sum()

    def control_variate(self) -> Struck | None:
        return self.contract.control_variate() if self.held is None else None

    def for_market(self, market: Market) -> Contract:
        return eqx.tree_at(lambda resumed: resumed.contract, self, self.contract.for_market(market))
