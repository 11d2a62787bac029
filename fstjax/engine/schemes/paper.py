"""The paper's own scheme, for comparison."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.control import each
from ...contracts.events import AnyEvent, Touch, changes
from ..outline import Outline
from ..rules import Values
from .base import Step, Tick
from .stepped import SteppedScheme


class PaperScheme(SteppedScheme):
    """Equal steps and no corrections. A continuous barrier on one asset is met by the method of images."""

    @classmethod
    def imposed(cls, outline: Outline) -> list[AnyEvent]:
        return [event for event in outline.continuous if isinstance(event, Touch) and event.on is None]

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        carried = jnp.where(tick.taken == 0, carried, self.rules.between_steps(carried, tick.later, step.weight))
        for touch in self.imposed(self.rules.outline):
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
        hit = changes(touch.rule(layers, rules.moment(rules.nodes, time, rules.reader(rows))), layers)
        images = {
            name: value - (layers[name] - value)[..., source.clip(0, len(nodes) - 1)] for name, value in hit.items()
        }
        return rules.layout.pack(
            layers | {name: jnp.where(dead, image, layers[name]) for name, image in images.items()}
        )
