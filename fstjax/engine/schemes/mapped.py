"""The schemes for a process whose state is not the log of the spot: convolve, and then read at other states."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.control import in_turn, when
from ...market import DATE_TOLERANCE
from ..problem import Problem
from ..rules import Values
from ..sizing.plan import Plan
from ..sizing.planners import MappedDatesPlanner, MappedSteppedPlanner, Planner
from .base import Level, Step, Tick, damped
from .exact import ExactScheme, SteppedScheme


class DatesOnStates(ExactScheme):
    """A step's `factors` are the start of its segment, and the stencil that reads where the states have `drifted`."""

    planner: ClassVar[type[Planner]] = MappedDatesPlanner

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        self.first_step = None

    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        lattice, process = self.lattice, self.process
        if not process.overrides("drifted"):
            step = self._exact(damped(self.operator, lattice, start, end), counts)
            return step._replace(factors=(jnp.full(len(counts), start), None))

        def level(count: Array) -> Step:
            """What is added early in a step has drifted by its end, so a short step is no root of a long one."""
            years = (end - start) / count
            generator = damped(self.operator, lattice, start, start + years)
            own, whole = (process.carry.accrued(start, time)[0] for time in (start + years, end))
            step = jax.tree.map(lambda x: x[0], self._exact(generator, jnp.ones(1)))
            transition = step.transition.times(jnp.exp(own - whole / count)[0])
            return Step(transition, step.weight, (start, lattice.stencil(process.drifted(lattice.states, years))))

        return in_turn(level, counts)

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        values, stencil = super().step(carried, step, tick)[0], step.factors[1]
        return values if stencil is None else self.lattice.at_stencil(values, stencil), None

    def leave(self, carried: Values, step: Step) -> Values:
        return self._before_restart(carried, step.factors[0])

    def gains(self, level: Level, time: Array) -> Array:
        return super().gains(level._replace(carried=self._before_restart(level.carried, time)), time)

    def _before_restart(self, carried: Values, start: Array) -> Values:
        lattice, process = self.lattice, self.process
        if not (process.overrides("restarted") and len(process.knots)):
            return carried

        def restarted() -> Values:
            return lattice.at_stencil(carried, lattice.stencil(process.restarted(lattice.states, start)))

        is_knot = (jnp.abs(process.knots - start) <= DATE_TOLERANCE).any() & (start - process.today > DATE_TOLERANCE)
        return when(is_knot, restarted, carried)


class SteppedOnStates(DatesOnStates, SteppedScheme):
    """A barrier moves among the states, and an exercise value is no straight line in them."""

    planner = MappedSteppedPlanner
