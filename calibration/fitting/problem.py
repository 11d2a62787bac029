"""A calibration posed on a surface, and its solution."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import fstjax as fst

from ..quotes import Surface
from ..quotes.black import Floats, intrinsic
from .descent import Descent
from .objective import Loss, Objective
from .search import Search
from .space import Space
from .targets import targets_of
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
        return Objective(self.space, targets_of(surface.quotes[weights > 0], weights[weights > 0]), self.loss)

    def solve(self, surface: Surface, starts: Floats) -> "Solution":
        return self._solution(surface, self.search.best(self.objective(surface), starts))

    def polish(self, surface: Surface, point: Floats) -> "Solution":
        return self._solution(surface, self.search.polish(self.objective(surface), point))

    def _solution(self, surface: Surface, run: Descent) -> "Solution":
        failure = None
        if not run.converged(self.search.tolerance):
            failure = (
                f"the loss was still falling after {run.steps} steps. Raise max_steps (--max-steps)"
                if run.steps >= self.search.max_steps
                else "the optimiser stalled short of a minimum. Try another seed (--seed)"
            ) + ", or fix a parameter that the quotes do not determine"
        return Solution(self, surface, run.objective, run.best.point, failure)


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

    def quotes(self) -> pd.DataFrame:
        """The surface's quotes, with what the model makes of them. `resolved` is False where its vol is continued."""
        quotes, objective = self.surface.quotes, self.objective
        weights = self.problem.weigh(quotes)
        if not weights.all():
            objective = objective.on(targets_of(quotes, np.ones(len(quotes))))
        value = objective.time_values(self.point)[:, 0]
        floor = intrinsic(quotes["forward"], quotes["strike"], quotes["is_call"])
        return quotes.assign(
            weight=weights / weights[weights > 0].mean(),
            model_price=quotes["discount"] * (quotes["forward"] * np.maximum(value, 0) + floor),
            model_vol=objective.vols(self.point)[:, 0],
            resolved=value >= RESOLVED,
        )
