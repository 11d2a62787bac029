"""Processes: a model joined to a market, as the risk-neutral, discounted law of the log-prices in Fourier space."""

from jaxtyping import ArrayLike

from ...market import Market
from ...models.base import LevyModel, Model
from ...models.multi_asset import JointLevyModel
from ...models.regimes import RegimeSwitching
from ...models.stochastic_volatility import StochasticVolatility
from .base import Generator, Operator, Process, Transition
from .chain import Chain
from .variance import Variance

__all__ = ["Generator", "Operator", "Process", "Transition", "process_of"]


def process_of(model: Model, market: Market, today: ArrayLike = 0.0) -> Process:
    if isinstance(model, StochasticVolatility):
        return Variance(model, market, today)
    if isinstance(model, LevyModel | JointLevyModel | RegimeSwitching):
        return Chain(model, market, today)
    raise ValueError(f"{type(model).__name__} cannot be priced: subclass LevyModel or JointLevyModel.")
