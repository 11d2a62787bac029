"""Steps that are exact in time, and spectrally accurate in space."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax.control import frozen, when
from ..outline import Outline
from ..plan import Plan
from ..processes import Generator, Process, Transition
from ..rules import Rules, Values
from ..waves import Waves
from .base import Scheme, Step, Tick, correction_weight, damped

MANY_DATES = 100
"""So many dates, or more, start on a finer lattice."""

_SAME = 1e-9


@jax.custom_jvp
def _known_exp(exponent: Array, value: Array) -> Array:
    """`value`, which is exp(`exponent`), with the derivatives of that."""
    return value


_known_exp.defjvps(lambda tangent, value, *_: tangent * value, None)


class ExactScheme(Scheme):
    """One step from each date to the one before."""

    is_exact = True

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        super().__init__(rules, process, plan, turned)
        self.operator = process.layered_operator(rules.lattice.frequencies())
        self._many_dates = sum(map(len, rules.outline.dated.values())) >= 16 and not plan.orders

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        return not outline.continuous

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        if process.assets == 3:
            return Plan((96 if dates else 160,))
        if process.assets == 2:
            points = (512 if process.has_jumps else 384) if dates else (1024 if process.has_jumps else 512)
            return Plan((points, 2 * points))
        first = 8192 if dates == 0 else 2048 if dates < MANY_DATES else 4096
        first //= 2 if dates and outline.contract.error_bound() >= 1e-5 else 1
        return Plan(tuple(size for size in (first, 4 * first, 16 * first, 64 * first) if size <= 131072))

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        """The closer the dates, the less each changes. Once kinks are fully corrected, errors fall fast."""
        if len(self.lattice.shape) > 1 or self.plan.orders:
            return super().coarseness(waves, shortest)
        decay = waves.top_decay * shortest
        safe = jnp.clip(100 * jnp.sqrt(shortest), 6, 40) * max(1e-6 / self.plan.bound, 1) ** 0.3
        return jnp.where(decay > safe, 0.0, jnp.where(decay > 5, 0.25, 1.0))

    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        generator = damped(self.operator, self.lattice, start, end)
        if previous is None:
            return self._exact(generator, counts)
        mark = frozen(generator.matrix.reshape(-1)[np.array([1, -3, -2, -1])])
        same = (jnp.abs(mark - previous.factors) <= _SAME * jnp.abs(mark)).all()
        step = when(~same, lambda: self._exact(frozen(generator), counts)._replace(factors=mark), frozen(previous))
        return step._replace(transition=Transition(_known_exp(generator.matrix[None], step.transition.matrix)))

    def first_step(self) -> Step | None:
        """Evenly spaced dates repeat one step, if it is a plain product."""
        if self.plan.most_rounds > 1 or not self._many_dates or not self.operator.is_scalar:
            return None
        blank = jnp.zeros((1, 1, 1, *self.operator.omega.shape[1:]), complex)
        return Step(Transition(blank), jnp.zeros((1, 1)), jnp.full(4, jnp.inf, complex))

    def _exact(self, generator: Generator, counts: Array) -> Step:
        transition, shape = generator.exact(counts), self.lattice.shape
        kept = jax.vmap(lambda step: [step.kept(size // 2, axis) for axis, size in enumerate(shape)])(transition)
        faces = [face.reshape(*face.shape[:2], -1) for face in kept]
        return Step(transition, correction_weight(jnp.abs(jnp.concatenate(faces, axis=-1)).max(-1)))

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        """v(t - dt) = irfft(rfft(v(t)) exp(Psi dt)): the paper's equation 16."""
        return self.lattice.from_fourier(self.transition(step, tick)(self.lattice.to_fourier(carried))), None
