"""A second, wider and finer solve: it checks a price, and gives values across spots and the boundary over time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE, Barrier, Bermudan, European, KnockIn, Option, Shout
from ..contracts.payoffs import CatastrophePut, Struck, Vanilla
from ..market import Market, retained
from . import kinks, window
from .accuracy import Accuracy, Grid
from .dynamics import Dynamics
from .european import EuropeanSum
from .plan import choose, extrapolation
from .problem import Problem
from .readoff import Readoff, twin
from .schedule import exercise_style
from .valuation import extended, has_closed_sum, is_hit, of_unit_strike, simplest

_SPOTS = {1: 201, 2: 61, 3: 21}  # on each axis, by the number of assets
_LOSS_SHARES = np.array([0, 0.2, 0.4, 0.6, 0.8, 1, 1.2])  # of the trigger; all losses past it are alike


def survey(option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy) -> tuple[Array, dict[str, Any]]:
    """The price, and the other fields of a `Solution`."""
    spot, expired = market.spot.reshape(-1), option.maturity <= DATE_TOLERANCE
    running = simplest(option, expired)
    shown = window.reach(*window.frozen((running, dynamics, spot, running.maturity)), tolerance=0.03)
    side = np.linspace(0, 1, _SPOTS[len(spot)] // 2 + 1)
    axes = spot[:, None] * jnp.exp(jnp.concatenate([shown[:, :1] * side[:0:-1], shown[:, 1:] * side], axis=1))
    points = jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(spot), -1)

    picture: dict[str, Any] = {}
    if has_closed_sum(running, dynamics, market) and not isinstance(accuracy, Grid):
        payoff, net = option.payoff, points[0] * retained(market, option.maturity + DATE_TOLERANCE)
        assert isinstance(payoff, Struck)
        european = EuropeanSum(dynamics, running.maturity, jnp.eye(len(dynamics.regimes)), stretch=1.3)
        values = jax.vmap(lambda at: european(payoff, at), out_axes=1)(net)
    else:
        values, picture = _on_lattice(running, dynamics, market, accuracy, shown, points)
    paid = option.rebate if isinstance(option, KnockIn) else option.payoff.value(points)
    values = jnp.where(expired, paid, values)
    if isinstance(option, Barrier):
        on_hit = jnp.where(expired, option.payoff.value(points), picture.pop("on_hit"))
        values = jnp.where(is_hit(option, points), on_hit if isinstance(option, KnockIn) else option.rebate, values)
    second = dynamics.initial @ values[:, points.shape[1] // 2]

    shape = (len(values), *(len(axis) for axis in axes))
    picture = {"spots": axes.reshape(*market.spot.shape, -1), "values": values.reshape(shape)} | picture
    if "exercise_region" in picture:
        picture["exercise_region"] = picture["exercise_region"].reshape(picture["values"].shape)
    if "times" in picture:
        picture["times"] = jnp.where(expired, jnp.nan, picture["times"])
    return second, picture


def _on_lattice(
    option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy, shown: Array, points: Array
) -> tuple[Float[Array, "regimes points"], dict[str, Any]]:
    plan, style, payoff = choose(option, dynamics, market, accuracy), exercise_style(option), option.payoff
    # The wider window uses up a third more points. A moving boundary converges slowly, so it gets more on top.
    halves = {1: 6, 2: 4 if plan.orders else 3, 3: 3}[dynamics.assets]
    fine = plan.refined(plan.points * halves // 4 * 2, 2)
    has_boundary = dynamics.assets == 1 and isinstance(payoff, Struck) and not isinstance(style, European)
    trusted, scale = jnp.log(market.spot.reshape(-1, 1)) + shown, jnp.ones(())
    if plan.strip:
        assert isinstance(payoff, Vanilla)
        option, scale = of_unit_strike(option), payoff.strike
        trusted, points = window.strip_range(option, dynamics, plan) + shown, points / scale
    elif has_boundary and isinstance(payoff, Vanilla):
        ends = jnp.log(payoff.strike) + window.strip_range(option, dynamics, plan)
        trusted = jnp.stack([jnp.minimum(trusted, ends)[:, 0], jnp.maximum(trusted, ends)[:, 1]], axis=1)

    problem = Problem(option, dynamics, market, fine, trusted)
    levels, edges = problem.solve(observe=(lambda gain: _edge(problem, gain)) if has_boundary else None)
    readoff = Readoff(problem, levels, twin(option, dynamics, plan))
    values = _today(readoff, points)

    picture = _boundary(problem, edges, scale) if has_boundary else {}
    offer = jax.vmap(lambda at: readoff.offer(at)[0], 1, 1)(points)
    if isinstance(option, Barrier):
        inner = jax.vmap(lambda at: problem.lattice.read(readoff.values[0, :, 0], at), 1, 1)(points)
        picture["on_hit"] = inner if isinstance(style, European | Bermudan) else jnp.maximum(inner, offer)
    if isinstance(payoff, CatastrophePut):

        def after(lost: Array) -> Array:
            nearer = eqx.tree_at(lambda o: o.payoff.trigger, option, payoff.trigger - lost)
            part = Problem(nearer, dynamics, market, plan, trusted)
            return _today(Readoff(part, part.solve()[0], None), points)

        losses = payoff.trigger * _LOSS_SHARES
        past = jax.vmap(lambda at: readoff.triggered(at)[0], 1, 1)(points)
        picture |= {"values": jnp.stack([values, *jax.lax.map(after, losses[1:-1]), past], axis=-1), "losses": losses}
        offer = offer[..., None] * (_LOSS_SHARES > 1)
    if not isinstance(style, European) and not isinstance(option, KnockIn):
        picture["exercise_region"] = (offer > 0) & (jnp.abs(picture.get("values", values) - offer) < 1e-12 * offer)
    return scale * values, picture


def _today(readoff: Readoff, points: Float[Array, "assets points"]) -> Float[Array, "regimes points"]:
    def at(spot: Array) -> Array:
        known = readoff.known(spot)
        value = readoff.today(spot, known)[0]
        return extended(readoff.problem, spot, value, known) if readoff.problem.plan.strip else value

    return jax.vmap(at, 1, 1)(points)


def _edge(problem: Problem, gain: Array) -> Array:
    """The log-spot of the boundary, or NaN."""
    option, lattice = problem.option, problem.lattice
    assert isinstance(option.payoff, Struck)
    position, found = kinks.edge(gain, getattr(problem.step, "side", option.payoff.sign))
    edge = lattice.origin[0] + lattice.spacing[0] * position
    return jnp.where(found & (edge > problem.trusted[0, 0]) & (edge < problem.trusted[0, 1]), edge, jnp.nan)


def _boundary(
    problem: Problem, edges: Float[Array, "segments rounds steps regimes rights"], scale: Array
) -> dict[str, Array]:
    option, segments, plan = problem.option, problem.segments, problem.plan
    style, real, ratio = exercise_style(option), segments.end - segments.start > DATE_TOLERANCE, plan.ratios[-1]
    assert isinstance(option.payoff, Struck)
    rounds = edges.shape[1] if problem.rounds is None else problem.rounds
    if isinstance(style, Bermudan):
        real &= jnp.append(style.dates[0] <= DATE_TOLERANCE, segments.exercise[:-1])
        edges, rounds = edges[:, rounds - 1][:, None, -1:], 1
    elif plan.orders:
        # Acting only between steps moves the boundary by sqrt(dt), and acting within them by dt.
        coarse, fine = extrapolation((1,) if plan.side else (0.5,))
        edges = coarse * edges[:, :, -ratio - ratio // 2 : -ratio] + fine * edges[:, :, 1 - ratio :: 2]
    count = edges.shape[2] * rounds
    shares = (count - np.arange(edges.shape[1] * edges.shape[2], 0, -1)) / count  # below 0 in skipped rounds
    times = segments.start[:, None] + shares * (segments.end - segments.start)[:, None]
    times = jnp.where(real[:, None] & (shares >= 0), times, jnp.nan)
    boundary = jnp.exp(edges[:, ::-1, ::-1]).reshape(-1, *edges.shape[3:])
    boundary = scale * jnp.concatenate([boundary, jnp.full_like(boundary[:1], option.payoff.strike)])
    return {
        "times": jnp.append(times, option.maturity),
        "boundary": boundary if isinstance(option, Shout) else boundary[..., 0],
    }
