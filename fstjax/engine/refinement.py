"""Solve on a small lattice, estimate the error at the spots asked for, and refine only if it shows.

A read-off of lower order costs nothing. It sees the error in time, but little of the error in space. So where the
lattice may be too coarse for the model, the same program runs again with its nodes further apart.

Outside `jit` this is a Python loop, and a size is compiled only when it is needed. Under `jit` it is a `while_loop`
that is never differentiated: a derivative repeats only the solves that the loop settled on. Both take the same
decisions, in `_advance`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._jax.control import apart, frozen, largest, varied
from .._jax.promotion import standard_promotion
from ..fields import is_traced
from .estimate import Estimate, Request

_COARSENINGS = np.array([1, 2, 1.45])  # an error oscillates with the spot, so one comparison can agree by chance
_MOST_ATTEMPTS = 24
_SCOPE_GROWTH = 4
_TO_BLAME = 0.4  # of the bound: a part of a failing estimate that is larger than this gets refined
_SECOND_CHECK = 12  # a change on the coarser lattice of more than the bound over this calls for another check
_LEAST_HEADROOM = 1.5


class Attempt(eqx.Module):
    """One solve of every contract that the inputs broadcast to."""

    result: Any
    """Arrays whose first axes are those of `estimate.served`."""
    estimate: Estimate
    """Its value, errors and allowance have a last axis: the price, and any Greeks that are watched."""
    sizes: int = eqx.field(static=True)
    """How many sizes of lattice can be asked for."""
    adapts: bool = eqx.field(static=True)
    """Whether a solve could take more steps, or leave a spot to another."""
    slope_level: int = eqx.field(static=True)
    """The lowest refinement level whose derivatives are as good as its prices."""


Attempts = Callable[[Any, Request, ArrayLike], Attempt]
"""From the refinement level, the request, and the spots that still need a price.

A level that is a Python integer compiles that size alone. One that is an array chooses among several.
"""


class Outcome(NamedTuple):
    """What refinement ends with."""

    result: Any
    value: Array
    error: Array
    """How far each of `value` may be off."""
    allowed: Array
    grid: Any = None
    """See `Estimate.grid`."""


class _Next(NamedTuple):
    """The next attempt. It is carried as one array, since XLA compiles a kernel for each."""

    level: Any
    """The refinement level, or -1 if there is no next attempt."""
    check: Any
    """Which of `_COARSENINGS` it has."""
    step_factor: Any
    scope: Any
    far_edge: Any
    group: Any
    """How many groups of spots, each with a lattice of its own, are settled."""
    count: Any
    """How many attempts came before."""

    def request(self, xp: Any) -> Request:
        coarsening = xp.where(self.check == 0, 1.0, xp.where(self.check == 1, *_COARSENINGS[1:]))
        return Request(coarsening, self.step_factor, self.scope, self.far_edge > 0)


class _Kept(NamedTuple):
    """What is known of each spot's last solve, other than a check. These too are carried as one array."""

    value: Any
    in_time: Any
    in_space: Any
    allowed: Any
    coarseness: Any
    headroom: Any
    needs_far: Any
    group: Any
    """Counted from 1, or 0 if no solve has served the spot."""


class _State(NamedTuple):
    result: Any
    grid: Any
    kept: Any
    spread: Any
    """The largest change on a coarser lattice."""
    pending: Any
    far_pending: Any
    """The spots that wait for a solve at the far edge of the exercise region, once none is pending."""
    next: Any
    history: Any
    """The last attempt at each group."""


def first_request(shape: tuple[int, ...]) -> tuple[int, Request, np.ndarray]:
    return 0, Request(np.ones(()), np.ones(()), np.ones(()), np.zeros((), bool)), np.ones(shape, bool)


def _start(first: Any, xp: Any) -> _State:
    result, blank = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), (first.result, first.estimate))
    kept, start = xp.zeros((len(_Kept._fields), *blank.value.shape)), xp.array(_Next(0, 0, 1, 1, 0, 0, 0), float)
    history = xp.asarray(np.tile(_Next(-1.0, 0, 1, 1, 0, _MOST_ATTEMPTS, 0), (_MOST_ATTEMPTS, 1)))
    return _State(result, blank.grid, kept, blank.value, ~blank.served, blank.served, start, history)


def _by_spot(flags: Any, like: Any) -> Any:
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))


