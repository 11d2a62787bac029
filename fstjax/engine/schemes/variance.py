"""Exact steps on a grid in the variance. Every node in the spot costs a matrix, so the lattices are smaller."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...contracts.events import Exercise
from ...numerics.elementary import complex_exp
from ..outline import Outline
from ..plan import Plan
from ..processes import Process, Transition
from ..rules import Values
from ..waves import Waves
from .base import Step, Tick
from .exact import ExactScheme
from .stepped import SteppedScheme
from ..processes.variance_axis import _E


class DatesOnVariance(ExactScheme):
    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        return Plan((1024, 4096, 16384))

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        """Nothing smooths a kink while the variance is near 0, and only a second solve shows the variance's error."""
        return jnp.ones(())

    def expect(self, spans: Array) -> None:
        self.operator = self.operator.expecting(spans)


class SteppedOnVariance(SteppedScheme):
    """An exercise boundary slants across the variances, so it has no Wiener-Hopf factor in the spot."""

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        if all(isinstance(event, Exercise) and not outline.events[event].jumps for event in outline.continuous):
            return Plan(_E.get('sizes',(256, 1024, 4096)), _E.get('orders',(1, 1.5, 2)), _E.get('grading',(0.04, 0.25)), _E.get('rounds',2), _E.get('rounds',2)+1)
        return Plan((1024, 4096), (0.5, 1, 1.5, 2), (0.04, 0.25), 2, 4)

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        return jnp.ones(())*_E.get('coarse',1)

    def rate_knots(self, maturity: Array, step_factor: ArrayLike) -> Array:
        """Only sharp ones, such as a dividend's spike in the yield. Each step takes its own integral of the rates."""
        return self.process.carry.sharp_knots(self.process.today, maturity, 15 * self.plan.bound / step_factor**2)

    def transition(self, step: Step, tick: Tick) -> Transition:
        carry = self.process.carry
        if not len(carry.knots):
            return step.transition
        own, whole = carry.accrued(tick.earlier, tick.later), carry.accrued(tick.start, tick.end)
        interest, payout = ((part - mean / tick.steps).sum() for part, mean in zip(own, whole, strict=True))
        ahead = complex_exp(1j * self.operator.omega[0] * (interest - payout) - interest)
        return dataclasses.replace(step.transition, rest=step.transition.rest * ahead)
