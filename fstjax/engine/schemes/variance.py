"""Exact steps on a grid in the variance. Every node in the spot costs a matrix, so the lattices are smaller."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...contracts.events import Exercise
from ...numerics.elementary import complex_exp
from ...numerics.lattice import filtered
from ..outline import Outline
from ..plan import Plan
from ..processes import Process, Transition
from ..processes.variance_grid import VarianceGrid
from ..rules import Rules
from ..waves import Waves
from .base import Readings, Step, Tick
from .exact import ExactScheme
from .stepped import SteppedScheme

_SAFETY = 1.3  # next to a boundary, errors swing with the spot
_ROUGH = 5.0  # on the first size, seeded draws were off by up to four times the change that shows
_SLOW = 2.5  # where an error falls slowly or changes sign, a coarser solve can be closer than this one


def _graded(*lengths: int) -> tuple[float, ...]:
    """The cuts between spans of these lengths. As powers of 2, they let one run of squarings make every step."""
    return tuple(np.cumsum(lengths[:-1]) / sum(lengths))


def error_share(waves: Waves, usual: float) -> Array:
    """Of the change in a coarser solve. With a correlation near -1 or 1, short waves last, and errors fall slowly."""
    return jnp.where(waves.top_decay > 15, usual, _SLOW)


class DatesOnVariance(ExactScheme):
    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        return Plan((1024, 4096, 16384))

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        """Nothing smooths a kink while the variance is near 0, and only a second solve shows the variance's error."""
        return jnp.asarray(_SLOW)

    def expect(self, spans: Array, rounds: Array) -> None:
        self.operator = self.operator.expecting(spans)


class SteppedOnVariance(SteppedScheme):
    """An exercise boundary slants across the variances, so it has no Wiener-Hopf factor in the spot."""

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        assert isinstance(process, VarianceGrid)
        self._filters = min(plan.orders) >= 1 and plan.points >= 512  # they would blur a jump, or the first size
        super().__init__(rules, dataclasses.replace(process, kinked=self._filters), plan, turned)

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        if all(isinstance(event, Exercise) and not outline.events[event].jumps for event in outline.continuous):
            plan = Plan((256, 1024, 2048, 4096), (1, 1.5, 2), _graded(1, 4, 16, 32), 1, 2)
            # On the first size, an error shows reliably only for a right to a payoff, beside its control variate.
            simple = outline.layout.size == 1 and outline.contract.control_variate() is not None
            return dataclasses.replace(plan, slope_level=1) if simple else plan.at(1)
        return Plan((1024, 4096), (0.5, 1, 1.5, 2), _graded(1, 4, 16), 2, 4)

    def expect(self, spans: Array, rounds: Array) -> None:
        if grading := self.plan.grading:
            finest = grading[0] * spans.sum() / (rounds.max().clip(1) * self.plan.ratios[-1])
            count = len(self.plan.ratios) + round(np.log2((1 - grading[-1]) / grading[0]))
            self.operator = self.operator.expecting_doublings(finest, count)

    def wanted_rounds(self, waves: Waves, maturity: Array) -> tuple[Array, Array]:
        """Next to a boundary the error is no series in the step, so the coarser solve takes fewer steps too."""
        return jnp.asarray(1.0 + (1024 <= self.lattice.shape[0] < 4096)), jnp.array(True)

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        if self.lattice.shape[0] < 512:
            return jnp.asarray(_ROUGH)
        fine = self.lattice.shape[0] >= 1024 and min(self.plan.orders) >= 1
        return error_share(waves, _SAFETY / 2 if fine else _SAFETY)

    def smoothed(self, values: Readings) -> Readings:
        """The last steps are too short to damp the shortest wave, which would swamp gamma."""
        return filtered(values) if self._filters else values

    def safety_factor(self, waves: Waves) -> float:
        return _ROUGH if self.lattice.shape[0] < 512 else _SAFETY

    @classmethod
    def rate_knots(cls, process: Process, plan: Plan, maturity: Array, step_factor: ArrayLike) -> Array:
        """Only sharp ones, such as a dividend's spike in the yield. Each step takes its own integral of the rates."""
        return process.carry.sharp_knots(process.today, maturity, 15 * plan.bound / step_factor**2)

    def transition(self, step: Step, tick: Tick) -> Transition:
        carry = self.process.carry
        if not len(carry.knots):
            return step.transition
        own, whole = carry.accrued(tick.earlier, tick.later), carry.accrued(tick.start, tick.end)
        interest, payout = ((part - mean / tick.steps).sum() for part, mean in zip(own, whole, strict=True))
        ahead = complex_exp(1j * self.operator.omega[0] * (interest - payout) - interest)
        return step.transition.times(ahead)
