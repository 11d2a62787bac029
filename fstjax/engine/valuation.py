"""The value of one contract at one spot, by the cheapest route that keeps the promised accuracy."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..contracts.options import DATE_TOLERANCE, American, Barrier, Bermudan, European, KnockIn, KnockOut, Option, Shout
from ..contracts.payoffs import Digital, Struck, Vanilla
from ..contracts.underlyings import level
from ..market import Market, has_cash_dividends, lowest, retained
from . import window
from .accuracy import Accuracy, Grid
from .doubt import Estimate, is_coarse, understatement
from .dynamics import Dynamics
from .european import EuropeanSum
from .plan import Plan, choose
from .problem import Problem
from .readoff import Pair, Readoff, known_part, twin
from .scan import Levels
from .skipping import when
from .steps import ExerciseStep


def evaluate(
    option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy, stretch: ArrayLike = 1.0
) -> Estimate:
    """Today's value, averaged over today's regime. A `stretch` is for `doubt.rechecked`."""
    solve = functools.partial(_evaluate, dynamics=dynamics, market=market, accuracy=accuracy, stretch=stretch)
    if isinstance(option, American) and isinstance(option.payoff, Digital) and dynamics.assets == 1:
        # Unless money gains by waiting, the holder takes the cash at the first touch, and a barrier is exact at that.
        payoff = option.payoff
        unpaid = European(eqx.tree_at(lambda digital: digital.cash, payoff, jnp.zeros(())), option.maturity)
        lower, upper = (None, payoff.strike) if payoff.sign > 0 else (payoff.strike, None)
        touch = KnockOut(unpaid, lower, upper, payoff.cash)
        return jax.lax.cond(lowest(market.rate) >= 0, lambda: solve(touch), lambda: solve(option))
    return solve(option)


def _evaluate(option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy, stretch: ArrayLike) -> Estimate:
    spot, expired = market.spot.reshape(-1), option.maturity <= DATE_TOLERANCE
    running = simplest(option, expired)
    plan = choose(running, dynamics, market, accuracy)
    if has_closed_sum(running, dynamics, market) and not isinstance(accuracy, Grid):
        assert isinstance(option.payoff, Struck)
        net = market.spot * retained(market, option.maturity + DATE_TOLERANCE)
        european = EuropeanSum(dynamics, running.maturity, dynamics.initial[None], stretch)
        value, error, coarse = european(option.payoff, net)[0], jnp.zeros(()), european.is_coarse()
    else:
        pair, problem = (_strip if plan.strip else _centred)(running, dynamics, market, plan, stretch)
        value, rough = pair @ dynamics.initial
        error = jnp.abs(value - rough) * understatement(problem) * ~expired
        coarse = is_coarse(problem) & (not plan.plain)

    value = jnp.where(expired, option.rebate if isinstance(option, KnockIn) else option.payoff.value(spot), value)
    allowed = (jnp.inf if plan.plain else plan.bound) * _scale(option, spot)
    if not isinstance(option, Barrier):
        return Estimate(value, error, allowed, coarse)
    if isinstance(option, KnockIn):
        after = evaluate(option.option, dynamics, market, accuracy, stretch)._replace(allowed=allowed)
    else:
        after = Estimate(option.rebate, jnp.zeros(()), allowed, jnp.array(False))
    hit = is_hit(option, spot)
    return jax.tree.map(functools.partial(jnp.where, hit), after, Estimate(value, error, allowed, coarse))


def _scale(option: Option, spot: Array) -> Array:
    """Bounds are shares of the first spot, or of a fixed payment if that is more."""
    cash = option.payoff.cash if isinstance(option.payoff, Digital) else 0.0
    return jnp.maximum(spot[0], jnp.maximum(cash, option.rebate if isinstance(option, Barrier) else 0.0))


def has_closed_sum(option: Option, dynamics: Dynamics, market: Market) -> bool:
    struck = isinstance(option.payoff, Vanilla | Digital) and dynamics.assets == 1
    return isinstance(option, European) and struck and not has_cash_dividends(market)


def simplest(option: Option, expired: Array) -> Option:
    """The option as the engine solves it. An expired one gets a year, so that the unused result has no NaN."""
    maturity = jnp.where(expired, 1.0, option.maturity)
    if isinstance(option, Barrier):
        return eqx.tree_at(lambda o: o.option, option, simplest(option.option, expired))
    if isinstance(option, Bermudan):
        return eqx.tree_at(lambda o: o.dates, option, option.dates.at[-1].set(maturity))
    if isinstance(option, Shout) and option.shouts == 0:
        return European(option.payoff, maturity)
    return eqx.tree_at(lambda o: o.maturity, option, maturity)


def is_hit(option: Barrier, spot: Array) -> Array:
    watched = level(option.on, spot)
    beyond = [sign * (watched - at) <= 0 for sign, at in ((1, option.lower), (-1, option.upper)) if at is not None]
    return jnp.stack(beyond).any(0) & (option.monitoring is None or option.monitoring[0] <= DATE_TOLERANCE)


def _centred(
    option: Option, dynamics: Dynamics, market: Market, plan: Plan, stretch: ArrayLike
) -> tuple[Pair, Problem]:
    """Any contract, on a window about the spot."""
    spot = market.spot.reshape(-1)
    problem = Problem(option, dynamics, market, plan, jnp.log(spot)[:, None] * jnp.ones(2), stretch)
    return _solve_at(problem, spot)[0], problem


def _solve_at(problem: Problem, spot: Array) -> tuple[Pair, Array]:
    """Today's value, and its known part.

    When the side that pays interest has a negative rate, the exercise region has two edges, and an `ExerciseStep` is
    exact at one. A second solve then serves the spots beyond the other.
    """
    step, option = problem.step, problem.option
    european = twin(option, step.dynamics, problem.plan)
    known = known_part(european, option, problem.conditions.market, spot)
    if not isinstance(step, ExerciseStep) or not isinstance(option, American):
        return Readoff(problem, problem.solve()[0], european).today(spot, known), known

    def facing(side: Array) -> Problem:
        return eqx.tree_at(lambda problem: problem.step.side, problem, side)

    def read(side: Array, needed: Array, levels: Levels) -> tuple[Pair, Array]:
        def work() -> tuple[Pair, Array]:
            readoff = Readoff(facing(side), levels, european)
            return readoff.today(spot, known), readoff.is_short_of_boundary(spot)

        return when(needed, work, (jnp.zeros((2, len(interest))), jnp.zeros_like(interest, bool)))

    interest, payout = step.dynamics.accrued(0.0, option.maturity / 100)
    earned, forgone = jnp.where(step.side < 0, jnp.stack([interest, payout[0]]), jnp.stack([payout[0], interest]))
    tasks = step.side * jnp.array([1, -1]), jnp.array([True, ((earned < 0) & (forgone < earned)).any()])
    # The solves are a loop of their own, so that a derivative in the spot does not trace them again.
    solved = jax.lax.map(lambda task: facing(task[0]).solve(wanted=task[1])[0], tasks)
    values, short = jax.lax.map(lambda task: read(*task), (*tasks, solved))
    return jnp.where(short[1], values[1], values[0]), known


def _strip(option: Option, dynamics: Dynamics, market: Market, plan: Plan, stretch: ArrayLike) -> tuple[Pair, Problem]:
    """Calls and puts scale with the strike, so the scan sees no strike or spot, and one solve serves them all."""
    payoff = option.payoff
    assert isinstance(payoff, Vanilla)
    unit, spot = of_unit_strike(option), market.spot[None] / payoff.strike
    problem = Problem(unit, dynamics, market, plan, window.strip_range(unit, dynamics, plan), stretch)
    return payoff.strike * extended(problem, spot, *_solve_at(problem, spot)), problem


def of_unit_strike(option: Option) -> Option:
    return eqx.tree_at(lambda o: o.payoff.strike, option, jnp.ones(()))


def extended(problem: Problem, spot: Array, value: Array, known: Array) -> Array:
    """A strip's `value` at any spot. Beyond `trusted` the payoff is as good as linear, and its best date is known."""
    option, dynamics, trusted = problem.option, problem.step.dynamics, problem.trusted
    assert isinstance(option.payoff, Vanilla)
    near = (jnp.log(spot[0]) > trusted[0, 0]) & (jnp.log(spot[0]) < trusted[0, 1])
    dates = option.dates if isinstance(option, Bermudan) else option.maturity * np.linspace(0, 1, 17)
    bond, share = jax.vmap(dynamics.bond_and_share)(dates)
    certain = (option.payoff.sign * (spot * share - bond)).max(0)
    return jnp.where(near, value, jnp.where(certain > known, certain, known))
