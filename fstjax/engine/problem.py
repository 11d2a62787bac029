"""One contract on its lattice: the pieces put together."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..contracts.options import American, Barrier, KnockOut, Option, Shout
from ..contracts.payoffs import CatastrophePut
from ..market import Market
from . import window
from .conditions import BarrierConditions, Conditions, ShoutConditions
from .dynamics import Dynamics
from .lattice import Lattice
from .plan import Plan, require_memory
from .scan import Levels, roll_back
from .schedule import Segments, cut
from .steps import BarrierStep, ExactStep, ExerciseStep, Step
from .window import Interval

_CONDITIONS: dict[type[Option], type[Conditions]] = {Barrier: BarrierConditions, Shout: ShoutConditions}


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
        self.plan, self.trusted = plan, trusted
        kind = next((kind for contract, kind in _CONDITIONS.items() if isinstance(option, contract)), Conditions)
        self.conditions = kind(option, market, lattice, plan, jnp.ones(1), lattice.spots)
        self.segments = cut(option, market, option.maturity, np.array(plan.grading), at_knots=bool(plan.orders))
        self.step = _step(option, dynamics, lattice, plan)

    @property
    def lattice(self) -> Lattice:
        return self.step.lattice

    @property
    def option(self) -> Option:
        return self.conditions.option

    def solve(self, observe: Callable[[Array], Any] | None = None) -> tuple[Levels, Any]:
        return roll_back(self.conditions, self.step, self.segments, self.plan.counts, observe)


def _step(option: Option, dynamics: Dynamics, lattice: Lattice, plan: Plan) -> Step:
    if isinstance(option, Barrier) and option.monitoring is None and dynamics.assets == 1 and not plan.plain:
        barriers = {side: at for side, at in ((1, option.lower), (-1, option.upper)) if at is not None}
        beyond = {side: side * (lattice.spots[0] - at) < 0 for side, at in barriers.items()}
        exercisable = isinstance(option, KnockOut) and isinstance(option.option, American)
        offers = {side: option.payoff.value(at[None]) for side, at in barriers.items() if exercisable}
        return BarrierStep(dynamics, lattice, beyond, offers)
    trigger = option.payoff.trigger if isinstance(option.payoff, CatastrophePut) else None
    if plan.side:
        return ExerciseStep(dynamics, lattice, jnp.array(plan.side), trigger=trigger)
    return ExactStep(dynamics, lattice, trigger=trigger)
