"""Today's value next to an exercise boundary that the steps impose."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._jax.control import frozen
from ...contracts.events import PRICE, Exercise
from ...market import lowest
from ...numerics import kinks
from ...numerics.elementary import clip_value, horner
from ...numerics.lattice import FADE, take
from ..problem import Problem
from ..sizing import tuning
from ..sizing.plan import extrapolation
from .base import Point, Readings, Readoff, Solved, Spot

_BLURRED_CELLS = 6  # how far the correction of a kink, and the filter, reach from the boundary
_BRIDGE = np.array([0, 1, 1.4, 1.9, 2.5, 3.2])


class ExerciseReadoff(Readoff):
    """Levels have their boundaries in different places, so values cannot be extrapolated between those.

    The boundary itself can. A polynomial bridges from it, where the value is the exercise value, to the values beyond.
    A right on a layer other than the price needs none of this.
    """

    def __init__(self, problem: Problem, solved: Solved) -> None:
        super().__init__(problem, solved)
        (right,), gains = problem.imposed, solved.gains
        assert isinstance(right, Exercise)
        assert gains is not None
        self.right, self.last_gains = right, frozen(gains[-1])
        self.inward = jnp.where(problem.request.far_edge, right.side, -right.side)  # towards the spots that wait
        self.edges, found = kinks.edge(gains, -self.inward, self.axes.points)
        self.edge, self.found = extrapolation(problem.plan.orders) @ self.edges, found.all(0) & (right.layer == PRICE)

    def price_row(self, point: Point, known: Array) -> Readings:
        if self.right.layer != PRICE:
            return known + point.rest
        axes, inward, size = self.axes, self.inward, self.axes.points
        span = stop_gradient((inward * (self.edges - self.edge)).max(0).clip(0) + _BLURRED_CELLS)
        # Levels that are further apart than this show a boundary that is sweeping in from afar, and is no corner.
        found = self.found & (span < 8 * _BLURRED_CELLS + size / 200)
        edge, span = jnp.where(found, self.edge, size / 2), jnp.where(found, span, 1.0)

        # A wider bridge stands for a lower order in space.
        span = span * np.array([[1], [1], [1.5]])
        nodes = jnp.exp(axes.origin + axes.spacing * (edge + inward * span * _BRIDGE[:, None, None])[..., None])
        points = jax.vmap(self.at)(nodes.reshape(-1, 1))
        points = jax.tree.map(lambda x: x.reshape(*nodes.shape[:-1], *x.shape[1:]), points)
        rests = jnp.einsum("nksks->nks", points.rest[1:])
        at_edge = jax.tree.map(lambda x: x[0, 0], points)
        at_edge = jax.vmap(lambda point: self.exercise_value(self.right, point) - point.control)(at_edge)
        # The control's error is smooth, so that at the spot serves for that at the edge.
        control_error, position = known - point.control, axes.position(point.spot[0])
        distance = inward * (position - edge) / span
        weights = horner(np.linalg.inv(np.vander(_BRIDGE))[:, :, None, None], distance.clip(-1, 2))
        bridge = weights[0] * (jnp.diagonal(at_edge, 0, 0, 2) - control_error) + (weights[1:] * rests).sum(0)
        waits, exercised = found & (distance[0] > 0), self.exercise_value(self.right, point)
        held = known + jnp.where(waits & (distance < 1), bridge, point.rest)
        least = self.outline.contract._least_value()
        held = clip_value(held, exercised if least is None else jnp.maximum(exercised, known + least))

        # With negative rates the region has a far edge too, so being past the near one is not enough.
        probe = jnp.where(found, inward * jnp.minimum(inward * position, inward * self.edges[-1] - 1), position)
        index = jnp.round(stop_gradient(probe)).astype(int).clip(0, size - 1)
        acts = (self.last_gains[jnp.arange(len(index)), index] > 0) & ~waits
        value = jnp.where(acts if least is None else acts & (exercised[0] > known + least), exercised, held)
        # The control's error does not cancel at the boundary, so there it belongs in the estimate.
        return value + np.array([[0], [1], [0]]) * control_error[0] * (found & (distance[0] > -0.5) & (distance[0] < 2))

    def unseen_error(self, spot: Spot) -> Array:
        """Two errors of order h^2, each a share of gamma times h^2.

        A step too short to smooth a cell leaves the payoff's kink ringing, and exercise cuts off the troughs. And the
        boundary is blurred, the more so where the value is singular there.
        """
        problem, axes = self.problem, self.axes
        rows, position, edge = frozen((self.values[0, :, self.outline.price_row], axes.position(spot[0]), self.edge))

        def greatest_bend(centre: Array, offsets: np.ndarray) -> Array:
            """The largest second difference, less a straight line's, at these `offsets` from each state's `centre`."""
            nodes = (jnp.nan_to_num(centre).astype(int)[:, None] + offsets).clip(0, axes.points - 3)
            low, middle, high = jnp.unstack(jax.vmap(take)(rows, nodes[..., None] + np.arange(3)), axis=-1)
            return jnp.abs(low - 2 * middle + high - jnp.tanh(axes.spacing[0] / 2) * (high - low)).max(-1)

        here = greatest_bend(jnp.full(len(rows), position), np.arange(-3, 4))
        ringing = here / (1 + (problem.waves.decay[0, -1] / (70 * problem.steps.max())) ** 4)
        corner, cells = greatest_bend(edge, np.arange(-15, 17)), self.inward * (position - edge)
        far = cells.clip(0)
        if problem.process.smooth:
            ringing, share = tuning.SMOOTH_RINGING * ringing, tuning.SMOOTH_BOUNDARY / (1 + (far / 12) ** 4)
        else:
            ringing, share = tuning.ROUGH_RINGING * ringing, tuning.ROUGH_BOUNDARY / (1 + far / 3 + (far / 10) ** 2)
        return jnp.where(self.found, (ringing + share * corner) * (cells > -3), ringing)

    def needs_far_edge(self, spot: Spot) -> Array:
        """If interest and yield are both negative at some time, the exercise region can have two edges.

        A step is exact at one. A second solve, which is exact at the other, serves the spots nearer to that.
        """
        if self.outline.events[self.right].reads or self.right.layer != PRICE:
            return jnp.array(False)
        carry, nodes = frozen(self.problem.process.carry), jnp.arange(self.last_gains.shape[-1], dtype=float)
        acts = (self.last_gains > 0) & (jnp.abs(nodes / (self.axes.points - 1) - 0.5) < 0.5 - 2 * FADE)
        last, minus_first = jnp.where(acts, np.array([[[1]], [[-1]]]) * nodes, -jnp.inf).max(-1)
        nearer_far = (self.inward * (self.axes.position(spot[0]) - (last - minus_first) / 2) < 0).any()
        negative = (lowest(carry.rate) < 0) & (lowest(carry.dividend_yield) < 0)
        return negative & nearer_far & jnp.logical_not(self.problem.request.far_edge)
