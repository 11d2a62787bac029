"""A calibration posed on a surface, and its solution."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

import fstjax as fst

from ..quotes import Surface
from ..quotes.black import Floats
from .descent import Descent
from .minimum import Minimum, priced, root_mean_square
from .objective import Loss, SurfaceLoss
from .parameters.layout import lay_out
from .parameters.space import Space
from .search import Search
from .targets import targets_of, weighted_targets
from .uncertainty import Uncertainty, sensitivities, serial_correlation, uncertainty
from .weights import Weigh


@dataclasses.dataclass(frozen=True)
class WholeProblem:
    """A fit of one model to every expiry at once."""

    space: Space
    loss: Loss
    weigh: Weigh
    search: Search

    def objective(self, surface: Surface) -> SurfaceLoss:
        weights = self.weigh(surface.quotes)
        return SurfaceLoss(self.space, weighted_targets(surface.quotes, weights), self.loss)

    def solve(self, surface: Surface, starts: Floats) -> "WholeSolution":
        return self._ended(surface, self.search.best(self.objective(surface), starts))

    def polish(self, surface: Surface, point: Floats) -> "WholeSolution":
        return self._ended(surface, self.search.polish(self.objective(surface), point))

    def build(self, values: Any) -> fst.Model:
        return self.space.layout.build(values)

    def values_of(self, model: fst.Model) -> Any:
        """The inverse of `build`."""
        layout, values = lay_out(model)
        if layout.names != self.space.layout.names:
            raise ValueError(f"The model must have the parameters {', '.join(self.space.layout.names)}.")
        return values

    def at(self, surface: Surface, point: Floats, failure: str | None) -> "WholeSolution":
        """The solution that an earlier descent found."""
        return self._solution(surface, self.objective(surface), point, failure)

    def _ended(self, surface: Surface, run: Descent) -> "WholeSolution":
        assert isinstance(run.objective, SurfaceLoss)
        return self._solution(surface, run.objective, run.best.point, self.search.failure(run))

    def _solution(self, surface: Surface, loss: SurfaceLoss, point: Floats, failure: str | None) -> "WholeSolution":
        return WholeSolution(self, surface, point, failure, self.space.layout.names, self.space.values(point), loss)


@dataclasses.dataclass(frozen=True, eq=False)
class WholeSolution(Minimum):
    """What a fit of one model to the whole surface found, and the `objective` that it minimised."""

    problem: WholeProblem
    objective: SurfaceLoss

    @property
    def fewest_quotes(self) -> int:
        return max(len(self.point), 1)

    def usual_miss(self, misses: pd.Series) -> float:
        return root_mean_square(misses)

    def uncertainty(self) -> Uncertainty:
        return uncertainty(self.objective, self.point)

    def serial_correlation(self) -> float:
        return serial_correlation(self.objective, self.point)

    @functools.cached_property
    def _sensitivities(self) -> Floats:
        return sensitivities(self.objective, self.point)

    def risk(self, gradients: Floats) -> Floats:
        return self._sensitivities @ gradients

    def quotes(self) -> pd.DataFrame:
        quotes, objective = self.surface.quotes, self.objective
        weights = self.problem.weigh(quotes)
        if not weights.all():
            objective = objective.on(targets_of(quotes, np.ones(len(quotes))))
        return priced(quotes, weights, objective.time_values(self.point)[:, 0], objective.vols(self.point)[:, 0])
