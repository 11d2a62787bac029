"""Today's value next to an exercise boundary."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..._jax.control import frozen
from ...market import lowest
from ...numerics import kinks
from ...numerics.elementary import clip_value, horner
from ...numerics.lattice import FADE
from ..plan import extrapolation
from .base import Readings

if TYPE_CHECKING:
    from ..readoff import Point, Readoff
    from .exercise import ExerciseScheme

_BLURRED_CELLS = 6  # how far the correction of a kink, and the filter, reach from the boundary
_BRIDGE = np.array([0, 1, 1.4, 1.9, 2.5, 3.2])


class Boundary:
    """Levels have their boundaries in different places, and cannot be extrapolated between them.

    The boundary itself can. A polynomial bridges from it, where the value is the exercise value, to the values beyond.
    """

    def __init__(self, scheme: "ExerciseScheme", gains: Float[Array, "levels states ... nodes"]) -> None:
        self.scheme, self.lattice, self.inward = scheme, scheme.lattice, -scheme.side
        self.gains = gains.reshape(*gains.shape[:2], -1, *self.lattice.shape)[:, :, -1]
        self.edges, found = kinks.edge(self.gains, scheme.side)
        self.edge, self.found = extrapolation(scheme.plan.orders) @ self.edges, found.all(0)

    def value(self, readoff: "Readoff", point: "Point", known: Float[Array, " states"]) -> Readings:
        """The price's row at a point, given the control variate's exact value there."""
        right, lattice, inward, size = self.scheme.right, self.lattice, self.inward, self.lattice.shape[0]
        span = stop_gradient((inward * (self.edges - self.edge)).max(0).clip(0) + _BLURRED_CELLS)
        # Levels that are further apart than this show a boundary that is sweeping in from afar, and is no corner.
        found = self.found & (span < 8 * _BLURRED_CELLS + size / 200)
        edge, span = jnp.where(found, self.edge, size / 2), jnp.where(found, span, 1.0)

        # A wider bridge stands for a lower order in space.
        span = span * np.array([[1], [1], [1.5]])
        nodes = jnp.exp(lattice.origin + lattice.spacing * (edge + inward * span * _BRIDGE[:, None, None])[..., None])
        points = jax.vmap(readoff.at)(nodes.reshape(-1, 1))
        points = jax.tree.map(lambda x: x.reshape(*nodes.shape[:-1], *x.shape[1:]), points)
        rests = jnp.einsum("nksks->nks", points.rest[1:])
        at_edge = jax.tree.map(lambda x: x[0, 0], points)
        at_edge = jax.vmap(lambda point: readoff.exercise_value(right, point) - point.control)(at_edge)
        # The control's error is smooth, so that at the spot serves for that at the edge.
        control_error, position = known - point.control, lattice.position(point.spot[0])
        distance = inward * (position - edge) / span
        weights = horner(np.linalg.inv(np.vander(_BRIDGE))[:, :, None, None], distance.clip(-1, 2))
        bridge = weights[0] * (jnp.diagonal(at_edge, 0, 0, 2) - control_error) + (weights[1:] * rests).sum(0)
        waits, exercised = found & (distance[0] > 0), readoff.exercise_value(right, point)
        held = known + jnp.where(waits & (distance < 1), bridge, point.rest)
        least = readoff.scheme.rules.outline.contract._least_value()
        held = clip_value(held, exercised if least is None else jnp.maximum(exercised, known + least))

        # With negative rates the region has a far edge too, so being past the near one is not enough.
        probe = jnp.where(found, inward * jnp.minimum(inward * position, inward * self.edges[-1] - 1), position)
        index = jnp.round(stop_gradient(probe)).astype(int).clip(0, size - 1)
        acts = (self.gains[-1, jnp.arange(len(index)), index] > 0) & ~waits
        value = jnp.where(acts if least is None else acts & (exercised[0] > known + least), exercised, held)
        # The control's error does not cancel at the boundary, so there it belongs in the estimate.
        return value + np.array([[0], [1], [0]]) * control_error[0] * (found & (distance[0] > -0.5) & (distance[0] < 2))

    def needs_turning(self, spot: Float[Array, " 1"]) -> Bool[Array, ""]:
        """If interest and yield are both negative at some time, the exercise region can have two edges.

        A step is exact at one. A second solve, which is turned to face the other, serves the spots nearer to that.
        """
        scheme, size = self.scheme, self.lattice.shape[0]
        if scheme.rules.outline.events[scheme.right].reads:
            return jnp.array(False)
        carry, gains, nodes = *frozen((scheme.process.carry, self.gains[-1])), np.arange(size, dtype=float)
        acts = (gains > 0) & (np.abs(np.linspace(-0.5, 0.5, size)) < 0.5 - 2 * FADE)
        last, minus_first = jnp.where(acts, np.stack([nodes, -nodes])[:, None], -jnp.inf).max(-1)
        nearer_far = (scheme.side * (self.lattice.position(spot[0]) - (last - minus_first) / 2) > 0).any()
        negative = (lowest(carry.rate) < 0) & (lowest(carry.dividend_yield) < 0)
        return negative & nearer_far & jnp.logical_not(scheme.turned)
