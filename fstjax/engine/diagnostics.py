"""A second, wider and finer solve: it checks a price, and gives values across spots and the boundary over time."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.control import batch_marker, frozen, in_turn
from ..contracts.base import Contract, Reduction
from ..contracts.events import PRICE, Exercise
from ..market import DATE_TOLERANCE, Market, retained
from ..numerics import kinks
from ..processes import Process
from .accuracy import Accuracy, Grid
from .direct import DirectSum
from .estimate import Request
from .outline import Outline
from .problem import Problem
from .readoff import at_expiry
from .rollback import roll_back
from .schemes import Scheme, choose
from .sizing import window
from .sizing.ladder import MANY_ROWS, for_returns
from .sizing.plan import Candidates, Plan, extrapolation
from .sizing.planners import Planner
from .valuation import for_process, in_units, is_reducible, outlined, reduction_of, summed_payoff

_SPOTS = {1: 201, 2: 61, 3: 21}  # on each axis, by the number of assets
_SHOWN_TAIL = 0.03
_FARTHEST_PIVOT = math.log(100)
_FARTHEST_BOUNDARY = math.log(20)


def diagnose(contract: Contract, process: Process, market: Market, accuracy: Accuracy) -> tuple[Array, dict[str, Any]]:
    """The price, and the other fields of a `Solution`."""
    contract, spot = for_process(contract, process, market).for_market(market), market.spot.reshape(-1)
    plan = for_returns(contract, process, accuracy).at(2 if process.has_variance else 1)
    reduction = reduction_of(contract, process, market, plan, 1.0)[0] if is_reducible(contract) else None
    if reduction is None:
        scaled, unit = in_units(contract, process, market)
        pivot = scaled.pivot_spot()
        found, _ = outlined(scaled, process, market)
        growth = window.growth(found, frozen(spot / unit if pivot is None else jnp.full(1, pivot)))
    else:
        growth = jnp.asarray(window.BOUNDED)
    horizon = window.horizon(contract, process)
    shown = window.reach(process, horizon, growth, _SHOWN_TAIL)
    side = np.linspace(0, 1, _SPOTS[len(spot)] // 2 + 1)
    states = jnp.concatenate([shown[:, :1] * side[:0:-1], shown[:, 1:] * side], axis=1)
    axes = spot[:, None] * process.relative_spots(states, jnp.asarray(process.today))
    points = jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(spot), -1)

    def of(contract: Contract) -> dict[str, Any]:
        if reduction is not None:
            fields = {"values": _reduced(contract, reduction, process, market, accuracy, plan, shown, points)}
        elif (payoff := summed_payoff(contract, process, market, accuracy)) is None:
            fields = _on_lattice(contract, process, market, accuracy, growth, shown, points)
        else:
            summed = DirectSum(process, horizon, jnp.eye(process.states), coarsening=1.3)
            values = jax.vmap(lambda at: payoff.european(summed, at), 0, 1)(
                points[0] * retained(market, contract.maturity)
            )
            fields = {"values": jnp.where(contract.maturity <= DATE_TOLERANCE, payoff.value(points), values)}
        gridded = {"values", "exercise_region"} & set(fields)
        return fields | {name: fields[name].reshape(-1, *map(len, axes)) for name in gridded}

    fields = {"spots": axes.reshape(*market.spot.shape, -1)} | contract._diagnostics(of)
    middle = fields["values"][:, *(len(axis) // 2 for axis in axes)]
    return process.initial @ middle.reshape(process.states, -1)[:, 0], fields


def _reduced(
    contract: Contract,
    central: Reduction,
    process: Process,
    market: Market,
    accuracy: Accuracy,
    plan: Plan,
    shown: Array,
    points: Array,
) -> Float[Array, "states points"]:
    def parts(spot: Array) -> tuple[Array, ...]:
        reduction, _ = reduction_of(contract, process, dataclasses.replace(market, spot=spot), plan, 1.0)
        assert reduction is not None
        return tuple(jnp.asarray(part, float) for part in (reduction.known, reduction.unit, reduction.quantity))

    batch = max(128 // (plan.nodes() or process.states) ** 2, 1)
    known, unit, quantity = jax.lax.map(parts, points[0], batch_size=batch)
    if central.contract is None:
        return known.T
    inner = _on_lattice(central.contract, process, market, accuracy, jnp.asarray(window.BOUNDED), shown, points / unit)
    return known.T + quantity * unit * inner["values"]


def _finer(plan: Plan, planner: Planner, accuracy: Accuracy) -> Plan:
    """The wider window uses up a third more points. A moving boundary converges slowly, so it gets more on top."""
    assets, sharp = planner.process.assets, any(isinstance(event, Exercise) for event in planner.imposed())
    halves = {1: 6, 2: 4 if plan.orders else 3, 3: 3}[assets]
    usual = accuracy != "high" and planner.outline.layout.size <= MANY_ROWS
    plan = plan.at(int(accuracy != "high" if sharp else assets == 1 and usual))
    if sharp and usual and not isinstance(accuracy, Grid):
        return plan.finer((3 * plan.points * halves // 4 * 2,), 4)
    return plan.finer((plan.points * halves // 4 * 2,), 2)


def _on_lattice(
    contract: Contract, process: Process, market: Market, accuracy: Accuracy, growth: Array, shown: Array, points: Array
) -> dict[str, Any]:
    scaled, unit = in_units(contract, process, market)
    outline, process = outlined(scaled, process, market)
    kind, plan = choose(outline, process, market, accuracy)
    planner = kind.planner(outline, process, market)
    plan, points = _finer(plan, planner, accuracy), points / unit
    right = outline.rights[0] if outline.rights else None
    has_boundary = process.assets == 1 and right is not None and right._has_side

    logs = jnp.log(frozen(points[:, points.shape[1] // 2]))
    tolerance = window.TAIL_SHARE[process.assets > 1] * plan.bound
    moves = window.reach(process, window.horizon(outline.contract, process), growth, tolerance)
    trusted = logs[:, None] + shown
    if process.is_mapped:
        trusted = moves
    elif process.assets == 1:
        marker = batch_marker((scaled, process, market.dividends))
        trusted = window.hull(logs[0], jnp.isfinite(logs[0]), marker) + shown
    if has_boundary and not process.is_mapped and (pivot := frozen(scaled.pivot_spot())) is not None:
        assert right is not None
        ends = jnp.log(pivot) + _boundary_range(outline, process, right.side, growth, tolerance)
        trusted = jnp.stack([jnp.minimum(trusted, ends)[:, 0], jnp.maximum(trusted, ends)[:, 1]], axis=1)

    problem = Problem(planner, Candidates(plan, 0), trusted, moves, Request())
    scheme = kind(problem, problem.plan)
    solved, edges = roll_back(scheme, (lambda gains: _edge(scheme, trusted, gains)) if has_boundary else None)
    readoff = kind.readoff(problem, solved)
    values = jax.vmap(lambda at: readoff.today(at, problem.known(at))[0], 1, 1)(points)
    values = jnp.where(problem.is_expired(), jax.vmap(lambda at: at_expiry(outline, market, at), 1)(points), values)

    fields = {"values": unit * values} | (_boundary(scheme, edges, unit) if has_boundary else {})
    if right is not None and right.layer == PRICE:
        exercised = jax.vmap(lambda at: readoff.exercise_value(right, readoff.at(at))[0], 1, 1)(points)
        fields["exercise_region"] = jnp.abs(values - exercised) < 1e-12 * jnp.abs(exercised)
    return fields


def _boundary_range(outline: Outline, process: Process, side: int, growth: Array, tolerance: float) -> window.Interval:
    """Where a boundary can be, in log(spot / pivot): in reach of the pivot, or of where interest and yield balance."""
    process, maturity = frozen((process, window.horizon(outline.contract, process)))
    interest, payout = process.carry.accrued(process.today, maturity)
    moves = window.reach(
        process, maturity, growth, tolerance / process.carry.most(process.today, maturity).clip(1e-3, 1)
    )
    balance = jnp.log(jnp.where(interest * payout[0] > 0, interest / payout[0], 1.0))
    ends = jnp.sort(jnp.stack([0.0, side * jnp.clip((side * balance).max(), 0, _FARTHEST_BOUNDARY)]))
    return jnp.clip(ends - moves[:, ::-1], -_FARTHEST_PIVOT, _FARTHEST_PIVOT)


def _edge(scheme: Scheme, trusted: window.Interval, gains: Array) -> Float[Array, "states rights"]:
    """The state at the boundary, or NaN. It is that of the layer's last entry, for each number of rights left."""
    right, lattice = scheme.problem.outline.rights[0], scheme.lattice
    gains = scheme.process.shown(gains)
    gains = gains.reshape(len(gains), gains.shape[1] if right.ladder else 1, -1, *lattice.shape)[:, :, -1]
    position, found = kinks.edge(gains, right.side, lattice.points)
    edge = lattice.origin[0] + lattice.spacing[0] * position
    return jnp.where(found & (edge > trusted[0, 0]) & (edge < trusted[0, 1]), edge, jnp.nan)


