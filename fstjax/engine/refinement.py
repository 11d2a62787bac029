"""Solve small, estimate the error at the spots asked for, and refine only if it shows.

A read-off of lower order costs nothing. It sees the error in time, but little of the error in space. So where the
lattice may be too coarse for the model, the same program runs again with its nodes further apart.

Outside `jit` this is a Python loop, and a size is compiled only when it is needed. Under `jit` it is a scan, which
holds the first three. Both take the same decisions, in `_advance`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import is_traced
from ..numerics.control import largest, scan, varied
from .estimate import Estimate, Request

_COARSENINGS = np.array([1, 2, 1.45])  # an error oscillates with the spot, so one comparison can agree by chance
_ATTEMPTS = 24
_STAGED_RUNGS = 3  # each is compiled, whether or not the numbers will need it
_SCOPE_GROWTH = 4


class Attempt(eqx.Module):
    result: Any
    """Arrays whose first axes are those of `estimate.served`."""
    estimate: Estimate
    """Its value, errors and allowance have a last axis: the price, and any Greeks that are watched."""
    rungs: int = eqx.field(static=True)
    adapts: bool = eqx.field(static=True)


Attempts = Callable[[int, Request, ArrayLike], Attempt]
"""From the rung of the lattice's size, the request, and the spots that still need a price."""


class Outcome(NamedTuple):
    result: Any
    value: Array
    error: Array
    """How far each of `value` may be off."""
    allowed: Array


class _State(NamedTuple):
    result: Any
    kept: Estimate
    spread: Any
    """The largest change on a coarser lattice."""
    pending: Any
    turning: Any
    """The spots that wait for a turned solve, once none is pending."""
    turned: Any
    rung: Any
    """Of the next attempt, or -1 if there is none."""
    check: Any
    """Which of `_COARSENINGS` that has."""
    step_factor: Any
    scope: Any

    def request(self, xp: Any) -> Request:
        return Request(xp.asarray(_COARSENINGS)[self.check], self.step_factor, self.scope, self.turned)


def first_request(shape: tuple[int, ...]) -> tuple[int, Request, np.ndarray]:
    return 0, Request(np.ones(()), np.ones(()), np.ones(()), np.zeros((), bool)), np.ones(shape, bool)


def _start(first: Any, xp: Any) -> _State:
    result, kept = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), (first.result, first.estimate))
    count, number = xp.zeros((), int), xp.ones(())
    return _State(result, kept, kept.value, ~kept.served, kept.served, xp.zeros((), bool), count, count, number, number)


def _advance(state: _State, attempt: Attempt, rungs: int, warns: bool, xp: Any) -> _State:
    """Take in an attempt and choose the next. `xp` is NumPy for concrete numbers, which then need nothing compiled."""
    new, group = attempt.estimate, attempt.estimate.served
    taken = group & (state.check == 0)

    def merged(new: Any, old: Any) -> Any:
        return xp.where(taken.reshape(taken.shape + (1,) * (new.ndim - taken.ndim)), new, old)

    def some(flags: Any) -> Any:
        return anywhere(flags & (group & ~kept.turns)[..., None])

    def anywhere(flags: Any) -> Any:
        return flags.any() if xp is np else largest(flags.any())

    result, kept = jax.tree.map(merged, (attempt.result, new), (state.result, state.kept))
    change = xp.where(group[..., None], kept.coarseness[..., None] * abs(new.value - kept.value), 0.0)
    spread = merged(xp.zeros_like(change), xp.fmax(state.spread, change))
    in_time, in_space = abs(kept.in_time) / kept.allowed, (abs(kept.in_space) + spread) / kept.allowed
    failing = in_time + in_space > 1
    short, room = failing & (in_time > 0.4), kept.room[..., None]
    few_steps, few_nodes = some(short & (room > 0)), some(failing & (in_space > 0.4))
    top = state.rung == rungs - 1
    more_steps = some(short & (room >= 1.5) & (in_space < 1)) & (top | ~few_nodes)
    more_nodes = (few_steps | few_nodes) & ~more_steps & ~top
    wanted = (state.check == 0) | ((state.check == 1) & (spread > kept.allowed / 12))
    unsure = wanted & (kept.coarseness > 0)[..., None] & ~failing
    checks = ~more_steps & ~more_nodes & some(unsure) & (~top | warns)

    finished = ~(more_steps | more_nodes | checks)
    pending = state.pending & ~(group & finished)
    turning = state.turning | (group & finished & kept.turns)
    turn = ~anywhere(pending) & anywhere(turning)
    pending, turning = xp.where(turn, turning, pending), turning & ~turn
    growth = xp.where(more_steps | (more_nodes & (few_steps | (state.check > 0))), 2.0, 1.0)
    return _State(
        result,
        kept,
        spread,
        pending,
        turning,
        state.turned | turn,
        xp.where(finished, xp.where(anywhere(pending), 0, -1), state.rung + more_nodes),
        xp.where(checks, state.check + 1, 0),
        xp.where(finished, 1.0, state.step_factor * growth),
        xp.where(turn, 1.0, xp.where(finished, state.scope * _SCOPE_GROWTH, state.scope)),
    )


