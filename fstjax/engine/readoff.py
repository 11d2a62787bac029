"""From the levels of a solved lattice to today's value at any spot.

The spot enters only here, so delta and gamma are smooth, and need no derivative of the scan.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE, Bermudan, European, KnockIn
from ..contracts.payoffs import Struck
from ..market import retained
from . import kinks
from .european import EuropeanSum, clip_value
from .lattice import lagrange
from .plan import extrapolation
from .problem import Problem
from .scan import Levels
from .schedule import exercise_style
from .steps import BarrierStep, ExerciseStep

Pair = Float[Array, "2 regimes"]
"""Each regime's value: fully extrapolated, and extrapolated without the coarsest level. They differ by about the error."""

_BLURRED_CELLS = 6  # how far the correction of a kink, and the filter, reach from the boundary
_BRIDGE = np.array([0, 1, 1.4, 1.9, 2.5, 3.2])


class Readoff(eqx.Module):
    problem: Problem
    levels: Levels
    values: Float[Array, "2 regimes layers *shape"]
    european: EuropeanSum | None

    def __init__(self, problem: Problem, levels: Levels) -> None:
        self.problem, self.levels = problem, levels
        self.values = self._extrapolate(levels.values)
        self.european = None
        if problem.conditions.twin:
            dynamics = problem.step.dynamics
            self.european = EuropeanSum(dynamics, problem.option.maturity, jnp.eye(len(dynamics.regimes)))

    def _extrapolate(self, levels: Array) -> Array:
        orders = self.problem.plan.orders
        weights = np.stack([extrapolation(orders), np.zeros(len(levels))])
        weights[1, bool(orders) :] = extrapolation(orders[:-1])
        return jnp.tensordot(weights, levels, 1)

    def _interpolate(self, values: Array, spot: Float[Array, " assets"]) -> Array:
        lattice, step = self.problem.lattice, self.problem.step
        if isinstance(step, ExerciseStep):
            # Gamma jumps at the boundary, which leaves a ripple of the shortest wave. The filter is of order 8.
            return lattice.read(values - jnp.pad(jnp.diff(values, 8), [(0, 0)] * (values.ndim - 1) + [(4, 4)]) / 256, spot)
        if not isinstance(step, BarrierStep):
            return lattice.read(values, spot)
        # The value has a corner at a barrier, so only live nodes are used. Next to it they alternate, which is filtered.
        filtered = values[..., 2:-2] - jnp.diff(values, 4) / 16
        first, last = jnp.argmax(step.alive), len(step.alive) - 5 - jnp.argmax(step.alive[::-1])
        position = jnp.clip(lattice.position(spot[0]) - 2, first - 3, last + 3)
        indices, weights = lagrange(position, first, last, order=6)
        return (filtered[..., indices] * weights).sum(-1)

    def european_value(self, spot: Float[Array, " 1"]) -> Float[Array, " regimes"]:
        option, market = self.problem.option, self.problem.conditions.market
        assert self.european is not None and isinstance(option.payoff, Struck)
        return self.european(option.payoff, spot[0] * retained(market, option.maturity + DATE_TOLERANCE))

    def held(self, spot: Float[Array, " assets"]) -> Pair:
        """The value if the holder does not act today."""
        if self.european is None:
            value = self._interpolate(self.values[:, :, -1], spot)
            return clip_value(value, 0.0) if isinstance(self.problem.option.payoff, Struck) else value
        premium = self._interpolate(self.values[:, :, -1] - self.values[:, :, 0], spot)
        return self.european_value(spot) + clip_value(premium, 0.0)

    def offer(self, spot: Float[Array, " assets"]) -> Pair:
        """What acting today gives."""
        conditions = self.problem.conditions
        if not conditions.continuous:
            return jnp.broadcast_to(self.problem.option.payoff.value(spot), self.values.shape[:2])

        def offered(values: Array) -> Array:
            offer = conditions.during(conditions.trust, conditions.spots, values).offer(spot[:, None])
            return jnp.broadcast_to(offer[..., -1, 0] if offer.ndim > 1 else offer, len(values))

        return jax.vmap(offered)(self.values)

    def today(self, spot: Float[Array, " assets"]) -> Pair:
        option, style = self.problem.option, exercise_style(self.problem.option)
        held = self.held(spot)
        if isinstance(option, KnockIn) or isinstance(style, European):
            return held
        offer = self.offer(spot)
        if isinstance(self.problem.step, ExerciseStep):
            return self._across_boundary(spot, held, offer)
        if isinstance(style, Bermudan):
            return jnp.where((style.dates[0] <= DATE_TOLERANCE) & (offer > held), offer, held)
        # Inside the exercise region, extrapolation gives the offer only to within noise, and noise has a gamma.
        finest = self._interpolate(self.levels.values[-1, :, -1], spot)
        return jnp.where((jnp.minimum(held[0], finest) < offer[0]) & (offer[0] != 0), offer, held)

    def _across_boundary(self, spot: Float[Array, " 1"], held: Pair, offer: Pair) -> Pair:
        """Levels have their boundaries in different places, and cannot be extrapolated between them.

        The boundary itself can. A polynomial bridges from it, where waiting is worth nothing, to the values beyond.
        """
        lattice, step, gains = self.problem.lattice, self.problem.step, self.levels.gains
        assert isinstance(step, ExerciseStep) and gains is not None
        inward, gains = -step.side, gains[:, :, -1]
        edges, found = kinks.edge(gains, step.side)
        edge, found = self._extrapolate(edges)[0], found.all(0)
        span = stop_gradient((inward * (edges - edge)).max(0).clip(0) + _BLURRED_CELLS)
        found &= span < lattice.shape[0] / 32  # otherwise the boundary is sweeping in from afar, and is no corner
        edge, span = jnp.where(found, edge, lattice.shape[0] / 2), jnp.where(found, span, 1.0)

        def waiting(position: Array) -> Pair:
            at = jnp.exp(lattice.origin + lattice.spacing * position)
            return self.held(at) - self.offer(at)

        nodes = edge + inward * span * _BRIDGE[1:, None]
        known = jnp.diagonal(jax.vmap(jax.vmap(waiting))(nodes), axis1=1, axis2=3)
        position = lattice.position(spot[0])
        distance = inward * (position - edge) / span
        bridge = jnp.zeros(())
        for coefficients in jnp.tensordot(np.linalg.inv(np.vander(_BRIDGE))[:, 1:], known, 1):
            bridge = bridge * distance.clip(-1, 2) + coefficients
        held = jnp.where(found & (distance > 0) & (distance < 1), offer + clip_value(bridge, 0.0), held)

        # With negative rates the region has a far edge too, so being past the near one is not enough.
        probe = jnp.where(found, inward * jnp.minimum(inward * position, inward * edges[-1] - 1), position)
        index = jnp.round(stop_gradient(probe)).astype(int).clip(0, lattice.shape[0] - 1)
        acts = (gains[-1, jnp.arange(len(index)), index] > 0) & (~found | (distance <= 0)) & (offer[0] > 0)
        return jnp.where(acts | (held[0] < offer[0] - 1e-9 * spot[0]) & ~(found & (distance > 0)), offer, held)
