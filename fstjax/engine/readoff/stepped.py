"""Today's value where rights are applied between steps, and next to a barrier that the steps impose."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...contracts.events import PRICE, Exercise, Touch
from ...numerics.lattice import lagrange, take
from .base import Point, Readings, Readoff, Spot

_MISPLACED = 0.5  # how many cells a boundary may be off


class SteppedReadoff(Readoff):
    def price_row(self, point: Point, known: Array) -> Readings:
        """Where a right is used, extrapolation gives the exercise value only to within noise, and noise has a gamma."""
        held, finest = known + point.rest, self.axes.read(self.solved.finest, point.spot)
        for right in self.outline.rights:
            if right.dates is None and right.layer == PRICE:
                offered, sign = self.exercise_value(right, point)[0], -1 if right.issuer else 1
                acts = ((sign * (offered - held[0]) > 0) | (sign * (offered - finest) > 0)) & (offered != 0)
                beyond = jnp.where(sign * (held[0] - offered) > 0, held[0], offered)
                misplaced = offered + sign * _MISPLACED**2 * self._time_value_nearby(right, point.spot)
                held = jnp.where(acts, jnp.stack([offered, beyond, misplaced]), held)
        return held

    def _time_value_nearby(self, right: Exercise, spot: Spot) -> Array | float:
        """The most that waiting gains one cell away. It grows as the square of the distance from the boundary.

        If a coarse lattice puts the boundary too far out, every reading just inside it is the exercise value.
        """
        if len(spot) > 1 or self.outline.events[right].jumps:
            return 0.0

        def time_value(at: Array) -> Array:
            point = self.at(at)
            held = point.rows[0, :, self.outline.price_row]
            return (held - self.exercise_value(right, point)[0]) * (-1 if right.issuer else 1)

        return jax.vmap(time_value)(self.axes.beside(spot[0], np.array([[-1], [1]]))).max(0).clip(0)


class BarrierReadoff(SteppedReadoff):
    def interpolated(self, rows: Readings, spot: Spot) -> Array:
        """A killed layer has a corner at a barrier, so only live nodes are read. They alternate next to it."""
        (touch,), layout = self.problem.imposed, self.outline.layout
        assert isinstance(touch, Touch)
        first, last = (self.axes.first_inside(touch.barriers.get(inward), inward) for inward in (1, -1))
        filtered, last = rows[..., 2:-2] - jnp.diff(rows, 4) / 16, last - 4
        position = jnp.clip(self.axes.position(spot[0]) - 2, first - 3, last + 3)
        (indices, weights), (fewer, rougher) = (lagrange(position, first, last, order) for order in (6, 4))
        live = jnp.concatenate([take(filtered[:2], indices) @ weights, take(filtered[2:], fewer) @ rougher])
        killed = np.zeros(layout.size, bool)
        for name in self.outline.events[touch].changed:
            killed[layout.rows(name)] = True
        return live if killed.all() else jnp.where(killed, live, super().interpolated(rows, spot))