def _outcome(state: _State, xp: Any) -> Outcome:
    """A spot that no attempt reached has no price."""
    kept = state.kept
    factor = xp.where(kept.served, 1.0, np.nan)
    result = jax.tree.map(lambda x: x * factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim)), state.result)
    error = abs(kept.in_time) + abs(kept.in_space) + state.spread
    return Outcome(result, kept.value * factor[..., None], error, kept.allowed)


def _unjudged(attempt: Attempt) -> Outcome:
    estimate = attempt.estimate
    return Outcome(attempt.result, estimate.value, abs(estimate.in_time) + abs(estimate.in_space), estimate.allowed)


_advance_traced = eqx.filter_jit(_advance)


def refine_concrete(attempts: Attempts, first: Attempt) -> Outcome:
    """Go on from the `first` attempt. Under a `grad` or a `vmap` with no `jit`, the decisions are still concrete."""
    traced = is_traced(first)
    if traced and first.rungs == 1 and not first.adapts:
        return _unjudged(first)
    xp, advance = (jnp, _advance_traced) if traced else (np, _advance)

    def take_in(state: _State | None, attempt: Attempt) -> _State:
        attempt = attempt if traced else jax.tree.map(np.asarray, attempt)
        with np.errstate(all="ignore"):
            return advance(_start(attempt, xp) if state is None else state, attempt, attempt.rungs, not traced, xp)

    state = take_in(None, first)
    if not traced and state.rung < 0:
        return _outcome(state, xp)._replace(result=first.result)
    for _ in range(_ATTEMPTS - 1):
        if (rung := int(state.rung)) < 0:
            break
        state = take_in(state, attempts(rung, jax.tree.map(xp.asarray, state.request(xp)), state.pending))
    outcome = _outcome(state, xp)
    return outcome._replace(result=jax.tree.map(jnp.asarray, outcome.result))


def refine_staged(attempts: Attempts, shape: tuple[int, ...]) -> Outcome:
    """Under `jit`. No warning can follow, so the last size is not checked."""
    start = first_request(shape)
    first = eqx.filter_eval_shape(lambda: attempts(0, *varied(start[1:])))
    if first.rungs == 1 and not first.adapts:
        return _unjudged(attempts(0, *varied(start[1:])))

    # With no checkpoint, reverse mode would set aside the memory of every size in every attempt.
    rungs = min(first.rungs, _STAGED_RUNGS)
    sizes = [jax.checkpoint(lambda *asked, rung=rung: varied(attempts(rung, *asked))) for rung in range(rungs)]

    def advanced(state: _State) -> _State:
        attempt = jax.lax.switch(state.rung, sizes, state.request(jnp), state.pending)
        return varied(_advance(state, attempt, rungs, False, jnp))

    def one(state: _State, _: None) -> tuple[_State, None]:
        return jax.lax.cond(state.rung >= 0, advanced, lambda state: state, state), None

    return _outcome(scan(one, _start(first, jnp), None, length=_ATTEMPTS)[0], jnp)
