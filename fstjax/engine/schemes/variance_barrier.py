"""Continuous barriers on a grid in the variance, by sources on the barriers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...contracts.events import Exercise
from ...numerics import wiener_hopf
from ...numerics.lattice import FADE
from ..outline import Outline
from ..plan import Plan
from ..processes import Generator, Process, Transition
from ..rules import Rules, Values
from ..waves import Waves
from .barrier import BarrierScheme
from .base import Step
from .variance import error_share


class BarrierOnVariance(BarrierScheme):
    """A source on each barrier, at each variance, cancels the free step's value there: a capacitance matrix.

    That kills every path that touches a barrier. One that jumps over it is killed at the end of the step, which adds
    to the error only whole powers of dt.

    At the warped frequencies a node holds the mean of its cell's two edges, and a barrier is an edge. So a value on
    the edge, and a source there, each take a factor 1 / cos(angle / 2).
    """

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        super().__init__(rules, process, plan, turned)
        lattice, size = rules.lattice, rules.lattice.shape[0]
        edges = jnp.stack([self._last_alive(inward) - inward / 2 for inward in self.beyond])
        self._near = (edges > FADE * size) & (edges < (1 - FADE) * size)
        angles, edges = lattice.angles()[0], edges[:, None]
        waves = jnp.exp(1j * angles * edges) / np.cos(wiener_hopf.warped_angles(lattice) / 2)
        growth = jnp.exp(lattice.damping * lattice.spacing * (edges - size / 2))
        line = jnp.exp((lattice.origin + lattice.spacing * edges) * np.array([0, 1]))
        counts = np.where((angles > 0) & (angles < angles[-1]), 2, 1) / size
        self._reads = jnp.concatenate([waves * growth * counts, line], axis=1)
        self._sources = jnp.pad(waves.conj() / growth, ((0, 0), (0, 2)))

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        if len(outline.continuous) > 1:
            return Plan((1024, 4096), (1, 1.5, 2), (0.04, 0.25), 4, 6)
        return Plan((1024, 4096, 16384), (1, 2, 3), (), 6, 12)

    def wanted_rounds(self, waves: Waves, maturity: Array) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.array(False)

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        return error_share(waves, 1.0)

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
        nodes = {inward: self._last_alive(inward).clip(2, size - 3) for inward in self.beyond}
        gain = jnp.stack([1.5 * gains[..., node] - 0.5 * gains[..., node + inward] for inward, node in nodes.items()])
        gain, rows = jnp.maximum(gain, 0).reshape(len(nodes), len(values), -1), self.rules.layout.rows(right.layer)
        added = self.lattice.from_fourier(self._spread(-gain if right.issuer else gain, step))
        return values.at[:, rows.stop - gain.shape[-1] : rows.stop].add(self.alive * added)
