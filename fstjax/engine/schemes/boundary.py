"""Today's value next to an exercise boundary."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ...contracts.events import Exercise
from ...numerics import kinks
from ...numerics.elementary import clip_value, horner
from ..plan import extrapolation
from .base import Readings

if TYPE_CHECKING:
    from ..readoff import Readoff

_BLURRED_CELLS = 6  # how far the correction of a kink, and the filter, reach from the boundary
_BRIDGE = np.array([0, 1, 1.4, 1.9, 2.5, 3.2])


class Boundary:
    """Levels have their boundaries in different places, and cannot be extrapolated between them.

    The boundary itself can. A polynomial bridges from it, where the value is the exercise value, to the values beyond.
    """

    def __init__(self, readoff: "Readoff", right: Exercise, side: Array) -> None:
        assert readoff.gains is not None
        self.readoff, self.right, self.lattice, self.inward = readoff, right, readoff.scheme.lattice, -side
        self.gains = readoff.gains.reshape(*readoff.gains.shape[:2], -1, *self.lattice.shape)[:, :, -1]
        self.edges, found = kinks.edge(self.gains, side)
        self.edge, self.found = extrapolation(readoff.scheme.plan.orders) @ self.edges, found.all(0)

    def value(self, spot: Float[Array, " 1"], known: Float[Array, " states"]) -> Readings:
        readoff, lattice, inward, size = self.readoff, self.lattice, self.inward, self.lattice.shape[0]
        span = stop_gradient((inward * (self.edges - self.edge)).max(0).clip(0) + _BLURRED_CELLS)
        found = self.found & (
            span < 8 * _BLURRED_CELLS + size / 200
        )  # or it is sweeping in from afar, and is no corner
        edge, span = jnp.where(found, self.edge, size / 2), jnp.where(found, span, 1.0)

        # A wider bridge stands for a lower order in space.
        span = span * np.array([[1], [1], [1.5]])
        nodes = jnp.exp(lattice.origin + lattice.spacing * (edge + inward * span * _BRIDGE[:, None, None])[..., None])
        rests = jnp.einsum("nksks->nks", jnp.vectorize(readoff.rest, signature="(a)->(k,s)")(nodes[1:]))
        at_edge = jax.vmap(lambda at: readoff.exercise_value(self.right, at) - readoff.control_at(at))(nodes[0, 0])
        # The control's error is smooth, so that at the spot serves for that at the edge.
        control_error = known - readoff.control_at(spot)
        position = lattice.position(spot[0])
        distance = inward * (position - edge) / span
        weights = horner(np.linalg.inv(np.vander(_BRIDGE))[:, :, None, None], distance.clip(-1, 2))
        bridge = weights[0] * (jnp.diagonal(at_edge, 0, 0, 2) - control_error) + (weights[1:] * rests).sum(0)
        waits, exercised = found & (distance[0] > 0), readoff.exercise_value(self.right, spot)
        held = known + jnp.where(waits & (distance < 1), bridge, readoff.rest(spot))
        least = readoff.scheme.rules.outline.contract._least_value()
        held = clip_value(held, exercised if least is None else jnp.maximum(exercised, known + least))

        # With negative rates the region has a far edge too, so being past the near one is not enough.
        probe = jnp.where(found, inward * jnp.minimum(inward * position, inward * self.edges[-1] - 1), position)
        index = jnp.round(stop_gradient(probe)).astype(int).clip(0, size - 1)
        acts = (self.gains[-1, jnp.arange(len(index)), index] > 0) & ~waits
        value = jnp.where(acts if least is None else acts & (exercised[0] > known + least), exercised, held)
        # The control's error does not cancel at the boundary, so there it belongs in the estimate.
        return value + np.array([[0], [1], [0]]) * control_error[0] * (found & (distance[0] > -0.5) & (distance[0] < 2))
