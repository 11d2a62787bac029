"""The one loop: apply the contract's rules on a date, and let the scheme step back to the date before.

Several levels, each with twice the steps of the one before, go through each segment together, so that they share one
evaluation of the model and can be extrapolated at the end. A round takes every level back by one step of the coarsest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._jax.control import each, frozen, in_turn, scan, when
from ..numerics.matrices import WRITTEN_OUT
from .schedule import Segment
from .schemes import Scheme, Step, Tick

_FEW_SEGMENTS = 4


class Level(NamedTuple):
    carried: Array
    """The layers, in the scheme's own form."""
    control: Complex[Array, "states 1 waves"] | None
    """The spectrum of a control variate. It takes the same steps, and so has much the same error."""
    gains: Float[Array, "states ... nodes"] | None
    """What exercise gained in the last step, if the scheme imposes it. Its zero is the boundary."""


Carry = tuple[Level, Step | None]


def roll_back(
    scheme: Scheme, last: Level, segments: Segment, rounds: Array, observe: Callable[[Array], Any] | None = None
) -> tuple[Level, Any]:
    """Today's levels, from the `last` one at maturity, in so many `rounds` for each segment. One with none is skipped.

    Also returns what `observe` makes of the gain from exercise, by segment, round and step.
    """
    ratios, most = scheme.plan.ratios, scheme.plan.most_rounds
    large, one_axis = scheme.process.states > WRITTEN_OUT and len(ratios) > 1, len(scheme.lattice.shape) == 1
    lanes = _rows(ratios) if large else _lanes(ratios, paired=one_axis)
    scheme.expect(segments.end - segments.start, rounds)
    blank = observe and jax.tree.map(jnp.zeros_like, observe(scheme.gains(last.carried, last.gains, segments.end[0])))

    def unseen(*shape: int) -> Any:
        return jax.tree.map(lambda seen: jnp.broadcast_to(seen, (*shape, *seen.shape)), blank)

    def prepared(segment: Segment, rounds: Array, previous: Step | None = None) -> Step:
        return scheme.prepare(segment.start, segment.end, ratios * rounds, previous)

    def cross(carry: Carry, segment: Segment, rounds: Array, steps: Step | None) -> tuple[Carry, Any]:
        (levels, previous), counts = carry, ratios * rounds
        steps = steps or prepared(segment, rounds, previous)

        def stepped(level: Level, step: Step, count: Array, taken: Array) -> tuple[Level, Any]:
            tick = Tick(segment.start, segment.end, count, taken)
            carried, gains = scheme.step(level.carried, step, tick)
            control = None if level.control is None else scheme.transition(step, tick)(level.control)
            level = Level(carried, control, gains)
            return level, observe and observe(scheme.gains(carried, gains, tick.earlier))

        def one_turn(levels: Level, turn: tuple[Array, Array]) -> tuple[Level, Any]:
            indices, taken = turn
            before, step, count = jax.tree.map(
                lambda x: jnp.stack([lax.dynamic_index_in_dim(x, k, keepdims=False) for k in indices]),
                (levels, steps, counts),
            )
            after, seen = each(stepped, before, step, count, taken.clip(0))
            for lane, index in enumerate(indices):
                old, new = jax.tree.map(lambda x, k=lane: x[k], (before, after))
                if (lanes.places[:, lane] < 0).any():  # an idle turn's gains are replaced by the next turn's
                    kept = jax.tree.map(lambda *both, k=lane: jnp.where(taken[k] < 0, *both), old[:2], new[:2])
                    new = Level(kept[0], kept[1], new.gains)
                levels = jax.tree.map(lambda x, y, k=index: lax.dynamic_update_index_in_dim(x, y, k, 0), levels, new)
            return levels, seen

        def level_by_level(levels: Level, taken: Array) -> tuple[Level, Any]:
            """Large matrices are fetched once for all of a level's steps."""

            def one_level(terms: tuple[Level, Step, Array, Array]) -> tuple[Level, Any]:
                level, step, count, taken = terms

                def one(level: Level, taken: Array) -> tuple[Level, Any]:
                    return when(taken >= 0, lambda: stepped(level, step, count, taken.clip(0)), (level, unseen()))

                return scan(one, level, taken)

            if levels.control is None or not scheme.is_exact:
                return in_turn(one_level, (levels, steps, counts, taken))
            control, coarsest = jax.tree.map(lambda x: x[0], (levels.control, steps))
            control = scheme.transition(coarsest, Tick(segment.start, segment.end, rounds, taken[0, 0]))(control)
            after, seen = in_turn(one_level, (levels._replace(control=None), steps, counts, taken))
            return after._replace(control=jnp.broadcast_to(control, levels.control.shape)), seen

        def one_round(levels: Level, round_: Array) -> tuple[Level, Any]:
            taken = jnp.where(lanes.places < 0, -1, lanes.places + round_ * ratios[lanes.levels])

            def work() -> tuple[Level, Any]:
                return level_by_level(levels, taken) if large else scan(one_turn, levels, (lanes.levels, taken))

            return when(most == 1 or round_ < rounds, work, (levels, unseen(*lanes.levels.shape)))

        levels = each(lambda level, step: _entered(scheme, level, step, segment), levels, steps)
        levels, seen = scan(one_round if most == 1 else jax.checkpoint(one_round), levels, np.arange(most))
        levels = each(lambda level, step: _converted(level, step, scheme.leave), levels, steps)
        return (levels, previous and frozen(steps)), seen

    def cross_if_needed(carry: Carry, crossing: tuple[Any, ...]) -> tuple[Carry, Any]:
        needed, *terms = crossing
        return when(needed, lambda: cross(carry, *terms), (carry, unseen(most, *lanes.levels.shape)))

    # Reverse mode keeps one set of values for each segment and each of its rounds, and takes the steps again.
    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(ratios), *x.shape)), last), scheme.first_step()
    few = most > 1 and len(rounds) <= _FEW_SEGMENTS and one_axis and not large
    finite = segments._replace(start=jnp.where(rounds > 0, segments.start, segments.end - 1)), rounds.clip(1)
    crossings = rounds > 0, *finite, each(prepared, *finite) if few else None
    (levels, _), seen = scan(
        cross_if_needed if few else jax.checkpoint(cross_if_needed), start, crossings, reverse=True
    )
    return levels, jax.tree.map(lambda x: x[:, :, *lanes.by_level], seen)


