"""The one scan: apply the contract's condition, then step back in time through Fourier space.

Values have axes for regimes, layers and assets. Several levels, each with twice the steps of the one before, go
through each segment together, so that they share one evaluation of the model and can be extrapolated at the end. A
round takes every level back by one step of the coarsest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE
from .conditions import Conditions
from .schedule import Segments
from .skipping import when
from .steps import ExerciseStep, Multipliers, Step, Values


class Levels(NamedTuple):
    values: Float[Array, "levels regimes layers *shape"]
    gains: Float[Array, "levels regimes rights points"] | None
    """With an `ExerciseStep`, what acting gained in the last step. Its zero is the boundary."""


def _same(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def roll_back(
    conditions: Conditions,
    step: Step,
    segments: Segments,
    rounds: Array | None,
    observe: Callable[[Array], Any] | None,
    wanted: Array | bool,
) -> tuple[Levels, Any]:
    """Today's values, and what `observe` makes of the gain from acting, by segment, round and step.

    `rounds` in each segment may be fewer than the plan's steps, and then the others are skipped. If the solve
    is not `wanted`, all of it is, and the values stay those of the maturity.
    """
    plan = conditions.plan
    counts = jnp.asarray(plan.ratios * (plan.steps if rounds is None else rounds))
    level_of_step = np.repeat(np.arange(len(counts), dtype=np.uint32), plan.ratios)  # unsigned: no test for wrapping
    is_inner = np.concatenate([np.arange(ratio) > 0 for ratio in plan.ratios])
    regimes, spots = len(step.dynamics.regimes), step.lattice.spots

    def during(multipliers: Multipliers, probe: Array | None) -> Conditions:
        return conditions.during(multipliers.trust, step.spots(multipliers), probe)

    def finish(values: Values, multipliers: Multipliers, probe: Array | None) -> Levels:
        if not isinstance(step, ExerciseStep):
            return Levels(values, None)
        now = during(multipliers, probe)
        return Levels(step.leave(now.between_dates(values), multipliers), now.gain(values))

    def cross(levels: Levels, segment: Segments) -> tuple[Levels, Any]:
        stacked = step.multipliers(segment.start, segment.end, counts)
        probes = jax.vmap(lambda m: conditions.probes(regimes, lambda values: step.leave(values, m)))(stacked)

        def one_step(state: Array, place: tuple[Array, Array]) -> tuple[Array, Any]:
            level, inner = place
            values, multipliers, probe = jax.tree.map(lambda x: x[level], (state, stacked, probes))
            now = during(multipliers, probe)
            if plan.steps > 1 or plan.orders:
                values = jnp.where(inner, now.between_dates(values), values)
            values = step(values, step.entering(multipliers, ~inner))
            return state.at[level].set(values), observe and observe(now.gain(values))

        # Reverse mode keeps the values before each step, or before each round if most rounds may be skipped.
        in_steps, in_rounds = (jax.checkpoint(one_step), _same) if rounds is None else (one_step, jax.checkpoint)

        def one_round(state: Array, index: Array) -> tuple[Array, Any]:
            places = jnp.asarray(level_of_step), (index > 0) | is_inner
            return when(rounds is None or index < rounds, lambda: jax.lax.scan(in_steps, state, places), (state, blank))

        dated = jax.vmap(lambda v, trust, probe: conditions.during(trust, spots, probe).on_date(v, segment))
        state, seen = jax.lax.scan(
            in_rounds(one_round), dated(levels.values, stacked.trust, probes), np.arange(plan.steps)
        )
        return jax.vmap(finish)(state, stacked, probes), seen

    terminal = conditions.at_maturity()
    values = jnp.broadcast_to(terminal, (len(counts), regimes, *terminal.shape))
    gains = jnp.zeros((len(counts), regimes, conditions.rights, *step.lattice.shape))
    start = Levels(values, gains if isinstance(step, ExerciseStep) else None)
    blank = observe and jax.vmap(lambda _: observe(gains[0]))(is_inner)
    unseen = jax.tree.map(lambda seen: jnp.broadcast_to(seen, (plan.steps, *seen.shape)), blank)

    def cross_if_needed(levels: Levels, segment: Segments) -> tuple[Levels, Any]:
        needed = wanted & (segment.end - segment.start > DATE_TOLERANCE)
        finite = segment._replace(start=jnp.where(needed, segment.start, 0.0))
        return when(needed, lambda: cross(levels, finite), (levels, unseen))

    # Reverse mode keeps one set of values for each segment, and recomputes the steps inside it.
    return jax.lax.scan(jax.checkpoint(cross_if_needed), start, segments, reverse=True)
