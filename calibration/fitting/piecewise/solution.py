"""What a fit by pieces found."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax._jax.arrays import on_host

from ...quotes.black import Floats
from ..minimum import Minimum, priced
from ..prices import time_values_of
from ..stand_ins import exposures
from ..vols import Smiles


@dataclasses.dataclass(frozen=True, eq=False)
class PieceSolution(Minimum):
    """Its parameters are too many for the quotes to determine one by one, so they have no standard errors."""

    @functools.cached_property
    def _objective(self) -> Any:
        """It is large, so it is made again only if a risk is wanted."""
        return self.problem.objective(self.surface)

    @property
    def fewest_quotes(self) -> int:
        return 1  # the ties between pieces settle what the quotes do not

    def risk(self, gradients: Floats) -> Floats:
        return self._objective.risk(self.problem.position(self._objective, self.point), gradients)

    def slope(self, change: Floats) -> Floats:
        return self._objective.slope(self.problem.position(self._objective, self.point), change)

    def usual_miss(self, misses: pd.Series) -> float:
        return float(misses.median())  # a few wide quotes are missed by much, and those make up the mean square

    def quotes(self) -> pd.DataFrame:
        """By the pricer itself, and not by the fit's own quadrature."""
        quotes = self.surface.quotes
        terms = quotes["maturity"].to_numpy(), (quotes["strike"] / quotes["forward"]).to_numpy()
        values = time_values_of(self.model, *terms)
        return priced(quotes, self.problem.weigh(quotes), values, Smiles(*terms).implied(values))


def overlaps(ends: Floats, model: fst.Model) -> tuple[list[Any], Floats]:
    """A model's own pieces, and the share that each has of the span up to each of `ends`."""
    pieces = list(on_host(model).models) if isinstance(model, fst.Piecewise) else [on_host(model)]
    years = exposures(np.append(0, ends), np.asarray(getattr(model, "times", [0])))
    return pieces, np.diff(years, axis=0) / np.diff(ends, prepend=0)[:, None]
