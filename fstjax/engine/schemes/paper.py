"""The paper's own scheme, for comparison."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.control import each
from ...contracts.events import Touch, changes
from ..rules import Values
from ..sizing.planners import PaperPlanner
from .base import Step, Tick, between_steps
from .exact import SteppedScheme


class PaperScheme(SteppedScheme):
    """Equal steps and no corrections. A continuous barrier on one asset is met by the method of images."""

    planner = PaperPlanner

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        carried = between_steps(self.rules, carried, step, tick)
        for touch in self.problem.imposed:
            assert isinstance(touch, Touch)
            carried = each(lambda rows, touch=touch: self._mirrored(rows, touch, tick.later), carried)
        return self.lattice.from_fourier(step.transition(self.lattice.to_fourier(carried))), None

    def _mirrored(self, rows: Array, touch: Touch, time: Array) -> Array:
        """Each node past a barrier takes the opposite of its reflection's excess over what a hit gives."""
        rules, source = self.rules, jnp.arange(self.lattice.shape[0])
        nodes, layers, dead = source, rules.layout.unpack(rows), jnp.zeros(len(source), bool)
        for inward, barrier in touch.barriers.items():
            position, beyond = self.lattice.position(barrier), inward * (rules.nodes[0] - barrier) <= 0
            source, dead = jnp.where(beyond, jnp.round(2 * position).astype(int) - nodes, source), dead | beyond
        hit = changes(touch.rule(layers, rules.moment(rules.nodes, time, rows)), layers)
        images = {
            name: value - (layers[name] - value)[..., source.clip(0, len(nodes) - 1)] for name, value in hit.items()
        }
        return rules.layout.pack(
            layers | {name: jnp.where(dead, image, layers[name]) for name, image in images.items()}
        )
