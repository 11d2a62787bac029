"""From the levels of a solved lattice to today's value at any spot.

The spot enters only here, so delta and gamma are smooth, and need no derivative of the scan.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..contracts.options import DATE_TOLERANCE, Bermudan, European, KnockIn, Option, Shout
from ..contracts.payoffs import CatastrophePut, Struck
from ..market import Market, retained
from . import kinks, losses
from .dynamics import Dynamics
from .european import EuropeanSum, clip_value
from .lattice import STENCIL, lagrange
from .plan import Plan, extrapolation
from .problem import Problem
from .scan import Levels
from .schedule import exercise_style
from .steps import BarrierStep, ExerciseStep

Pair = Float[Array, "2 regimes"]
"""Each regime's value at full order, and at lower order. The two differ by about the error."""

_BLURRED_CELLS = 6  # how far the correction of a kink, and the filter, reach from the boundary
_BRIDGE = np.array([0, 1, 1.4, 1.9, 2.5, 3.2])


def twin(option: Option, dynamics: Dynamics, plan: Plan) -> EuropeanSum | None:
    """The European option's exact values in each regime, if the plan carries it as a layer."""
    return EuropeanSum(dynamics, option.maturity, jnp.eye(len(dynamics.regimes))) if plan.twin else None


def known_part(european: EuropeanSum | None, option: Option, market: Market, spot: Array) -> Float[Array, " #regimes"]:
    """The part of the value that needs no lattice: the European price if there is a `twin`, and otherwise none."""
    if european is None:
        return jnp.zeros(1)
    assert isinstance(option.payoff, Struck)
    return european(option.payoff, spot[0] * retained(market, option.maturity + DATE_TOLERANCE))


def _not_negative(pair: Pair) -> Pair:
    """Only the first is raised to 0. If both were, two wrong values would agree."""
    return clip_value(pair, np.array([[0], [-np.inf]]))


