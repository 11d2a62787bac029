"""Processes: a model joined to a market, as the risk-neutral, discounted law of the log-prices in Fourier space."""

from jaxtyping import ArrayLike

from ...market import Market
from ...models.base import LevyModel, Model
from ...models.composite import Piecewise, Sum, has_hidden_state
from ...models.multi_asset import JointLevyModel
from ...models.regimes import RegimeSwitching
from ...models.stochastic_volatility import StochasticVolatility
from .base import Generator, Operator, Process, Transition
from .chain import Chain
from .factors import Factors
from .pieces import Pieces
from .variance import Variance

__all__ = ["Generator", "Operator", "Process", "Transition", "process_of"]


def process_of(model: Model, market: Market, today: ArrayLike = 0.0) -> Process:
    if isinstance(model, Sum):
        first, *others = sorted(model._factors(), key=has_hidden_state, reverse=True)
        plain = Market(market.spot)
        return Factors(model, process_of(first, market, today), [process_of(part, plain, today) for part in others])
    if isinstance(model, Piecewise):
        return Pieces(model, market, today)
    if isinstance(model, StochasticVolatility):
        return Variance(model, market, today)
    if isinstance(model, LevyModel | JointLevyModel | RegimeSwitching):
        return Chain(model, market, today)
    raise ValueError(f"{type(model).__name__} cannot be priced: subclass LevyModel or JointLevyModel.")
