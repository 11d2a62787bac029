"""Steps that are exact in time, and spectrally accurate in space."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...numerics import matrices
from ..outline import Outline
from ..plan import Plan
from ..processes import Process
from ..rules import Rules, Values
from .base import Scheme, Step, Tick, correction_weight, damped


class ExactScheme(Scheme):
    """One step from each date to the one before."""

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        super().__init__(rules, process, plan, turned)
        self.operator = process.layered_operator(rules.lattice.frequencies())

    @classmethod
    def suits(cls, outline: Outline, assets: int) -> bool:
        return not outline.continuous

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        if process.assets == 3:
            return Plan((96 if dates else 160,))
        if process.assets == 2:
            points = (512 if process.has_jumps else 384) if dates else (1024 if process.has_jumps else 512)
            return Plan((points, 2 * points))
        return Plan((2048, 8192, 32768) if dates else (8192, 65536))

    def prepare(self, start: Array, end: Array, counts: Array) -> Step:
        transition, shape = damped(self.operator, self.lattice, start, end).exact(counts), self.lattice.shape
        kept = jax.vmap(matrices.diagonal)(transition.matrix)
        faces = [jnp.take(kept, size // 2, axis + 2).reshape(*kept.shape[:2], -1) for axis, size in enumerate(shape)]
        return Step(transition, correction_weight(jnp.abs(jnp.concatenate(faces, axis=-1)).max(-1)))

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        """v(t - dt) = irfft(rfft(v(t)) exp(Psi dt)): the paper's equation 16."""
        return self.lattice.from_fourier(step.transition(self.lattice.to_fourier(carried))), None
