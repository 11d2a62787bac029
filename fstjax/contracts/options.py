"""What all options on one payoff have in common."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import built_in, require_type
from ..market import Market
from .base import Contract, require_one_asset
from .events import Exercise
from .fixings import History, State
from .moment import Layers, Moment
from .payoffs import AbstractPayoff, Struck, Vanilla


class Option(Contract):
    """A contract with a `payoff`, which supplies all that depends on it. A subclass says when it is paid."""

    if TYPE_CHECKING:

        @property
        def payoff(self) -> AbstractPayoff: ...

    def check_structure(self) -> None:
        require_type(self, "payoff", AbstractPayoff, "a payoff such as Put(strike) or Payoff(function)")

    def check_market(self, market: Market, assets: int) -> None:
        self.payoff.check_assets(assets)

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        return self.payoff.today(values, rough=False)

    def error_scale(self, spot: Array) -> ArrayLike:
        return jnp.maximum(spot, self.payoff.fixed_amount())

    def pivot_spot(self) -> ArrayLike | None:
        return self.payoff.strike if isinstance(self.payoff, Struck) and self.payoff.on is None else None

    def resumed(self, state: State, history: History) -> Contract | None:
        """An option that is still held has not been exercised."""
        return self

    def _per_strike(self) -> tuple[Self, ArrayLike] | None:
        if not isinstance(self.payoff, Vanilla):
            return None
        return eqx.tree_at(lambda option: option.payoff.strike, self, jnp.ones(())), self.payoff.strike

    def _least_value(self) -> float | None:
        return 0.0 if isinstance(self.payoff, Struck) else None

    def _rougher_today(self, values: Layers, at: Moment) -> ArrayLike:
        return self.payoff.today(values, rough=True)

    def _loss_trigger(self) -> Array | None:
        return self.payoff.loss_trigger()

    def _diagnostics(self, of: Callable[[Contract], dict[str, Any]]) -> dict[str, Any]:
        return self.payoff.diagnostics(lambda payoff: of(eqx.tree_at(lambda option: option.payoff, self, payoff)))


@built_in
class PlainOption(Option):
    """An option that pays its payoff at maturity, unless it has been exercised."""

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return self.payoff.layers(at)

    def in_units(self) -> tuple[Self, ArrayLike] | None:
        return self._per_strike()

    def control_variate(self) -> Struck | None:
        return self.payoff if isinstance(self.payoff, Vanilla) else None

    def _exercise(self, dates: Array | None) -> Exercise:
        side = self.payoff.sign if isinstance(self.payoff, Struck) else 0
        return Exercise(lambda _, at: self.payoff.exercised(at), dates, side=side)


class PathOption(Option):
    """A call or put on something that is worked out from the path of one asset."""

    def check_structure(self) -> None:
        require_type(self, "payoff", Vanilla, "a Call or a Put (no other is supported)")

    def check_market(self, market: Market, assets: int) -> None:
        require_one_asset(self, assets)
        super().check_market(market, assets)
