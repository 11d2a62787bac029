"""The one scan: apply the contract's condition, then step back in time through Fourier space.

Values have axes for regimes, layers and assets. Several levels, each with twice the steps of the one before, go
through each segment together, so that they share one evaluation of the model and can be extrapolated at the end.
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
from .steps import ExerciseStep, Multipliers, Step, Values


class Levels(NamedTuple):
    values: Float[Array, "levels regimes layers *shape"]
    gains: Float[Array, "levels regimes rights points"] | None
    """With an `ExerciseStep`, what acting gained in the last step. Its zero is the boundary."""


def roll_back(
    conditions: Conditions, step: Step, segments: Segments, counts: np.ndarray, observe: Callable[[Array], Any] | None
) -> tuple[Levels, Any]:
    """Today's values, and what `observe` makes of the gain from acting at the start of each step."""
    level_of_step = np.repeat(np.arange(len(counts)), counts)
    is_inner = np.concatenate([np.arange(count) > 0 for count in counts])

    def seen_by(multipliers: Multipliers, values: Values) -> Conditions:
        if isinstance(step, ExerciseStep):
            return conditions.during(multipliers.trust, step.spots(multipliers), step.leave(values, multipliers))
        return conditions.during(multipliers.trust, step.lattice.spots, values)

    def finish(values: Values, multipliers: Multipliers) -> Levels:
        if not isinstance(step, ExerciseStep):
            return Levels(values, None)
        now = seen_by(multipliers, values)
        return Levels(step.leave(now.between_dates(values), multipliers), now.gain(values))

    def cross(levels: Levels, segment: Segments) -> tuple[Levels, Any]:
        stacked = step.multipliers(segment.start, segment.end, counts)

        def on_date(values: Values, trust: Array) -> Values:
            return conditions.during(trust, step.lattice.spots, values).on_date(values, segment)

        def one_step(state: Array, place: tuple[Array, Array]) -> tuple[Array, Any]:
            level, inner = place
            values, multipliers = jax.tree.map(lambda x: x[level], (state, stacked))
            if counts[-1] > 1:
                values = jnp.where(inner, seen_by(multipliers, values).between_dates(values), values)
            values = step.enter(values, multipliers, ~inner) if isinstance(step, ExerciseStep) else step(values, multipliers)
            return state.at[level].set(values), observe and observe(seen_by(multipliers, values).gain(values))

        state = jax.vmap(on_date)(levels.values, stacked.trust)
        state, seen = jax.lax.scan(jax.checkpoint(one_step), state, (level_of_step, is_inner))
        return jax.vmap(finish)(state, stacked), seen

    def cross_if_needed(levels: Levels, segment: Segments) -> tuple[Levels, Any]:
        needed = segment.end - segment.start > DATE_TOLERANCE
        return jax.lax.cond(needed, cross, lambda levels, _: (levels, unseen), levels, segment)

    terminal = conditions.at_maturity()
    values = jnp.broadcast_to(terminal, (len(counts), len(step.dynamics.regimes), *terminal.shape))
    gains = jnp.zeros(jax.eval_shape(jax.vmap(lambda v: conditions.during(v[:, 0, 0], step.lattice.spots, v).gain(v)), values).shape) if observe or isinstance(step, ExerciseStep) else None
    unseen = observe and jax.tree.map(lambda x: jnp.zeros((len(is_inner), *x.shape), x.dtype), jax.eval_shape(observe, gains[0]))
    start = Levels(values, gains if isinstance(step, ExerciseStep) else None)
    if len(segments.end) == 1:
        today, seen = cross(start, jax.tree.map(lambda x: x[0], segments))
        return today, jax.tree.map(lambda x: x[None], seen)
    # Reverse mode keeps one set of values for each segment, and recomputes the steps inside it.
    return jax.lax.scan(jax.checkpoint(cross_if_needed), start, segments, reverse=True)
