"""The last stage of a solve: from today's values at the nodes to the price at any spot, and its error."""

from .base import Readoff, Solved, at_expiry
from .exercise import ExerciseReadoff
from .stepped import BarrierReadoff, SteppedReadoff

__all__ = ["BarrierReadoff", "ExerciseReadoff", "Readoff", "Solved", "SteppedReadoff", "at_expiry"]