def _advance(state: _State, attempt: Attempt, checks_last: bool, xp: Any) -> _State:
    """Take in an attempt and choose the next. `xp` is NumPy for concrete numbers, which then need nothing compiled."""
    new, served, last = attempt.estimate, attempt.estimate.served, _Next(*state.next)
    taken = served & (last.check == 0)

    def merged(new: Any, old: Any) -> Any:
        return xp.where(_by_spot(taken, new), new, old)

    # A check changes only the spread. Any other solve replaces what was known of its spots.
    by_spot = (part[..., None] for part in (new.coarseness, new.headroom, new.far_edge))
    figures = new.value, abs(new.in_time), abs(new.in_space), new.allowed, *by_spot, last.group + 1
    stacked = xp.where(taken[..., None], xp.stack(xp.broadcast_arrays(*figures)), state.kept)
    kept = _Kept(*stacked)
    change = xp.where(served[..., None], kept.coarseness * abs(new.value - kept.value), 0.0)
    spread = xp.where(taken[..., None], 0.0, xp.fmax(state.spread, change))

    # What the spots of this solve need. One that is left to the far edge is judged there.
    in_time, in_space = kept.in_time / kept.allowed, (kept.in_space + spread) / kept.allowed
    judged, needs_far = served[..., None] & (kept.needs_far == 0), served & (kept.needs_far[..., 0] > 0)
    failing = judged & (in_time + in_space > 1)
    short = failing & (in_time > _TO_BLAME)
    unchecked = (last.check == 0) | ((last.check == 1) & (spread > kept.allowed / _SECOND_CHECK))
    flags = xp.broadcast_arrays(
        short & (kept.headroom > 0),
        failing & (in_space > _TO_BLAME),
        short & (kept.headroom >= _LEAST_HEADROOM) & (in_space < 1),
        judged & unchecked & (kept.coarseness > 0) & ~failing,
        (state.pending & ~served)[..., None],
        (state.far_pending | needs_far)[..., None],
    )
    flags = xp.stack(flags).reshape(len(flags), -1)
    few_steps, few_nodes, has_headroom, unsure, others, any_far = flags.any(1) if xp is np else largest(flags.any(1))

    # In order: more steps, a larger lattice, a coarser solve as a check, other spots, and then the far edge.
    top = last.level >= attempt.sizes - 1
    more_steps = has_headroom & (top | ~few_nodes)
    more_nodes = (few_steps | few_nodes) & ~more_steps & ~top
    checks = ~more_steps & ~more_nodes & unsure & (~top | checks_last)
    finished = ~(more_steps | more_nodes | checks)
    to_far, far_pending = finished & ~others & any_far, state.far_pending | (needs_far & finished)
    doubles = more_steps | (more_nodes & (few_steps | (last.check > 0)))
    ends = (finished & ~others & ~any_far) | (last.count + 1 >= _MOST_ATTEMPTS)
    following = _Next(
        xp.where(ends, -1, xp.where(finished, 0, last.level + more_nodes)),
        xp.where(checks, last.check + 1, 0),
        xp.where(finished, 1.0, last.step_factor * (1 + doubles)),
        xp.where(to_far, 1.0, xp.where(finished, last.scope * _SCOPE_GROWTH, last.scope)),
        xp.maximum(last.far_edge, to_far),
        last.group + finished,
        last.count + 1,
    )
    return _State(
        jax.tree.map(merged, attempt.result, state.result),
        merged(new.grid, state.grid),
        stacked,
        spread,
        xp.where(to_far, far_pending, state.pending & ~(served & finished)),
        far_pending & ~to_far,
        xp.stack(following),
        xp.where((np.arange(_MOST_ATTEMPTS) == last.group)[:, None], state.next, state.history),
    )


def _outcome(state: _State, xp: Any) -> Outcome:
    """A spot that no attempt reached has no price."""
    kept = _Kept(*state.kept)
    factor = xp.where(kept.group[..., 0] > 0, 1.0, np.nan)
    result, value = jax.tree.map(lambda x: x * _by_spot(factor, x), (state.result, kept.value))
    return Outcome(result, value, kept.in_time + kept.in_space + state.spread, kept.allowed, state.grid)


def _unjudged(attempt: Attempt) -> Outcome:
    new = attempt.estimate
    return Outcome(attempt.result, new.value, abs(new.in_time) + abs(new.in_space), new.allowed, new.grid)


def _again(attempts: Attempts, level: Any, settled: _Next, groups: Array) -> Any:
    """The result of a settled attempt at the spots of its group, and 0 at the others."""
    members = groups == settled.group + 1
    request = settled._replace(check=0 * settled.check, scope=np.inf * settled.scope).request(jnp)
    return jax.tree.map(lambda x: jnp.where(_by_spot(members, x), x, 0), attempts(level, request, members).result)


_advance_traced = eqx.filter_jit(_advance)