def _boundary(scheme: Scheme, edges: Float[Array, "segments coarse steps states rights"], unit: Any) -> dict[str, Any]:
    problem, plan, steps = scheme.problem, scheme.plan, scheme.problem.steps.clip(1)
    outline, segments = problem.outline, problem.segments
    right: Exercise = outline.rights[0]
    real, ratio = segments.real, plan.ratios[-1]
    if right.dates is not None:
        real &= (jnp.abs(segments.start[:, None] - outline.dated[right]) <= DATE_TOLERANCE).any(1)
        edges, steps = edges[np.arange(len(edges)), steps - 1][:, None], jnp.ones_like(steps)
        edges = 2 * edges[:, :, -1:] - edges[:, :, -1 - ratio, None] if plan.orders else edges[:, :, -1:]
    elif plan.orders:
        # Exercise only between steps moves the boundary by sqrt(dt), and exercise within them by dt.
        coarse, fine = extrapolation((0.5,) if right in scheme.rules.unimposed else (1,))
        edges = coarse * edges[:, :, -ratio - ratio // 2 : -ratio] + fine * edges[:, :, 1 - ratio :: 2]
    count = edges.shape[2] * steps[:, None]
    shares = (count - np.arange(edges.shape[1] * edges.shape[2], 0, -1)) / count  # below 0 in skipped steps
    times = segments.start[:, None] + shares * (segments.end - segments.start)[:, None]
    times = jnp.append(jnp.where(real[:, None] & (shares >= 0), times, jnp.nan), outline.contract.maturity)
    states, pivot = edges[:, ::-1, ::-1].reshape(-1, *edges.shape[3:]), outline.contract.pivot_spot()
    boundary = jnp.exp(states)
    if (spots := problem.spots) is not None:
        boundary = in_turn(lambda at: spots.at(at[0])(at[1], 0), (jnp.nan_to_num(times[:-1]), states)) + 0 * states
    boundary = unit * jnp.concatenate([boundary, jnp.full_like(boundary[:1], jnp.nan if pivot is None else pivot)])
    times = jnp.where(problem.is_expired(), jnp.nan, times)
    fields = {"times": times, "boundary": boundary if right.ladder else boundary[..., 0]}
    return fields | {"variances": scheme.process.shown_variances}
