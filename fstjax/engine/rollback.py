"""The one loop: apply the contract's rules on a date, and let the scheme step back to the date before.

Several levels, each with twice the steps of the one before, go through each segment together, so that they share one
evaluation of the model and can be extrapolated at the end. A *coarse step* takes every level back by one step of the
coarsest.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.control import each, frozen, in_turn, scan, when
from ..contracts.events import Touch
from ..market import DATE_TOLERANCE
from ..numerics.elementary import complex_exp
from ..numerics.lattice import filtered
from ..numerics.matrices import WRITTEN_OUT
from .problem import Problem
from .readoff import Readoff, Solved
from .schedule import Segment
from .schemes import Level, Scheme, Step, Tick
from .sizing.plan import extrapolation

_FEW_SEGMENTS = 4

Carry = tuple[Level, Step | None]
Observer = Callable[[Array], Any]
"""What to keep of the gain from exercise, after each step."""
Advance = Callable[[Level, Step, Array, Array], tuple[Level, Any]]
"""One step of a level that takes so many in a coarse step, at this place among them."""


def solve_problem(kind: type[Scheme], problem: Problem) -> Readoff:
    """Roll back from the maturity to today. Only this is compiled again for each size of lattice."""
    plans, assets = problem.candidates.plans, problem.process.assets

    def on_size(index: int) -> Solved:
        solved, spare = roll_back(kind(problem, plans[index]))[0], plans[-1].points - plans[index].points
        return jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - assets) + [(0, spare)] * assets), solved)

    return kind.readoff(problem, problem.candidates.run(on_size))


def roll_back(scheme: Scheme, observe: Observer | None = None) -> tuple[Solved, Any]:
    """Today's values; and what `observe` makes of the gain from exercise, by segment, coarse step and step."""
    problem, lattice, orders = scheme.problem, scheme.lattice, scheme.plan.orders
    rows = scheme.rules.at_maturity(problem.last_date, problem.control is not None)
    last = scheme.at_maturity(jnp.broadcast_to(rows, (scheme.process.states, *rows.shape)))
    levels, seen = _through_segments(scheme, last, observe)

    rows = scheme.unpack(levels.carried)
    if levels.control is not None:
        rows = jnp.concatenate([rows, lattice.from_fourier(levels.control)], axis=2)
    rows = extrapolated = jax.vmap(scheme.process.seen)(rows)
    if orders:  # the second reading leaves out the coarsest level
        weights = np.stack([extrapolation(orders), np.append(0, extrapolation(orders[:-1])), extrapolation(orders)])
        extrapolated = jnp.tensordot(weights, rows, 1)
    gains = None if levels.gains is None else levels.gains.reshape(*rows.shape[:2], -1, lattice.points)[:, :, -1]
    finest = rows[-1, :, problem.outline.price_row]
    return Solved(filtered(extrapolated) if scheme.leaves_ripple else extrapolated, finest, gains), seen


