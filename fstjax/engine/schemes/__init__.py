"""Schemes: how to cross a span of time."""

from ...market import Market
from ...processes import Process
from ..accuracy import Accuracy
from ..outline import Outline
from ..sizing.ladder import for_lattice, needs_variances
from ..sizing.plan import Plan
from .barrier import BarrierScheme
from .base import Level, Scheme, Step, Tick
from .exact import ExactScheme, SteppedScheme
from .exercise import ExerciseScheme
from .mapped import DatesOnStates, SteppedOnStates
from .paper import PaperScheme
from .variance import BarrierOnVariance, DatesOnVariance, SteppedOnVariance

__all__ = ["Level", "Scheme", "Step", "Tick", "choose"]

_USUAL: tuple[type[Scheme], ...] = ExactScheme, ExerciseScheme, BarrierScheme, SteppedScheme
_ON_VARIANCES: tuple[type[Scheme], ...] = DatesOnVariance, BarrierOnVariance, SteppedOnVariance
_ON_STATES: tuple[type[Scheme], ...] = DatesOnStates, SteppedOnStates


def choose(
    outline: Outline, process: Process, market: Market, accuracy: Accuracy, order: int = 0
) -> tuple[type[Scheme], Plan]:
    """The first scheme that suits a contract, and its plan for a price or for Greeks up to this `order`."""
    kinds = _ON_VARIANCES if needs_variances(outline, process, market, accuracy) else _USUAL
    kind = next(kind for kind in (_ON_STATES if process.is_mapped else kinds) if kind.suits(outline, process))
    plan = for_lattice(kind.planner(outline, process, market), accuracy, order)
    if plan.plain and process.is_mapped:
        raise ValueError(f"The paper has no scheme for {type(process.model).__name__}. Leave plain=True out.")
    return PaperScheme if plan.plain else kind, plan
