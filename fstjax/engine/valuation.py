"""The value of one contract at one spot, by the cheapest route that keeps the promised accuracy."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE, American, Barrier, Bermudan, European, KnockIn, Option, Shout
from ..contracts.payoffs import Struck, Vanilla
from ..contracts.underlyings import level
from ..market import Market, has_cash_dividends, retained
from . import window
from .accuracy import Accuracy, Grid
from .dynamics import Dynamics
from .european import clip_value, european
from .plan import Plan, choose
from .problem import Problem
from .scan import ExactStep
from .schedule import exercise_style

_TAIL_SHARE = 0.05  # of the error bound, for each end of the window; Chernoff's bound is itself generous


class Estimate(NamedTuple):
    value: Array
    error: Array
    """What the last step of extrapolation in time changed."""


def evaluate(option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy) -> Estimate:
    """Today's value, averaged over today's regime."""
    spot = market.spot.reshape(-1)
    expired = option.maturity <= DATE_TOLERANCE
    running = _with_maturity(option, jnp.where(expired, 1.0, option.maturity))
    plan = choose(option, dynamics, market, accuracy)
    if has_closed_sum(option, dynamics, market) and not isinstance(accuracy, Grid):
        assert isinstance(option.payoff, Struck)
        net = market.spot * retained(market, option.maturity + DATE_TOLERANCE)
        value, error = european(option.payoff, running.maturity, dynamics, net, dynamics.initial), jnp.zeros(())
    else:
        route = _strip if _is_strip(option, dynamics, market) else _centred
        value, error = (dynamics.initial @ part for part in route(running, dynamics, market, plan))
    if isinstance(option, Barrier):
        hit = is_hit(option, spot)
        if isinstance(option, KnockIn):
            inner = evaluate(option.option, dynamics, market, accuracy)
            value, error = jnp.where(expired, option.rebate, value), jnp.where(hit, inner.error, error)
            return Estimate(jnp.where(hit, inner.value, value), error * ~expired)
        value = jnp.where(expired, option.payoff.value(spot), value)
        return Estimate(jnp.where(hit, option.rebate, value), error * ~(hit | expired))
    return Estimate(jnp.where(expired, option.payoff.value(spot), value), error * ~expired)


def has_closed_sum(option: Option, dynamics: Dynamics, market: Market) -> bool:
    struck = isinstance(option.payoff, Struck) and dynamics.assets == 1
    return isinstance(option, European) and struck and not has_cash_dividends(market)


def _is_strip(option: Option, dynamics: Dynamics, market: Market) -> bool:
    vanilla = isinstance(option.payoff, Vanilla) and dynamics.assets == 1
    return isinstance(option, American | Bermudan) and vanilla and not market.dividends


def _with_maturity(option: Option, maturity: Array) -> Option:
    if isinstance(option, Barrier):
        return eqx.tree_at(lambda o: o.option, option, _with_maturity(option.option, maturity))
    if isinstance(option, Bermudan):
        return eqx.tree_at(lambda o: o.dates, option, option.dates.at[-1].set(maturity))
    return eqx.tree_at(lambda o: o.maturity, option, maturity)


def is_hit(option: Barrier, spot: Array) -> Array:
    watched = level(option.on, spot)
    beyond = [sign * (watched - at) <= 0 for sign, at in ((1, option.lower), (-1, option.upper)) if at is not None]
    return jnp.stack(beyond).any(0) & (option.monitoring is None or option.monitoring[0] <= DATE_TOLERANCE)


def moves_of(option: Option, dynamics: Dynamics, spot: Array, plan: Plan) -> window.Interval:
    option, dynamics, spot = jax.tree.map(lambda x: stop_gradient(x) if eqx.is_array(x) else x, (option, dynamics, spot))
    return window.reach(option, dynamics, spot, option.maturity, _TAIL_SHARE * plan.bound)


def _exercised_today(option: Option, held: Float[Array, "3 regimes"], offer: Array) -> tuple[Array, Array]:
    """Each regime's value and error, given `Problem.solve`'s three values of holding on."""
    style = exercise_style(option)
    if isinstance(option, KnockIn) or isinstance(style, European):
        return held[0], jnp.abs(held[0] - held[1])
    allowed = style.dates[0] <= DATE_TOLERANCE if isinstance(style, Bermudan) else True
    # Inside the exercise region, extrapolation gives the offer only to within noise, and noise has a gamma.
    exercised = allowed & (jnp.minimum(held[0], held[2]) < offer) & (offer > 0)
    return jnp.where(exercised, offer, held[0]), jnp.where(exercised, 0.0, jnp.abs(held[0] - held[1]))


def _centred(option: Option, dynamics: Dynamics, market: Market, plan: Plan) -> tuple[Array, Array]:
    """Any contract, on a window about the spot."""
    spot = market.spot.reshape(-1)
    trusted = jnp.log(spot)[:, None] * jnp.ones(2)
    problem = Problem(option, dynamics, market, plan, trusted, moves_of(option, dynamics, spot, plan))
    values, _ = problem.solve()
    return read_today(problem, values, spot)


def read_today(problem: Problem, values: Array, spot: Array) -> tuple[Array, Array]:
    option = problem.conditions.option
    if isinstance(option, Shout):
        offer = problem.conditions.offer(values[0], spot[:, None])[:, -1, -1, 0] if option.shouts else jnp.zeros(())
    else:
        offer = option.payoff.value(spot)
    held = problem.read(values[:, :, -1], spot)
    if isinstance(option, Shout) and option.shouts:  # each extrapolation has its own offer
        offers = jax.vmap(lambda v: problem.conditions.offer(v, spot[:, None])[:, -1, -1, 0])(values)
        exercised = (held[2] < offers[2]) | (held[0] < offers[0])
        held = jnp.where(exercised, offers, held)
        return held[0], jnp.abs(held[0] - held[1])
    value, error = _exercised_today(option, held, offer)
    return clip_value(value, 0.0) if isinstance(option.payoff, Struck) else value, error


def _strip(option: Option, dynamics: Dynamics, market: Market, plan: Plan) -> tuple[Array, Array]:
    """Calls and puts scale with the strike, so the scan sees neither strike nor spot, and one solve serves them all.

    Only the early-exercise premium comes from the lattice. It is added to the European price.
    """
    payoff, time = option.payoff, option.maturity
    assert isinstance(payoff, Vanilla)
    unit = eqx.tree_at(lambda o: o.payoff.strike, option, jnp.ones(()))
    moves = moves_of(unit, dynamics, jnp.ones(1), plan)
    trusted = window.strip_range(*stop_gradient((unit, dynamics)), _TAIL_SHARE * plan.bound)
    problem = Problem(unit, dynamics, market, plan, trusted, moves)
    values, _ = problem.solve()
    step = ExactStep(dynamics, problem.lattice)
    terminal = jnp.broadcast_to(problem.conditions.at_maturity(), values.shape[1:])
    premiums = (values - step(terminal, step.multipliers(jnp.zeros(()), time, np.ones(1))[0]))[:, :, 0]

    regimes = jnp.eye(len(dynamics.regimes))
    base = jax.vmap(lambda weights: european(payoff, time, dynamics, market.spot, weights))(regimes)
    moneyness = market.spot / payoff.strike
    near = (jnp.log(moneyness) > trusted[0, 0]) & (jnp.log(moneyness) < trusted[0, 1])
    held = base + payoff.strike * clip_value(problem.read(premiums, moneyness[None]), 0.0)

    # Farther out the payoff is as good as linear, and the best exercise date is known today.
    dates = option.dates if isinstance(option, Bermudan) else time * np.linspace(0, 1, 17) ** 2
    bond, share = jax.vmap(dynamics.bond_and_share)(dates)
    certain = (payoff.sign * (market.spot * share - payoff.strike * bond)).max(0)
    held = jnp.where(near, held, jnp.where(certain > base, certain, base))
    return _exercised_today(option, held, payoff.value(market.spot[None]))