def refine_concrete(attempts: Attempts, first: Attempt, checks_last: bool = True) -> Outcome:
    """Go on from the `first` attempt. Under a `grad` or a `vmap` with no `jit`, the decisions are still concrete.

    Without `checks_last` the largest size gets no coarser solve, which could change only the error estimate.
    """
    traced = is_traced(first)
    if first.sizes == 1 and not first.adapts and not checks_last:
        return _unjudged(first)
    xp, advance = (jnp, _advance_traced) if traced else (np, _advance)

    def take_in(state: _State, attempt: Attempt) -> _State:
        with np.errstate(all="ignore"):
            return advance(state, attempt if traced else jax.tree.map(np.asarray, attempt), checks_last, xp)

    state = take_in(_start(first, np), first)
    if not traced and state.next[0] < 0:
        return _outcome(state, xp)._replace(result=first.result)
    while (asked := _Next(*np.asarray(frozen(state.next)))).level >= 0:
        state = take_in(state, attempts(int(asked.level), jax.tree.map(np.asarray, asked.request(np)), state.pending))
    outcome = _outcome(state, xp)
    result = jax.tree.map(jnp.asarray, outcome.result)
    if traced and first.slope_level:
        settled = [_Next(*row) for row in np.asarray(frozen(state.history)) if row[0] >= 0]
        groups = _Kept(*state.kept).group[..., 0]
        parts = [_again(attempts, max(int(one.level), first.slope_level), one, groups) for one in settled]
        result = jax.tree.map(lambda x, *fine: frozen(x) + (sum(fine) - frozen(sum(fine))), result, *parts)
    return outcome._replace(result=result)


def refine_staged(attempts: Attempts, shape: tuple[int, ...], checks_last: bool, marker: Array) -> Outcome:
    """Under `jit`, where one program holds every size that may be needed.

    Along a `vmap` in which `marker` is batched no solve is shared, so each member is refined by itself.
    """
    example = varied(_typed(*first_request(shape)))
    first = eqx.filter_eval_shape(lambda: attempts(*example))
    if first.sizes == 1 and not first.adapts and not checks_last:
        return _unjudged(attempts(*example))

    # A derivative rule must be given every array that it depends on, even one inside a user's function.
    closed = eqx.filter_closure_convert(lambda *asked: varied(attempts(*asked)), *example)
    result, state = _settle(closed, varied(_start(first, jnp)), marker, checks_last, first.slope_level)
    return _outcome(frozen(state)._replace(result=result), jnp)


def _typed(level: Any, request: Request, pending: Any) -> tuple[Array, Request, Array]:
    """With the exact types that a converted closure insists on."""
    exact = jax.tree.map(jnp.asarray, request, Request._make([np.float64] * 3 + [bool]))
    return jnp.asarray(level).astype(np.int64), exact, jnp.asarray(pending)


@eqx.filter_custom_jvp
def _settle(
    attempts: Attempts, start: _State, marker: Array, checks_last: bool, slope_level: int
) -> tuple[Any, _State]:
    """The loop's result, and the rest of its last state. Only the derivative rule uses `slope_level`."""
    arrays, rest = eqx.partition(attempts, eqx.is_array)

    def loop(given: tuple[Any, _State]) -> _State:
        def advanced(state: _State) -> _State:
            asked = _Next(*state.next)
            attempt = eqx.combine(given[0], rest)(*_typed(asked.level, asked.request(jnp), state.pending))
            return _advance(state, attempt, checks_last, jnp)

        return jax.lax.while_loop(lambda state: state.next[0] >= 0, advanced, given[1])

    state = apart(loop, (arrays, start), marker)
    return state.result, state._replace(result=None)


@_settle.def_jvp
@standard_promotion()
def _settle_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Reverse mode takes each group's solve again, so its memory does not grow with the number of groups."""
    (attempts, *_, slope_level), (result, state) = primals, _settle(*primals)
    state = frozen(state)
    blank = jax.tree.map(jnp.zeros_like, frozen(result))

    @jax.checkpoint
    def change(settled: Array) -> Any:
        def again(attempts: Attempts) -> Any:
            level, groups = jnp.maximum(largest(settled[0]), slope_level), _Kept(*state.kept).group[..., 0]
            return _again(lambda *asked: attempts(*_typed(*asked)), level, _Next(*settled), groups)

        found = eqx.filter_jvp(again, (attempts,), tangents[:1])[1]
        return jax.tree.map(lambda zero, change: zero if change is None else change, blank, found)

    @jax.checkpoint
    def of_group(settled: Array) -> Any:
        return jax.lax.cond(largest(settled[0]) >= 0, change, lambda _: blank, settled)

    changes = jax.tree.map(lambda parts: parts.sum(0), jax.lax.map(of_group, state.history))
    return (result, state), (changes, jax.tree.map(lambda _: None, state))
