"""Models that are made of others: one after another, or side by side."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from ..fields import Numbers, as_list, built_in, parameter, require_list
from ..market import Market
from ..processes import Process, process_of
from ..processes.factors import Factors
from ..processes.pieces import Pieces
from .base import LevyModel, Model
from .multi_asset import JointLevyModel
from .regimes import RegimeSwitching
from .stack import Stack
from .stochastic_volatility import StochasticVolatility
from .transform import TransformModel


def _as_stack(models: Any) -> Stack:
    if isinstance(models, Stack):
        return models
    listed = list(models) if isinstance(models, list | tuple) else []
    if not listed or not all(isinstance(model, LevyModel | JointLevyModel | RegimeSwitching) for model in listed):
        found = [type(model).__name__ for model in listed] if listed else repr(models)
        raise ValueError(f"Piecewise.models must be a list of Lévy or RegimeSwitching models, got {found}.")
    return Stack.of(listed)


@built_in
class Piecewise(Model):
    """A model that changes at known times.

    Args:
        models: Lévy models of any families, or regime models of one size. Only the first one's `initial` counts.
        times: When each model ends, in years from today. The last carries on past its time, as in a `Curve`.
    """

    models: Stack | Any = eqx.field(converter=_as_stack)
    times: Numbers = parameter(lower=0, role="time")
    _lists: ClassVar[tuple[str, ...]] = ("times",)

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return Pieces(self, market, today)

    def _parts(self) -> Sequence[Model]:
        return self.models.samples

    def _has_jumps(self) -> bool:
        return any(part._has_jumps() for part in self._parts())

    def check_structure(self) -> None:
        require_list(self, "times")
        if self.times.size != len(self.models):
            raise ValueError(
                f"Piecewise.times must have one end for each of the {len(self.models)} models, got {self.times.size}."
            )
        if len(self.models.members) > 1 and len({(part._regimes(), part._assets()) for part in self._parts()}) > 1:
            raise ValueError("Piecewise.models must all have the same number of regimes, and of assets.")


@built_in
class Sum(Model):
    """Independent factors that add in the log-price.

    Args:
        models: A list of one-asset models. At most one may have regimes. If several have regimes or a variance,
            as in double Heston, only European options can be priced.
    """

    models: Sequence[Model] = eqx.field(converter=as_list)

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        """Only the first factor may have states, and it alone carries the rates."""
        plain = [factor._as_factor(Market(market.spot), today) for factor in self._factors()]
        first, *others = sorted(plain, key=lambda own: (own.states == 1, not own.has_variance, len(own.jump_times)))
        if mapped := [type(own.model).__name__ for own in plain if own.is_mapped]:
            raise ValueError(f"A {mapped[0]} cannot be a factor of a Sum. Make the Sum first, and build it on that.")
        return Factors(self, process_of(first.model, market, today), others)

    def _parts(self) -> Sequence[Model]:
        return self.models

    def _has_jumps(self) -> bool:
        return any(part._has_jumps() for part in self.models)

    def _factors(self) -> Iterator[Model]:
        for part in self.models:
            yield from part._factors() if isinstance(part, Sum) else [part]

    def check_structure(self) -> None:
        if not self.models or not all(isinstance(part, Model) for part in self.models):
            raise ValueError(f"Sum.models must be one or more models, got {[type(x).__name__ for x in self.models]}.")
        if len({part._assets() for part in self.models}) > 1:
            raise ValueError("Sum.models must all have the same number of assets.")
        if (count := sum(part._regimes() > 1 for part in self._factors())) > 1:
            raise ValueError(f"At most one of Sum.models may have regimes, but {count} do. Join them in one chain.")


def has_hidden_state(model: Model) -> bool:
    return isinstance(model, StochasticVolatility | TransformModel) or model._regimes() > 1
