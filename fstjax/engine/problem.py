"""One contract on its lattice: the pieces put together, solved, and read off at a spot."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..contracts.options import Barrier, Option
from ..market import Market
from . import window
from .conditions import BarrierConditions, Conditions, conditions_for
from .dynamics import Dynamics
from .lattice import Lattice, lagrange
from .plan import Plan, extrapolation
from .scan import ExactStep, Step, roll_back
from .schedule import Segments, cut
from .wiener_hopf import BarrierStep
from .window import Interval


class Problem(eqx.Module):
    plan: Plan = eqx.field(static=True)
    conditions: Conditions
    step: Step
    segments: Segments

    def __init__(self, option: Option, dynamics: Dynamics, market: Market, plan: Plan, trusted: Interval, moves: Interval) -> None:
        lattice = window.place(option, market, trusted, moves, (plan.points,) * dynamics.assets)
        self.plan = plan
        self.conditions = conditions_for(option, market, lattice)
        self.segments = cut(option, market, option.maturity, np.array(plan.grading), at_knots=bool(plan.orders))
        if isinstance(option, Barrier) and option.monitoring is None and dynamics.assets == 1:
            sides = [(side, at) for side, at in ((1, option.lower), (-1, option.upper)) if at is not None]
            self.step = BarrierStep(dynamics, lattice, {side: side * (lattice.spots[0] - at) < 0 for side, at in sides})
        else:
            self.step = ExactStep(dynamics, lattice)

    @property
    def lattice(self) -> Lattice:
        return self.conditions.lattice

    def solve(self, **options: Any) -> tuple[Float[Array, "3 regimes layers *shape"], Any]:
        """Today's values if held: extrapolated, extrapolated without the coarsest level, and on the finest level."""
        levels, seen = roll_back(self.conditions, self.step, self.segments, self.plan.counts, **options)
        orders = self.plan.orders
        weights = np.zeros((3, len(levels)))
        weights[0], weights[2, -1] = extrapolation(orders), 1
        weights[1, bool(orders) :] = extrapolation(orders[:-1])
        return jnp.tensordot(weights, levels, 1), seen

    def read(self, values: Float[Array, "..."], spot: Float[Array, " assets"]) -> Float[Array, "..."]:
        if not isinstance(self.step, BarrierStep):
            return self.lattice.read(values, spot)
        # The value has a corner at a barrier, so only live nodes are used. Next to it they alternate, which is filtered.
        filtered = values[..., 2:-2] - jnp.diff(values, 4) / 16
        alive = ~jnp.stack(list(self.step.beyond.values())).any(0)
        first, last = jnp.argmax(alive), len(alive) - 5 - jnp.argmax(alive[::-1])
        position = jnp.clip(self.lattice.position(spot[0]) - 2, first - 3, last + 3)
        indices, weights = lagrange(position, first, last, order=6)
        return (filtered[..., indices] * weights).sum(-1)
