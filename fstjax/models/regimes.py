"""A Markov chain that switches between Lévy models."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, as_list, built_in, parameter
from ..market import Market
from ..processes import Process
from ..processes.chain import Regimes
from .base import LevyModel, Model
from .multi_asset import JointLevyModel
from .stack import Stack


@built_in
class RegimeSwitching(Model):
    """A model that follows one of several Lévy models, as a Markov chain switches between them.

    The holder of an option sees the regime.

    Args:
        regimes: The n models, which may be of different families.
        generator: n by n. Entry [i][j] is the yearly rate of switching from i to j, and each row sums to 0.
        initial: The n probabilities of today's regime.
        switch_jumps: n by n. Entry [i][j] is the log-price's jump at that switch, compensated in regime i's drift. With
            several assets each entry is one number for all, or a list with one for each.
    """

    regimes: Sequence[LevyModel | JointLevyModel] = eqx.field(converter=as_list)
    generator: Numbers = parameter()
    initial: Numbers = parameter(0, 1, closed=True)
    switch_jumps: Numbers | None = parameter(default=None)
    _lists: ClassVar[tuple[str, ...]] = ("generator", "initial", "switch_jumps")

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return Regimes(self, market, today)  # type: ignore[call-arg]  # it inherits its constructor

    def _map(self, function: Callable[[Any], Array]) -> Array:
        """`function` of every regime, stacked. Regimes of one family are evaluated together, however many they are."""
        regimes = self.regimes
        return function(regimes[0])[None] if len(regimes) == 1 else Stack.of(regimes).map(function, together=True)

    def _parts(self) -> Sequence[Model]:
        return self.regimes

    def _regimes(self) -> int:
        return len(self.regimes)

    def check_structure(self) -> None:
        size = len(self.regimes)
        if size == 0 or not all(isinstance(regime, LevyModel | JointLevyModel) for regime in self.regimes):
            found = [type(regime).__name__ for regime in self.regimes]
            raise ValueError(f"RegimeSwitching.regimes must be one or more Lévy models, got {found}.")
        counts = {asset_count(regime) for regime in self.regimes}
        if len(counts) > 1:
            raise ValueError(f"RegimeSwitching.regimes must all have the same number of assets, got {sorted(counts)}.")
        square = (size, size)
        shapes: dict[str, list[tuple[int, ...]]] = {
            "generator": [square],
            "initial": [(size,)],
            "switch_jumps": [square, (*square, *counts)],
        }
        for name, valid in shapes.items():
            if (value := getattr(self, name)) is not None and value.shape not in valid:
                raise ValueError(
                    f"RegimeSwitching.{name} must have shape {valid[0]} for {size} regimes, got {value.shape}."
                )

    def rules(self) -> Iterator[Rule]:
        diagonal = np.eye(len(self.regimes), dtype=bool)
        yield Rule("generator", (self.generator >= 0) | diagonal, ">= 0 off its diagonal")
        balanced = abs(self.generator.sum(-1)) <= 1e-8 * (1 + abs(self.generator).sum(-1))
        yield Rule("generator", balanced, "a matrix whose rows each sum to 0")
        yield Rule("initial", abs(self.initial.sum(-1) - 1) <= 1e-8, "probabilities that sum to 1")
        if self.switch_jumps is not None:
            rows = self.generator.ndim - 2  # 1 among the pieces of a `Piecewise`
            yield Rule("switch_jumps", self.switch_jumps.diagonal(0, rows, rows + 1) == 0, "0 on its diagonal")


def asset_count(model: Model) -> int:
    return model._assets()
