"""From the accuracy asked for to a plan's ladder of sizes."""

import dataclasses
import math

from ...contracts.base import Contract
from ...contracts.events import Touch
from ...market import Market, has_cash_dividends
from ...processes import Process
from ..accuracy import Accuracy, Grid, bound_of
from ..outline import Outline
from ..schedule import count_dates
from .plan import ZOOM, Plan
from .planners import Planner

MANY_ROWS = 40
_FEWEST_POINTS = {1: 256, 2: 128, 3: 64}
_MOST_POINTS = 262144
_MOST_POINTS_ON_VARIANCES = 16384
_RETURNS_SIZES = (4096, 16384, 65536), (256, 512, 1024, 2048)  # the second is under a variance
_LOOSER_BOUND = 2e-5

MEMORY_LIMIT = 4 * 2**30
"""The most bytes that one contract's price may need."""


def for_lattice(planner: Planner, accuracy: Accuracy, order: int = 0) -> Plan:
    """The plan for a price, or for Greeks up to this `order`."""
    outline, process, market, plan = planner.outline, planner.process, planner.market, planner.plan()
    gridded = needs_variances(outline, process, market, accuracy)
    standard = max(
        _bound(outline, process, market, plan), _looser_bound(outline, process) * (gridded or process.is_mapped)
    )
    plan = dataclasses.replace(plan, bound=bound_of(accuracy, standard), variances=_variances(accuracy, gridded))
    if accuracy == "high":
        plan = _high(plan, process.assets, outline.layout.size)
    elif isinstance(accuracy, float):
        reads = any(traits.reads for traits in outline.events.values())  # no estimate is sure on a smaller lattice
        plan = _for_bound(plan, process.assets, min(accuracy / standard, 1) if reads else accuracy / standard)
    if order and process.assets == 1 and accuracy != "high":
        plan = plan.for_greeks(order)
    if gridded:
        plan = _capped(plan, _MOST_POINTS_ON_VARIANCES)
    if isinstance(accuracy, Grid):
        plan = _on_grid(plan, accuracy)
    else:
        plan = dataclasses.replace(plan, zooms=planner.has_sharp_steps)
    return _within_memory(plan, outline.layout.size, process)


def for_returns(contract: Contract, process: Process, accuracy: Accuracy, order: int = 0) -> Plan:
    """The sizes of the grids that price a contract from its returns. On smaller ones, errors would not show."""
    gridded = process.has_variance
    standard, sizes = (
        max(contract.error_bound(), _LOOSER_BOUND * (gridded or process.is_mapped)),
        _RETURNS_SIZES[gridded],
    )
    plan = Plan(sizes, bound=bound_of(accuracy, standard), variances=_variances(accuracy, gridded))
    if isinstance(accuracy, Grid) and accuracy.points:
        return dataclasses.replace(plan, sizes=(accuracy.points,))
    plan = plan.at(1) if accuracy == "high" else _for_bound(plan, 1, min(plan.bound / standard, 1))
    plan = plan.for_greeks(order) if order else plan
    return _capped(plan, sizes[-1]) if gridded else plan


def needs_variances(outline: Outline, process: Process, market: Market, accuracy: Accuracy) -> bool:
    asked = isinstance(accuracy, Grid) and accuracy.variances is not None
    return process.has_variance and (bool(outline.events) or has_cash_dividends(market) or asked)


def _variances(accuracy: Accuracy, gridded: bool) -> int | None:
    return (accuracy.variances if isinstance(accuracy, Grid) else None) if gridded else 0


def _looser_bound(outline: Outline, process: Process) -> float:
    """That under a variance, and under a mapped process."""
    watches = any(isinstance(event, Touch) for event in outline.continuous)
    return 1e-4 if watches or process.assets == 3 else _LOOSER_BOUND


def _capped(plan: Plan, most: int) -> Plan:
    return dataclasses.replace(plan, sizes=tuple(sorted({min(size, most) for size in plan.sizes})))


