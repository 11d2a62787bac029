"""Steps that are exact in time, and spectrally accurate in space."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.control import frozen, when
from ...processes import Generator, Process, Transition
from ..outline import Outline
from ..problem import Problem
from ..readoff import Readoff, SteppedReadoff
from ..rules import Values
from ..sizing.plan import Plan
from ..sizing.planners import Planner, SteppedPlanner
from .base import Scheme, Step, Tick, between_steps, correction_weight, damped

_MANY_DATES = 16
_SAME = 1e-9


@jax.custom_jvp
def _known_exp(exponent: Array, value: Array) -> Array:
    """`value`, which is exp(`exponent`), with the derivatives of that."""
    return value


_known_exp.defjvps(lambda tangent, value, *_: tangent * value, None)


class ExactScheme(Scheme):
    """One step from each date to the one before."""

    planner, readoff, is_exact = Planner, Readoff, True

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        self.operator = self.process.layered_operator(self.lattice.frequencies())
        # Evenly spaced dates repeat one step, which is worth keeping if it is a plain product.
        many_dates = sum(map(len, problem.outline.dated.values())) >= _MANY_DATES
        if many_dates and not plan.orders and plan.most_steps == 1 and self.operator.is_scalar:
            blank = jnp.zeros((1, 1, 1, *self.operator.omega.shape[1:]), complex)
            self.first_step = Step(Transition(blank), jnp.zeros((1, 1)), jnp.full(4, jnp.inf, complex))

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        return not outline.continuous

    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        generator = damped(self.operator, self.lattice, start, end)
        if previous is None:
            return self._exact(generator, counts)
        mark = frozen(generator.matrix.reshape(-1)[np.array([1, -3, -2, -1])])
        same = (jnp.abs(mark - previous.factors) <= _SAME * jnp.abs(mark)).all()
        step = when(~same, lambda: self._exact(frozen(generator), counts)._replace(factors=mark), frozen(previous))
        return step._replace(transition=Transition(_known_exp(generator.matrix[None], step.transition.matrix)))

    def _exact(self, generator: Generator, counts: Array) -> Step:
        transition, shape = generator.exact(counts), self.lattice.shape
        kept = jax.vmap(lambda step: [step.kept(size // 2, axis) for axis, size in enumerate(shape)])(transition)
        faces = [face.reshape(*face.shape[:2], -1) for face in kept]
        return Step(transition, correction_weight(jnp.abs(jnp.concatenate(faces, axis=-1)).max(-1)))

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        """v(t - dt) = irfft(rfft(v(t)) exp(Psi dt)): the paper's equation 16."""
        return self.lattice.from_fourier(self.transition(step, tick)(self.lattice.to_fourier(carried))), None


class SteppedScheme(ExactScheme):
    """Exact steps, with the events of every instant applied between them. It suits any contract."""

    planner: ClassVar[type[Planner]] = SteppedPlanner
    readoff = SteppedReadoff

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        return True

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        return super().step(between_steps(self.rules, carried, step, tick), step, tick)
