"""Schemes: how to cross a span of time, and the orders of the error that this leaves."""

from ..outline import Outline
from ..processes import Process
from .barrier import BarrierScheme
from .base import Readings, Scheme, Step, Tick
from .exact import ExactScheme
from .exercise import ExerciseScheme
from .paper import PaperScheme
from .stepped import SteppedScheme
from .variance import DatesOnVariance, SteppedOnVariance
from .variance_barrier import BarrierOnVariance

__all__ = ["PaperScheme", "Readings", "Scheme", "Step", "Tick", "scheme_for"]


def scheme_for(outline: Outline, process: Process, gridded: bool) -> type[Scheme]:
    """The first that suits a contract, and the last suits any. If `gridded`, the process has nodes in a variance."""
    kinds = (DatesOnVariance, BarrierOnVariance, SteppedOnVariance)
    usual = (ExactScheme, ExerciseScheme, BarrierScheme, SteppedScheme)
    return next(kind for kind in (kinds if gridded else usual) if kind.suits(outline, process))