def _through_segments(scheme: Scheme, last: Level, observe: Observer | None) -> tuple[Level, Any]:
    """Today's levels, from the `last` one at maturity. A segment with no steps is skipped.

    Reverse mode keeps one set of values for each segment and each of its coarse steps, and takes the steps again. The
    checkpoints inside the branches keep it from filling a skipped one's memory with zeros.
    """
    segments, steps, process = scheme.problem.segments, scheme.problem.steps, scheme.process
    ratios, most = scheme.plan.ratios, scheme.plan.most_steps
    blank = observe and jax.tree.map(jnp.zeros_like, observe(scheme.gains(last, segments.end[0])))

    def unseen(*shape: int) -> Any:
        return jax.tree.map(lambda seen: jnp.broadcast_to(seen, (*shape, *seen.shape)), blank)

    def prepare(segment: Segment, count: Array, previous: Step | None = None) -> Step:
        return scheme.prepare(segment.start, segment.end, ratios * count, previous)

    def cross(carry: Carry, segment: Segment, count: Array, prepared: Step | None) -> tuple[Carry, Any]:
        levels, previous = carry
        prepared = prepared or prepare(segment, count, previous)

        def coarse_step(levels: Level, index: Array) -> tuple[Level, Any]:
            tick = Tick(segment.start, segment.end, count, index)
            work = functools.partial(_coarse_step, scheme, levels, prepared, tick, observe, blank)
            return work() if most == 1 else when(index < count, jax.checkpoint(work), (levels, unseen(ratios.sum())))

        levels = each(lambda level, step: _entered(scheme, level, step, segment), levels, prepared)
        levels, seen = scan(coarse_step if most == 1 else jax.checkpoint(coarse_step), levels, np.arange(most))
        levels = each(lambda level, step: _converted(level, step, scheme.leave), levels, prepared)
        return (levels, previous and frozen(prepared)), seen

    def cross_if_needed(carry: Carry, crossing: tuple[Any, ...]) -> tuple[Carry, Any]:
        needed, *terms = crossing
        work = functools.partial(cross, carry, *terms)
        return when(needed, work if few else jax.checkpoint(work), (carry, unseen(most, ratios.sum())))

    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(ratios), *x.shape)), last), scheme.first_step
    finite = segments._replace(start=jnp.where(steps > 0, segments.start, segments.end - 1)), steps.clip(1)
    # A few small sets of steps are prepared together, and kept for reverse mode.
    few = most > 1 and len(steps) <= _FEW_SEGMENTS and process.assets == 1 and process.states <= WRITTEN_OUT
    crossings = steps > 0, *finite, each(prepare, *finite) if few else None
    body = cross_if_needed if few else jax.checkpoint(cross_if_needed)
    (levels, _), seen = scan(body, start, crossings, reverse=True)
    return levels, seen


def _coarse_step(
    scheme: Scheme, levels: Level, prepared: Step, coarse: Tick, observe: Observer | None, blank: Any
) -> tuple[Level, Any]:
    """Every level at the start of the `coarse` tick; and what is observed at each step, by level."""
    ratios = scheme.plan.ratios

    def advance(level: Level, step: Step, ratio: Array, place: Array) -> tuple[Level, Any]:
        tick = coarse._replace(steps=ratio * coarse.steps, taken=ratio * coarse.taken + place)
        carried, gains = scheme.step(level.carried, step, tick)
        level = Level(carried, None if level.control is None else scheme.transition(step, tick)(level.control), gains)
        return level, observe and observe(scheme.gains(level, tick.earlier))

    if len(ratios) == 1:
        return each(advance, levels, prepared, ratios, np.zeros(1, int))
    control = None
    if levels.control is not None and scheme.is_exact:  # one step serves every level
        control, coarsest = jax.tree.map(lambda x: x[0], (levels.control, prepared))
        control = jnp.broadcast_to(scheme.transition(coarsest, coarse)(control), levels.control.shape)
        levels = levels._replace(control=None)
    if scheme.process.states > WRITTEN_OUT:
        levels, seen = _level_by_level(advance, levels, prepared, ratios, blank)
    else:
        levels, seen = _in_lanes(advance, levels, prepared, ratios, 2 if scheme.process.assets == 1 else 1)
    return levels if control is None else levels._replace(control=control), seen