class _Lanes(NamedTuple):
    """The order of the steps in a round. Those of one turn are taken together."""

    levels: Int[np.ndarray, "turns lanes"]
    places: Int[np.ndarray, "turns lanes"]
    """Which of its level's steps each is, or -1 for none."""

    @property
    def by_level(self) -> tuple[np.ndarray, ...]:
        """The turn and the lane of every step, from the coarsest level's on."""
        order = np.lexsort((self.places.ravel(), self.levels.ravel()))
        return np.unravel_index(order[self.places.ravel()[order] >= 0], self.places.shape)


def _lanes(ratios: np.ndarray, paired: bool) -> _Lanes:
    """Two short FFTs at once cost a third more than one, so the finest level goes beside all the others."""
    levels = np.repeat(np.arange(len(ratios), dtype=np.uint32), ratios)  # unsigned: no test for wrapping
    places = np.concatenate([np.arange(ratio) for ratio in ratios])
    if len(ratios) == 1 or not paired:
        return _Lanes(levels[:, None], places[:, None])
    return _Lanes(np.insert(levels, 0, 0).reshape(2, -1).T, np.insert(places, 0, -1).reshape(2, -1).T)


def _rows(ratios: np.ndarray) -> _Lanes:
    """A turn for each level."""
    levels, places = np.indices((len(ratios), ratios[-1]))
    return _Lanes(levels, np.where(places < ratios[levels], places, -1))


def _entered(scheme: Scheme, level: Level, step: Step, segment: Segment) -> Level:
    """Through the date that ends a segment, and into the form that its steps carry."""
    rules, carried, control, date = scheme.rules, level.carried, level.control, segment.date
    if rules.unimposed or rules.outline.dated or rules.dividends:
        needed = ~segment.last & (date.eventful | bool(rules.unimposed))
        carried = when(needed, lambda: scheme.pack(rules.on_date(scheme.unpack(carried), date, step.weight)), carried)
    if control is not None and rules.dividends:
        control *= jnp.exp(1j * rules.lattice.frequencies()[0] * jnp.log(jnp.where(segment.last, 1.0, date.kept)))
    return _converted(Level(carried, control, level.gains), step, scheme.enter)


def _converted(level: Level, step: Step, convert: Callable[[Array, Step], Array]) -> Level:
    control = None if level.control is None else convert(level.control, step)
    return Level(convert(level.carried, step), control, level.gains)
