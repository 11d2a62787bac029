"""What every kind of fit finds, whether it fits one model to the whole surface or a piece to each expiry."""

import abc
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import fstjax as fst

from ..quotes import Surface
from ..quotes.black import Floats, intrinsic
from .uncertainty import Uncertainty
from .vols import RESOLVED


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum(abc.ABC):
    """Where a descent ended.

    Attributes:
        problem: A dataclass with a `weigh` function, a `search`, and a `polish(surface, point)` that fits again.
        surface: The quotes that were fitted.
        point: The position, in the problem's own coordinates.
        failure: Why the fit did not converge, or None if it did.
        names: The name of each fitted parameter.
        values: The value of each.
        local_times: If not None, the model is the local volatility of the one that was fitted, at these expiries.
    """

    problem: Any
    surface: Surface
    point: Floats
    failure: str | None
    names: list[str]
    values: Floats
    local_times: Floats | None = dataclasses.field(default=None, kw_only=True)

    @property
    def model(self) -> fst.Model:
        return self.build(self.values)

    def build(self, values: Any) -> fst.Model:
        """The model with these parameters in place of `values`. JAX can trace it."""
        model = self.problem.build(values)
        return model if self.local_times is None else fst.LocalVolatility(model, self.local_times)

    @property
    @abc.abstractmethod
    def fewest_quotes(self) -> int:
        """How many quotes it takes to determine a point."""

    @abc.abstractmethod
    def risk(self, gradients: Floats) -> Floats:
        """[weighted quotes, ...]: the derivatives in their vols of what has these `gradients` in `values`."""

    def slope(self, change: Floats) -> Floats:
        """The derivative of each of `values` along a `change` in the vols of the weighted quotes."""
        return change @ self.risk(np.eye(len(self.values)))

    @abc.abstractmethod
    def quotes(self) -> pd.DataFrame:
        """The surface's quotes, with the columns that `priced` adds."""

    @abc.abstractmethod
    def usual_miss(self, misses: pd.Series) -> float:
        """The typical size of these absolute errors in vol, of which there is one for each quote."""

    def uncertainty(self) -> Uncertainty | None:
        """The covariance and status of the parameters, or None if the quotes cannot determine them one by one."""
        return None

    def serial_correlation(self) -> float:
        """The correlation of errors at neighbouring strikes, or NaN if there are no standard errors to spoil."""
        return np.nan


def root_mean_square(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def priced(quotes: pd.DataFrame, weights: Floats, values: Floats, vols: Floats) -> pd.DataFrame:
    """The quotes beside a model's time values, in forwards, and vols. `resolved` is False where a vol is continued."""
    floor = intrinsic(quotes["forward"], quotes["strike"], quotes["is_call"])
    return quotes.assign(
        weight=weights / weights[weights > 0].mean(),
        model_price=quotes["discount"] * (quotes["forward"] * np.maximum(values, 0) + floor),
        model_vol=vols,
        resolved=values >= RESOLVED,
    )