def _high(plan: Plan, assets: int, rows: int) -> Plan:
    """Far finer than its bound needs, so that differences of such prices give Greeks."""
    if plan.variances != 0:
        return plan.at(1).finer(plan.at(1).sizes, 3)
    if assets > 1:
        return plan.finer((2 * plan.points if assets == 2 else plan.points * 2 // 3 * 2,), 2)
    points = min(max(16 * plan.points, 32768), 65536) // (4 if rows > MANY_ROWS else 1)
    sizes = (points, 4 * points) if points < 65536 or not plan.orders else (points,)
    return plan.finer(sizes, 4 * plan.greeks_step_scale)


def _for_bound(plan: Plan, assets: int, ratio: float) -> Plan:
    """For a bound of `ratio` times the standard one. Errors fall about as the square of the spacing, or faster."""
    if assets > 1 and ratio < 1:
        return _high(plan, assets, 1)
    doublings = int(-math.log10(ratio) * (1.01 if ratio > 1 else 1.7))
    sizes = [round(size * 2.0 ** (doublings / assets) / 16) * 16 for size in plan.sizes]
    sizes = sorted({min(max(size, _FEWEST_POINTS[assets]), _MOST_POINTS) for size in sizes})
    return plan.finer(tuple(sizes), min(ratio**-0.4, 8))


def _bound(outline: Outline, process: Process, market: Market, plan: Plan) -> float:
    """The contract's own, or the best that the market and the number of assets allow."""
    floor = 1e-5 if market.dividends and (outline.events or count_dates(outline, market)) else 0.0
    if process.assets == 3 and plan.orders:
        floor = 2e-3 if plan.orders[0] < 1 else 2e-4
    elif process.assets > 1:
        floor = 2e-5 if outline.events else 1e-6
    return max(outline.contract.error_bound(), floor)


def _on_grid(plan: Plan, grid: Grid) -> Plan:
    plan = dataclasses.replace(plan, sliding=grid.sliding)
    if grid.plain:
        steps = (grid.steps or 192) if plan.orders else 1
        points = grid.points or plan.sizes[len(plan.sizes) // 2]
        return Plan((points,), steps=steps, most_steps=steps, bound=plan.bound / 100, plain=True)
    if grid.points:
        most = min(plan.at(1).most_steps, 3 * plan.most_steps)
        plan = dataclasses.replace(plan, sizes=(grid.points,), most_steps=most, slope_level=0)
    if not grid.steps or not plan.orders:
        return plan
    if grid.steps < (len(plan.grading) + 1) * plan.ratios[-1]:  # too few to grade
        plan = dataclasses.replace(plan, grading=())
    steps = math.ceil(grid.steps / (len(plan.grading) + 1) / plan.ratios[-1])
    return dataclasses.replace(plan, steps=steps, most_steps=steps)


def _within_memory(plan: Plan, rows: int, process: Process) -> Plan:
    """Refuse too large a grid while it is still only a shape, and plan no refinement past the limit."""

    def need(size: int) -> int:
        states, levels = plan.nodes(size) or process.states, len(plan.ratios)
        arrays = 8 + states * (rows * (6 + 3 * levels) + states * (3 + 2 * levels))  # values, steps, scratch
        return 8 * arrays * size**process.assets

    needs = {size: need(size) for size in plan.sizes}
    if (needed := needs[plan.points]) > MEMORY_LIMIT:
        raise ValueError(
            f"A grid of {plan.points} points on each of {process.assets} axes needs about {needed / 2**30:,.1f} GB, "
            f"and the memory limit is {MEMORY_LIMIT // 2**30} GB. Pass accuracy=Grid(points=...) with fewer points."
        )
    sizes = tuple(size for size in plan.sizes if needs[size] <= MEMORY_LIMIT)
    return dataclasses.replace(plan, sizes=sizes, zooms=plan.zooms and need(ZOOM * plan.zoomed_cells) <= MEMORY_LIMIT)
