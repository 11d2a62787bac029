"""Processes: a model joined to a market, as the risk-neutral, discounted law of the log-prices in Fourier space."""

from jaxtyping import ArrayLike

from ...market import Market
from ...models.base import LevyModel, Model
from ...models.composite import Piecewise, Sum, has_hidden_state
from ...models.dated_jump import DatedJump
from ...models.multi_asset import JointLevyModel
from ...models.regimes import RegimeSwitching
from ...models.stochastic_volatility import StochasticVolatility
from ...models.transform import TransformModel
from .base import Generator, Operator, Process, Transition
from .chain import Chain
from .dated import Dated
from .factors import Factors
from .pieces import Pieces
from .transform import Transform
from .variance import Variance

__all__ = ["Generator", "Operator", "Process", "Transition", "process_of"]


def process_of(model: Model, market: Market, today: ArrayLike = 0.0) -> Process:
    factors = sorted(model._factors(), key=_rank, reverse=True) if isinstance(model, Sum) else [model]
    if isinstance(factors[0], DatedJump):
        raise ValueError("A DatedJump needs a model for all other times, as in Sum([BlackScholes(0.2), jump]).")
    first, plain = _of_factor(factors[0], market, today), Market(market.spot)
    if not isinstance(model, Sum):
        return first
    return Factors(model, first, [_of_factor(factor, plain, today) for factor in factors[1:]])


def _rank(factor: Model) -> tuple[bool, ...]:
    """Only the first factor may have states."""
    return factor._regimes() > 1, has_hidden_state(factor), not isinstance(factor, DatedJump)


def _of_factor(model: Model, market: Market, today: ArrayLike) -> Process:
    if isinstance(model, DatedJump):
        return Dated(model, market, today)
    if isinstance(model, TransformModel):
        return Transform(model, market, today)
    if isinstance(model, Piecewise):
        return Pieces(model, market, today)
    if isinstance(model, StochasticVolatility):
        return Variance(model, market, today)
    if isinstance(model, LevyModel | JointLevyModel | RegimeSwitching):
        return Chain(model, market, today)
    raise ValueError(f"{type(model).__name__} cannot be priced: subclass LevyModel, JointLevyModel or TransformModel.")
