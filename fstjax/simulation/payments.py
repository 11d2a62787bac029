"""What one contract pays, discounted, in each of many batches of paths."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.control import frozen, in_turn, when
from ..contracts.base import Contract
from ..contracts.delayed import Delayed
from ..contracts.events import Exercise
from ..contracts.fixings import State
from ..engine.outline import events_of
from ..engine.sizing.plan import extrapolation
from ..market import DATE_TOLERANCE, Market
from . import smoothing, uniforms
from .paths import Paths, Timeline
from .rules import PathRule, on_paths, path_rules

SHORT_STEPS, BARRIER_STEPS = 256, 512
STRIDES = np.array([16, 4, 1])
"""A barrier is watched at every so many steps. Errors of order sqrt(dt) and dt are then extrapolated away."""
_WEIGHTS = np.stack([extrapolation((1, 2)), np.append(0, extrapolation((1,)))], 1)  # sqrt(dt) halves at each stride


class Agenda(NamedTuple):
    """When a contract looks at its paths."""

    timeline: Timeline
    dated: Int[Array, " times"]
    """-1 where a time is only one of the even steps."""
    watched: Int[Array, "times levels"]
    """0 where a level applies the rules of every instant, and else -1. Only such rules need more than one level."""


def agenda(
    contract: Contract, market: Market, jump_times: Array, cuts: Array, inexact: bool, steps: int | None
) -> Agenda:
    contract = contract.contract if isinstance(contract, Delayed) else contract
    _check(contract)
    rules, maturity = path_rules(contract, market.spot.reshape(-1)).rules, jnp.asarray(contract.maturity, float)
    watches = any(rule.dates is None for rule in rules)
    steps = steps or (BARRIER_STEPS if watches else SHORT_STEPS)
    steps = -(-steps // STRIDES[0]) * STRIDES[0] * (watches or inexact)
    even = maturity * np.arange(1, steps + 1) / max(steps, 1)
    own = [rule.dates for rule in rules if rule.dates is not None] + [maturity[None]]
    jumps = [jump_times] * watches
    timeline = Timeline.of([*own, *jumps, cuts, even], market, maturity)
    # Every level also watches where the spot jumps, and on the contract's dates unless those would outnumber its steps.
    always = Timeline.of([*own, *jumps] if sum(map(len, own)) <= steps // STRIDES[0] else jumps, market, maturity).times
    strides = STRIDES if watches else STRIDES[-1:]
    watched = [timeline.places(jnp.sort(jnp.append(always, even[stride - 1 :: stride]))) for stride in strides]
    return Agenda(timeline, timeline.places(jnp.sort(jnp.concatenate(own))), jnp.stack(watched, 1).clip(max=0))


def batch_means(
    contract: Contract, market: Market, agenda: Agenda, paths: Paths, keys: Array, size: int
) -> Float[Array, "batches 2"]:
    """The mean over `size` paths, for each of the `keys`; and that at a lower order in the step.

    Memory holds one batch at a time.
    """
    delayed, contract = (contract, contract.contract) if isinstance(contract, Delayed) else (None, contract)
    first, at_once, rules = path_rules(contract, market.spot.reshape(-1))
    timeline, times, levels = agenda.timeline, agenda.timeline.times, agenda.watched.shape[1]
    places = [agenda.watched if rule.dates is None else timeline.places(rule.dates) for rule in rules]
    shares = smoothing.kernel_width(size * len(keys)) * _last_move(times, (levels > 1) | (agenda.dated >= 0))
    lags = jnp.ones(len(times))
    if delayed is not None:
        lags = market.discount(delayed.payment_time(times)) / market.discount(times)
        at_once = at_once * lags[0] + market.discount(delayed.due_times) @ delayed.due

    def visit(seen: tuple[State, Array], item: Any, spots: Array, weights: Array) -> tuple[Any, None]:
        time, share, lag, places = item
        for rule, place in zip(rules, places, strict=True):
            at = smoothing.SmoothedMoment(**vars(on_paths(spots, time, place.max().clip(0))), share=share)
            seen = when(place.max() >= 0, functools.partial(_applied, rule, at, place >= 0, lag * weights, seen), seen)
        return seen, None

    draws = uniforms.scrambled(paths.dimensions, size)

    def batch(key: Array) -> Array:
        state = jax.tree.map(lambda x: jnp.broadcast_to(x, (levels, *x.shape[:-1], size)), first)
        start = state, jnp.zeros((levels, size))
        (_, totals), _ = paths.walk(market.spot, draws(key), size, visit, start, (times, shares, lags, places))
        return totals.mean(1) @ (_WEIGHTS if levels > 1 else np.ones((1, 2)))

    return at_once + in_turn(jax.checkpoint(batch), keys)


def _applied(rule: PathRule, at: Any, needed: Array, discounts: Array, seen: tuple[State, Array]) -> Any:
    """The state and the total paid, by level, after a rule."""

    def one(seen: tuple[State, Array], needed: Array) -> Any:
        state, paid = rule.apply(seen[0], at)
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), (state, seen[1] + discounts * paid), seen)

    return jax.vmap(one)(seen, jnp.broadcast_to(needed, len(seen[1])))


def _last_move(times: Array, looks: Array) -> Float[Array, " times"]:
    """How far the spot moves since it was last looked at, over how far it moves since today."""
    times = frozen(times)
    looked = jax.lax.cummax(jnp.where(looks, times, 0.0))
    return jnp.sqrt((times - jnp.append(0.0, looked[:-1])) / times.clip(DATE_TOLERANCE))


def _check(contract: Contract) -> None:
    name = type(contract).__name__
    if any(isinstance(event, Exercise) for event in events_of(contract)):
        raise ValueError(f"{name} has a right to exercise early, which simulate does not value. Use price.")
    if contract._loss_trigger() is not None:
        raise ValueError("A CatastrophePut depends on insured losses, which simulate does not follow. Use price.")