def _in_lanes(advance: Advance, levels: Level, prepared: Step, ratios: np.ndarray, lanes: int) -> tuple[Level, Any]:
    """The levels' steps one after another, shared between `lanes` that run side by side.

    Two short FFTs at once cost a third more than one, so with two lanes the finest level goes beside all the others.
    The first lane is then idle for one turn.
    """
    owners = np.repeat(np.arange(len(ratios), dtype=np.uint32), ratios)  # unsigned: no test for wrapping
    places = np.concatenate([np.arange(ratio) for ratio in ratios])
    turns = [np.insert(row, [0] * (lanes - 1), idle).reshape(lanes, -1).T for row, idle in ((owners, 0), (places, -1))]

    def one_turn(levels: Level, turn: list[Array]) -> tuple[Level, Any]:
        owners, places = turn
        before, *terms = jax.tree.map(
            lambda x: jnp.stack([lax.dynamic_index_in_dim(x, k, keepdims=False) for k in owners]),
            (levels, prepared, ratios),
        )
        after, seen = each(advance, before, *terms, places.clip(0))
        for lane, owner in enumerate(owners):
            old, new = jax.tree.map(lambda x, k=lane: x[k], (before, after))
            if lane < lanes - 1:  # an idle turn's gains are replaced by the next turn's
                new = jax.tree.map(lambda *both: jnp.where(places[0] < 0, *both), old._replace(gains=new.gains), new)
            levels = jax.tree.map(lambda x, y, k=owner: lax.dynamic_update_index_in_dim(x, y, k, 0), levels, new)
        return levels, seen

    levels, seen = scan(one_turn, levels, turns)
    return levels, jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[lanes - 1 :], seen)


def _level_by_level(
    advance: Advance, levels: Level, prepared: Step, ratios: np.ndarray, blank: Any
) -> tuple[Level, Any]:
    """Large matrices are fetched once for all of a level's steps."""

    def one_level(terms: tuple[Level, Step, Array]) -> tuple[Level, Any]:
        level, step, ratio = terms

        def one(level: Level, place: Array) -> tuple[Level, Any]:
            return when(place < ratio, lambda: advance(level, step, ratio, place), (level, blank))

        return scan(one, level, np.arange(ratios[-1]))

    levels, seen = in_turn(one_level, (levels, prepared, ratios))
    return levels, jax.tree.map(lambda x: x[np.arange(ratios[-1]) < ratios[:, None]], seen)


def _entered(scheme: Scheme, level: Level, step: Step, segment: Segment) -> Level:
    """Through the date that ends a segment, and into the form that its steps carry."""
    rules, carried, control, date = scheme.rules, level.carried, level.control, segment.date
    if rules.unimposed or rules.outline.dated or rules.dividends:
        needed = ~segment.last & (date.eventful | bool(rules.unimposed))
        carried = when(needed, lambda: scheme.pack(rules.on_date(scheme.unpack(carried), date, step.weight)), carried)
    if control is not None and rules.dividends:
        control *= jnp.exp(1j * rules.lattice.frequencies()[0] * jnp.log(jnp.where(segment.last, 1.0, date.kept)))
    level = Level(carried, control, level.gains)
    if len(times := scheme.process.jump_times):
        due = (jnp.abs(times - segment.end) <= DATE_TOLERANCE).any()
        level = when(due, functools.partial(_before_jumps, scheme, level, step, segment), level)
    return _converted(level, step, scheme.enter)


def _before_jumps(scheme: Scheme, level: Level, step: Step, segment: Segment) -> Level:
    """Back through the dated jumps that end a segment. One that lands past a barrier is a hit."""
    rules, lattice, values = scheme.rules, scheme.lattice, scheme.unpack(level.carried)
    factor = complex_exp(jnp.asarray(scheme.process.operator(lattice.frequencies()).jumps(segment.start, segment.end)))
    if barriers := [event for event in scheme.problem.imposed if isinstance(event, Touch)]:
        values = rules.at_instant(values, segment.end, jnp.zeros(len(values)), barriers)
    values = lattice.from_fourier(factor * lattice.to_fourier(values))
    if rules.unimposed:
        values = rules.at_instant(values, segment.end, step.weight, rules.unimposed)
    return Level(scheme.pack(values), None if level.control is None else factor * level.control, level.gains)


def _converted(level: Level, step: Step, convert: Callable[[Array, Step], Array]) -> Level:
    control = None if level.control is None else convert(level.control, step)
    return Level(convert(level.carried, step), control, level.gains)
