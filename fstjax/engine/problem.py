"""One contract on its lattice: the pieces put together."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..contracts.options import American, Barrier, KnockOut, Option
from ..contracts.payoffs import CatastrophePut
from ..market import Market
from . import window
from .conditions import Conditions, conditions_for
from .dynamics import Dynamics
from .lattice import Lattice
from .plan import Plan, exercise_side, has_twin, require_memory
from .scan import Levels, roll_back
from .schedule import Segments, cut
from .steps import BarrierStep, ExactStep, ExerciseStep, Step
from .window import Interval


class Problem(eqx.Module):
    plan: Plan = eqx.field(static=True)
    trusted: Interval
    """The log-spots at which the solution is accurate."""
    conditions: Conditions
    step: Step
    segments: Segments

    def __init__(self, option: Option, dynamics: Dynamics, market: Market, plan: Plan, trusted: Interval) -> None:
        require_memory(option, dynamics, market, plan)
        lattice = window.place(option, dynamics, market, trusted, plan)
        side = exercise_side(option, dynamics)
        self.plan, self.trusted = plan, trusted
        self.conditions = conditions_for(option, market, lattice, side != 0, has_twin(option, dynamics, market))
        self.segments = cut(option, market, option.maturity, np.array(plan.grading), at_knots=bool(plan.orders))
        self.step = _step(option, dynamics, lattice, side)

    @property
    def lattice(self) -> Lattice:
        return self.step.lattice

    @property
    def option(self) -> Option:
        return self.conditions.option

    def solve(self, observe: Callable[[Array], Any] | None = None) -> tuple[Levels, Any]:
        return roll_back(self.conditions, self.step, self.segments, self.plan.counts, observe)


def _step(option: Option, dynamics: Dynamics, lattice: Lattice, side: int) -> Step:
    if isinstance(option, Barrier) and option.monitoring is None and dynamics.assets == 1:
        barriers = {side: at for side, at in ((1, option.lower), (-1, option.upper)) if at is not None}
        beyond = {side: side * (lattice.spots[0] - at) < 0 for side, at in barriers.items()}
        exercisable = isinstance(option, KnockOut) and isinstance(option.option, American)
        offers = {side: option.payoff.value(at[None]) for side, at in barriers.items() if exercisable}
        return BarrierStep(dynamics, lattice, beyond, offers)
    trigger = option.payoff.trigger if isinstance(option.payoff, CatastrophePut) else None
    if side:
        return ExerciseStep(dynamics, lattice, jnp.array(side), trigger=trigger)
    return ExactStep(dynamics, lattice, trigger=trigger)
