"""One contract on its lattice: the pieces put together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..contracts.options import American, Barrier, KnockOut, Option, Shout
from ..contracts.payoffs import CatastrophePut
from ..market import Market
from . import effort, window
from .conditions import BarrierConditions, Conditions, ShoutConditions
from .dynamics import Dynamics, Symbol
from .lattice import Lattice
from .plan import Plan, require_memory
from .scan import Levels, roll_back
from .schedule import Segments, cut, split
from .steps import BarrierStep, ExactStep, ExerciseStep, Step
from .wiener_hopf import warped_frequencies
from .window import Interval

_CONDITIONS: dict[type[Option], type[Conditions]] = {Barrier: BarrierConditions, Shout: ShoutConditions}


class Problem(eqx.Module):
    plan: Plan = eqx.field(static=True)
    trusted: Interval
    """The log-spots at which the solution is accurate."""
    conditions: Conditions
    step: Step
    segments: Segments
    rounds: Array | None
    """The steps in each segment on the coarsest level, if they may be fewer than the plan's."""
    waves: effort.Waves
    unsettled: Bool[Array, ""]

    def __init__(
        self, option: Option, dynamics: Dynamics, market: Market, plan: Plan, trusted: Interval, stretch: ArrayLike = 1
    ) -> None:
        """A `stretch` spreads the nodes, and the steps if they are `unsettled`. That gives a solve to check against."""
        require_memory(option, dynamics, market, plan)
        scale = jnp.asarray(stretch) ** (1 / dynamics.assets)
        lattice = window.place(option, dynamics, market, trusted, plan, scale)
        self.waves = effort.Waves(dynamics, option.maturity, lattice.spacing / scale)
        rounds, grading, unsettled = None, jnp.array(plan.grading), jnp.array(False)
        if plan.care:
            if plan.side:
                wanted, unsettled = effort.for_exercise(dynamics, option.maturity, self.waves)
            else:
                wanted, unsettled = effort.for_barrier(dynamics, self.waves)
            wanted = wanted.clip(plan.least, plan.steps / plan.care)
            rounds = plan.care * jnp.ceil(wanted / jnp.where(unsettled, stretch, 1)).astype(int)
        if plan.split:
            grading = split(plan.grading, plan.steps, plan.steps if rounds is None else rounds)
            plan, rounds = dataclasses.replace(plan, steps=1), None
        self.plan, self.trusted, self.rounds, self.unsettled = plan, trusted, rounds, unsettled
        kind = next((kind for contract, kind in _CONDITIONS.items() if isinstance(option, contract)), Conditions)
        self.conditions = kind(option, market, lattice, plan, jnp.ones(1), lattice.spots)
        self.segments = cut(option, market, option.maturity, grading, at_knots=bool(plan.orders))
        self.step = _step(option, dynamics, lattice, plan)

    @property
    def lattice(self) -> Lattice:
        return self.step.lattice

    @property
    def option(self) -> Option:
        return self.conditions.option

    def solve(self, observe: Callable[[Array], Any] | None = None, wanted: Array | bool = True) -> tuple[Levels, Any]:
        return roll_back(self.conditions, self.step, self.segments, self.rounds, observe, wanted)


def _step(option: Option, dynamics: Dynamics, lattice: Lattice, plan: Plan) -> Step:
    if isinstance(option, Barrier) and option.monitoring is None and dynamics.assets == 1 and not plan.plain:
        barriers = {side: at for side, at in ((1, option.lower), (-1, option.upper)) if at is not None}
        beyond = {side: side * (lattice.spots[0] - at) < 0 for side, at in barriers.items()}
        exercisable = isinstance(option, KnockOut) and isinstance(option.option, American)
        offers = {side: option.payoff.value(at[None]) for side, at in barriers.items() if exercisable}
        return BarrierStep(lattice, Symbol(dynamics, warped_frequencies(lattice)), beyond, offers)
    trigger = option.payoff.trigger if isinstance(option.payoff, CatastrophePut) else None
    operator = Symbol(dynamics, lattice.frequencies())
    if plan.side:
        warped = Symbol(dynamics, warped_frequencies(lattice))
        return ExerciseStep(lattice, operator, warped, jnp.array(plan.side), trigger=trigger)
    return ExactStep(lattice, operator, trigger=trigger)