class Readoff(eqx.Module):
    problem: Problem
    levels: Levels
    values: Float[Array, "2 regimes layers *shape"]
    european: EuropeanSum | None
    edges: tuple[Float[Array, "levels regimes"], Float[Array, " regimes"], Array] | None = None
    """With an `ExerciseStep`: today's boundary in cells, on each level and extrapolated, and whether there is one."""

    def __init__(self, problem: Problem, levels: Levels, european: EuropeanSum | None) -> None:
        self.problem, self.levels, self.european = problem, levels, european
        self.values = self._extrapolate(levels.values)
        if isinstance(problem.step, ExerciseStep):
            assert levels.gains is not None
            edges, found = kinks.edge(levels.gains[:, :, -1], problem.step.side)
            self.edges = edges, self._extrapolate(edges)[0], found.all(0)

    def _extrapolate(self, levels: Array) -> Array:
        orders = self.problem.plan.orders
        weights = np.stack([extrapolation(orders), np.zeros(len(levels))])
        weights[1, bool(orders) :] = extrapolation(orders[:-1])
        return jnp.tensordot(weights, levels, 1)

    def _interpolate(self, values: Float[Array, "2 regimes *shape"], spot: Float[Array, " assets"]) -> Pair:
        """The second of the pair is read with two nodes fewer, so that too coarse a lattice shows in the error."""
        lattice, step = self.problem.lattice, self.problem.step
        if isinstance(step, ExerciseStep):
            # Gamma jumps at the boundary, which leaves a ripple of the shortest wave. The filter is of order 8.
            values -= jnp.pad(jnp.diff(values, 8), ((0, 0), (0, 0), (4, 4))) / 256
        if not isinstance(step, BarrierStep):
            return jnp.stack([lattice.read(values[k], spot, STENCIL - 2 * k) for k in range(2)])
        # The value has a corner at a barrier, so only live nodes are read. Next to it they alternate: filter that.
        filtered = values[..., 2:-2] - jnp.diff(values, 4) / 16
        first, last = step.last_alive(1), step.last_alive(-1) - 4
        position = jnp.clip(lattice.position(spot[0]) - 2, first - 3, last + 3)
        stencils = [lagrange(position, first, last, order) for order in (6, 4)]
        return jnp.stack([(filtered[k][:, indices] * weights).sum(-1) for k, (indices, weights) in enumerate(stencils)])

    def known(self, spot: Float[Array, " assets"]) -> Float[Array, " regimes"]:
        known = known_part(self.european, self.problem.option, self.problem.conditions.market, spot)
        return jnp.broadcast_to(known, self.values.shape[1])

    def _rest(self, spot: Float[Array, " assets"]) -> Pair:
        """The remaining value if the holder does not act today."""
        twin = 0.0 if self.european is None else self.values[:, :, 0]
        rest = self._interpolate(self.values[:, :, -1] - twin, spot)
        return _not_negative(rest) if isinstance(self.problem.option.payoff, Struck) else rest

    def offer(self, spot: Float[Array, " assets"]) -> Pair:
        """What acting today gives."""
        conditions = self.problem.conditions
        if not self.problem.plan.side and not isinstance(self.problem.option, Shout):
            return jnp.broadcast_to(self.problem.option.payoff.value(spot), self.values.shape[:2])

        def offered(values: Array) -> Array:
            probe = conditions.probes(len(values), lambda actual: actual)
            offer = conditions.during(conditions.trust, conditions.spots, probe).offer(values, spot[:, None])
            return jnp.broadcast_to(offer[..., -1, 0] if offer.ndim > 1 else offer, len(values))

        return jax.vmap(offered)(self.values)

    def today(self, spot: Float[Array, " assets"], known: Float[Array, " regimes"]) -> Pair:
        """The value at `spot`, given `known(spot)`."""
        if not isinstance(self.problem.option.payoff, CatastrophePut):
            return self._last_layer(spot, known)
        weights = np.stack([losses.inversion(nodes) for nodes in (losses.NODES, losses.NODES - 7)])
        return _not_negative(self._interpolate(jnp.einsum("pl,prlx->prx", weights, self.values), spot))

    def triggered(self, spot: Float[Array, " 1"]) -> Pair:
        """A catastrophe option's value past the trigger."""
        return self._last_layer(spot, self.known(spot))

    def _last_layer(self, spot: Float[Array, " assets"], known: Float[Array, " regimes"]) -> Pair:
        option, style = self.problem.option, exercise_style(self.problem.option)
        if isinstance(self.problem.step, ExerciseStep) and not isinstance(option, KnockIn):
            return self._across_boundary(spot, known)
        held, offer = known + self._rest(spot), self.offer(spot)
        if isinstance(option, KnockIn) or isinstance(style, European):
            return held
        if isinstance(style, Bermudan):
            return jnp.where((style.dates[0] <= DATE_TOLERANCE) & (offer > held), offer, held)
        # Inside the exercise region, extrapolation gives the offer only to within noise, and noise has a gamma.
        finest = self.problem.lattice.read(self.levels.values[-1, :, -1], spot)
        acts = (jnp.minimum(held[0], finest) < offer[0]) & (offer[0] != 0)
        return jnp.where(acts, jnp.stack([offer[0], jnp.maximum(held[0], offer[0])]), held)

    def is_short_of_boundary(self, spot: Float[Array, " 1"]) -> Bool[Array, " regimes"]:
        """Whether there is a boundary today, with `spot` on the side of it where the holder waits."""
        assert isinstance(self.problem.step, ExerciseStep)
        assert self.edges is not None
        _, edge, found = self.edges
        return found & (self.problem.step.side * (edge - self.problem.lattice.position(spot[0])) > 0)

    def _across_boundary(self, spot: Float[Array, " 1"], known: Float[Array, " regimes"]) -> Pair:
        """Levels have their boundaries in different places, and cannot be extrapolated between them.

        The boundary itself can. A polynomial bridges from it, where the value is the offer, to the values beyond.
        """
        lattice, step, gains = self.problem.lattice, self.problem.step, self.levels.gains
        assert isinstance(step, ExerciseStep)
        assert gains is not None
        assert self.edges is not None
        inward, gains, (edges, edge, found) = -step.side, gains[:, :, -1], self.edges
        span = stop_gradient((inward * (edges - edge)).max(0).clip(0) + _BLURRED_CELLS)
        found &= span < 8 * _BLURRED_CELLS + lattice.shape[0] / 200  # or it is sweeping in from afar, and is no corner
        edge, span = jnp.where(found, edge, lattice.shape[0] / 2), jnp.where(found, span, 1.0)

        nodes = jnp.exp(lattice.origin + lattice.spacing * (edge + inward * span * _BRIDGE[:, None])[..., None])
        at_edge = jax.vmap(lambda at: self.offer(at) - self.known(at))(nodes[0])
        rests = jnp.concatenate([at_edge[None], jax.vmap(jax.vmap(self._rest))(nodes[1:])])
        position = lattice.position(spot[0])
        distance = inward * (position - edge) / span
        bridge = jnp.zeros(())
        for coefficients in jnp.tensordot(np.linalg.inv(np.vander(_BRIDGE)), jnp.diagonal(rests, 0, 1, 3), 1):
            bridge = bridge * distance.clip(-1, 2) + coefficients
        waits, offer = found & (distance > 0), self.offer(spot)
        held = known + jnp.where(waits & (distance < 1), bridge, self._rest(spot))
        held = clip_value(held, jnp.maximum(offer, known))

        # With negative rates the region has a far edge too, so being past the near one is not enough.
        probe = jnp.where(found, inward * jnp.minimum(inward * position, inward * edges[-1] - 1), position)
        index = jnp.round(stop_gradient(probe)).astype(int).clip(0, lattice.shape[0] - 1)
        value = jnp.where((gains[-1, jnp.arange(len(index)), index] > 0) & ~waits & (offer[0] > 0), offer, held)
        if self.european is None:
            return value
        # The twin's error does not cancel at the boundary, so there it belongs in the estimate.
        twin_error = lattice.read(self.values[0, :, 0], spot) - known
        return value.at[1].add(twin_error * (found & (distance > -0.5) & (distance < 2)))
