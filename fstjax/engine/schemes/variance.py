"""The schemes for a grid in the variance, on which a step is a matrix at each frequency."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...contracts.events import Exercise
from ...numerics import wiener_hopf
from ...numerics.elementary import complex_exp
from ...numerics.lattice import FADE
from ...processes import Generator, Transition
from ...processes.variance_grid import VarianceGrid
from ..problem import Problem
from ..rules import Values
from ..sizing.plan import Plan
from ..sizing.planners import VarianceBarrierPlanner, VarianceDatesPlanner, VarianceSteppedPlanner
from .barrier import BarrierScheme
from .base import Step, Tick
from .exact import ExactScheme, SteppedScheme


class DatesOnVariance(ExactScheme):
    planner = VarianceDatesPlanner

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        self.operator = self.operator.expecting(problem.segments.end - problem.segments.start)


class SteppedOnVariance(SteppedScheme):
    """An exercise boundary slants across the variances, so it has no Wiener-Hopf factor in the spot."""

    planner = VarianceSteppedPlanner

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        assert isinstance(self.process, VarianceGrid)
        # The last steps are too short to damp the shortest waves. A filter would blur a jump, or the first size.
        self.leaves_ripple = min(plan.orders) >= 1 and plan.points >= 512
        self.process = dataclasses.replace(self.process, kinked=self.leaves_ripple)
        if grading := plan.grading:
            life = (problem.segments.end - problem.segments.start).sum()
            finest = grading[0] * life / (problem.steps.max().clip(1) * plan.ratios[-1])
            count = len(plan.ratios) + round(np.log2((1 - grading[-1]) / grading[0]))
            self.operator = self.operator.expecting_doublings(finest, count)

    def transition(self, step: Step, tick: Tick) -> Transition:
        carry = self.process.carry
        if not len(carry.knots):
            return step.transition
        own, whole = carry.accrued(tick.earlier, tick.later), carry.accrued(tick.start, tick.end)
        interest, payout = ((part - mean / tick.steps).sum() for part, mean in zip(own, whole, strict=True))
        ahead = complex_exp(1j * self.operator.omega[0] * (interest - payout) - interest)
        return step.transition.times(ahead)


class BarrierOnVariance(BarrierScheme):
    """A source on each continuous barrier, at each variance, cancels the free step's value there.

    That kills every path that touches a barrier. One that jumps over it is killed at the end of the step, which adds
    to the error only whole powers of dt.

    At the warped frequencies a node holds the mean of its cell's two edges, and a barrier is an edge. So a value on
    the edge, and a source there, each take a factor 1 / cos(angle / 2).
    """

    planner = VarianceBarrierPlanner

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        lattice, size = self.lattice, plan.points
        edges = jnp.stack([self.last_alive[inward] - inward / 2 for inward in self.beyond])
        self._near = (edges > FADE * size) & (edges < (1 - FADE) * size)
        angles, edges = lattice.angles()[0], edges[:, None]
        waves = jnp.exp(1j * angles * edges) / np.cos(wiener_hopf.warped_angles(lattice) / 2)
        growth = jnp.exp(lattice.damping * lattice.spacing * (edges - size / 2))
        line = jnp.exp((lattice.origin + lattice.spacing * edges) * np.array([0, 1]))
        counts = np.where((angles > 0) & (angles < angles[-1]), 2, 1) / size
        self._reads = jnp.concatenate([waves * growth * counts, line], axis=1)
        self._sources = jnp.pad(waves.conj() / growth, ((0, 0), (0, 2)))

    def _factors(self, generator: Generator, count: Array, resolvent: Transition) -> Any:
        """From the values wanted on the barriers to the sources that give them. A far barrier has none."""
        pairs, size = self._reads[:, None] * self._sources, len(self._near) * self.process.states
        green = jnp.einsum("ijw,abw->aibj", resolvent.matrix, pairs).real.reshape(size, size)
        near = jnp.repeat(self._near, self.process.states)
        return near * jnp.linalg.inv(jnp.where(near & near[:, None], green, np.eye(size)))

    def _spread(self, wanted: Float[Array, "barriers states rows"], step: Step) -> Complex[Array, "states rows waves"]:
        """The step of the sources that give these values on the barriers."""
        strengths = (step.factors @ wanted.reshape(len(step.factors), -1)).reshape(wanted.shape)
        return step.transition((strengths[..., None] * self._sources[:, None, None]).sum(0))

    def _surviving(self, values: Values, step: Step) -> Values:
        free = step.transition(self.lattice.to_fourier(values))
        return self.lattice.from_fourier(free - self._spread((free * self._reads[:, None, None]).real.sum(-1), step))

    def _on_arrival(self, values: Values, right: Exercise, step: Step, time: Array) -> Values:
        gains, size = self.rules.gain(right, values, time), self.lattice.shape[0]
        nodes = {inward: self.last_alive[inward].clip(2, size - 3) for inward in self.beyond}
        gain = jnp.stack([1.5 * gains[..., node] - 0.5 * gains[..., node + inward] for inward, node in nodes.items()])
        gain, rows = jnp.maximum(gain, 0).reshape(len(nodes), len(values), -1), self.rules.layout.rows(right.layer)
        added = self.lattice.from_fourier(self._spread(-gain if right.issuer else gain, step))
        return values.at[:, rows.stop - gain.shape[-1] : rows.stop].add(self.alive * added)
