"""Schemes: how to cross a span of time, and the orders of the error that this leaves."""

from ..outline import Outline
from .barrier import BarrierScheme
from .base import Readings, Scheme, Step, Tick
from .exact import ExactScheme
from .exercise import ExerciseScheme
from .paper import PaperScheme
from .stepped import SteppedScheme

__all__ = ["PaperScheme", "Readings", "Scheme", "Step", "Tick", "scheme_for"]


def scheme_for(outline: Outline, assets: int) -> type[Scheme]:
    """The first that suits a contract. The last suits any."""
    return next(
        kind for kind in (ExactScheme, ExerciseScheme, BarrierScheme, SteppedScheme) if kind.suits(outline, assets)
    )
