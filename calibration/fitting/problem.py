"""A calibration posed on a surface, and its solution."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fstjax as fst

from ..quotes import Surface
from ..quotes.black import Floats, intrinsic
from .descent import Descent
from .objective import Loss, Objective
from .parameters.space import Space
from .search import Search
from .targets import targets_of, weighted_targets
from .uncertainty import sensitivities
from .vols import RESOLVED
from .weights import Weigh


@dataclasses.dataclass(frozen=True)
class Problem:
    space: Space
    loss: Loss
    weigh: Weigh
    search: Search

    def objective(self, surface: Surface) -> Objective:
        weights = self.weigh(surface.quotes)
        return Objective(self.space, weighted_targets(surface.quotes, weights), self.loss)

    def solve(self, surface: Surface, starts: Floats) -> "Solution":
        return self._solution(surface, self.search.best(self.objective(surface), starts))

    def polish(self, surface: Surface, point: Floats) -> "Solution":
        return self._solution(surface, self.search.polish(self.objective(surface), point))

    def _solution(self, surface: Surface, run: Descent) -> "Solution":
        return Solution(self, surface, run.objective, run.best.point, self.search.failure(run))


class Solution(NamedTuple):
    """`failure` says why the fit did not converge, and is None if it did."""

    problem: Problem
    surface: Surface
    objective: Objective
    point: Floats
    failure: str | None

    @property
    def values(self) -> Floats:
        return self.problem.space.values(self.point)

    @property
    def model(self) -> fst.Model:
        return self.problem.space.layout.build(self.values)

    @property
    def names(self) -> list[str]:
        return self.problem.space.layout.names

    @property
    def fewest_quotes(self) -> int:
        return max(len(self.point), 1)

    def build(self, values: Any) -> fst.Model:
        return self.problem.space.layout.build(values)

    def risk(self, gradients: Floats) -> Floats:
        """[weighted quotes, ...]: the derivatives in their vols of what has these `gradients` in `values`."""
        return sensitivities(self.objective, self.point) @ gradients

    def quotes(self) -> pd.DataFrame:
        """The surface's quotes, with what the model makes of them. `resolved` is False where its vol is continued."""
        quotes, objective = self.surface.quotes, self.objective
        weights = self.problem.weigh(quotes)
        if not weights.all():
            objective = objective.on(targets_of(quotes, np.ones(len(quotes))))
        return priced(quotes, weights, objective.time_values(self.point)[:, 0], objective.vols(self.point)[:, 0])


def priced(quotes: pd.DataFrame, weights: Floats, values: Floats, vols: Floats) -> pd.DataFrame:
    floor = intrinsic(quotes["forward"], quotes["strike"], quotes["is_call"])
    return quotes.assign(
        weight=weights / weights[weights > 0].mean(),
        model_price=quotes["discount"] * (quotes["forward"] * np.maximum(values, 0) + floor),
        model_vol=vols,
        resolved=values >= RESOLVED,
    )
