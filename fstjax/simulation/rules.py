"""Any contract as rules that run forward along paths: its own `fixing_rules`, or its events, transposed.

With no choice in it, an event is affine in the layers at each spot: v -> A v + b. A holder of the amounts w of the
layers before it is therefore paid w . b, and holds A' w after it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..contracts.base import Contract, defines
from ..contracts.events import Event, Exercise, Touch, changes
from ..contracts.fixings import PAID, Fixing, State
from ..contracts.moment import Layers, Moment
from ..contracts.underlyings import level
from ..engine.outline import Layout, events_of
from ..engine.rules import pointwise
from ..fields import is_built_in


class PathRule(NamedTuple):
    apply: Callable[[State, Moment], tuple[State, ArrayLike]]
    """The whole state after a date, and what is paid on it."""
    dates: Float[Array, " dates"] | None
    """None is all the time."""


class PathRules(NamedTuple):
    state: State
    """Today's, for one path."""
    paid: ArrayLike
    """What is paid at once, before any of the rules."""
    rules: list[PathRule]


def has_path_rules(contract: Contract) -> bool:
    return defines(contract, "fixing_rules") or type(contract).at_maturity is not Contract.at_maturity


def path_rules(contract: Contract, spot: Float[Array, " assets"]) -> PathRules:
    """For a contract whose rights are not used, from today's `spot`."""
    if not has_path_rules(contract):
        raise _needs_fixings(contract, "states only its reduction")
    if not defines(contract, "fixing_rules"):
        return _from_layers(contract, spot)
    fixings, state = contract.fixing_rules(), contract.running_state()
    if not isinstance(fixings, list | tuple) or not all(isinstance(fixing, Fixing) for fixing in fixings):
        raise ValueError(f"{type(contract).__name__}.fixing_rules must return a list of Fixing, got {fixings!r}.")
    if not isinstance(state, Mapping) or PAID in state:
        raise ValueError(f'{type(contract).__name__}.running_state must return a dict with no entry "{PAID}".')
    rules = (PathRule(_checked(fixing), _listed(fixing.dates)) for fixing in fixings)
    start = {name: jnp.asarray(value, float)[..., None] for name, value in state.items()}
    return PathRules(start, 0.0, [rule for rule in rules if rule.dates is None or rule.dates.size])


def on_paths(spots: Float[Array, "assets paths"], time: ArrayLike, index: ArrayLike = 0) -> Moment:
    """A moment that takes every kink and jump as it falls."""
    return dataclasses.replace(pointwise(spots, time, (spots[0, 0] / 2, 2 * spots[0, 0]), _no_read), index=index)


def _no_read(layer: str, spots: Array) -> Array:
    raise ValueError(
        "A rule that uses at.read cannot be followed along a path. "
        "Give the contract running_state and fixing_rules, as fstjax.Contract describes."
    )


def _needs_fixings(contract: Contract, fault: str) -> ValueError:
    return ValueError(
        f"{type(contract).__name__} {fault}, so it cannot be followed along a path. "
        "Give it running_state and fixing_rules, as fstjax.Contract describes."
    )


def _listed(dates: ArrayLike | None) -> Array | None:
    return None if dates is None else jnp.atleast_1d(jnp.asarray(dates, float))


def _checked(fixing: Fixing) -> Callable[[State, Moment], tuple[State, ArrayLike]]:
    def apply(state: State, at: Moment) -> tuple[State, ArrayLike]:
        changed = fixing.rule(state, at)
        if not isinstance(changed, Mapping):
            raise ValueError(f'A fixing rule must return a dict, as in {{"{PAID}": 1}}, got {changed!r}.')
        if unknown := [name for name in changed if name != PAID and name not in state]:
            raise ValueError(f"The running state has no entry {unknown[0]!r}. Add it to running_state.")
        new = {name: jnp.broadcast_to(changed.get(name, old), old.shape).astype(float) for name, old in state.items()}
        return new, changed.get(PAID, 0.0)

    return apply


def _from_layers(contract: Contract, spot: Array) -> PathRules:
    trusted = is_built_in(contract)
    last = contract.at_maturity(on_paths(spot[:, None], contract.maturity))
    layout = Layout({name: jnp.shape(value)[:-1] for name, value in last.items()})

    def ordered(values: Layers) -> Layers:
        """JAX sorts a dict by its keys, and a rule may rely on the order that `at_maturity` gave."""
        return {name: values[name] for name in layout.shapes}

    def transposed(event: Event | Touch) -> PathRule:
        checked = trusted

        def apply(held: State, at: Moment) -> tuple[State, ArrayLike]:
            def back(values: Layers) -> Layers:
                return values | _changes(event, ordered(values), at)

            nonlocal checked
            nothing = jax.tree.map(jnp.zeros_like, held)
            if not (checked := checked or _is_affine(back, nothing)):
                raise _needs_fixings(contract, "has an Event that chooses between its layers")
            paid, pull = jax.vjp(back, nothing)
            return pull(held)[0], _total(held, paid)

        return PathRule(apply, _listed(event.dates))

    def settle(held: State, at: Moment) -> tuple[State, ArrayLike]:
        return held, _total(held, layout.fit(contract.at_maturity(at), at.spots.shape[-1]))

    def today(values: Layers) -> Array:
        return jnp.reshape(contract.today(ordered(values), on_paths(spot[:, None], 0.0)), ()).astype(float)

    nothing = layout.fit(dict.fromkeys(layout.shapes, 0.0), 1)
    if not trusted and not _is_affine(today, nothing):
        raise _needs_fixings(contract, "has a method today that chooses between its layers")
    paid, held = jax.value_and_grad(today)(nothing)
    events = [transposed(event) for event in events_of(contract) if not isinstance(event, Exercise)]
    return PathRules(held, paid, [*events, PathRule(settle, _listed(contract.maturity))])


def _changes(event: Event | Touch, values: Layers, at: Moment) -> Layers:
    changed = changes(event.rule(values, at), values)
    if isinstance(event, Event):
        return changed
    watched = at.spot if event.on is None else level(event.on, at.spots, at.maximum)
    alive = math.prod(at.step(inward * (watched - barrier)) for inward, barrier in event.barriers.items())
    return {name: alive * values[name] + (1 - alive) * hit for name, hit in changed.items()}


def _total(held: State, values: Layers) -> Array:
    return jnp.stack([(held[name] * values[name]).reshape(-1, held[name].shape[-1]).sum(0) for name in held]).sum(0)


def _is_affine(function: Callable[[Layers], Layers | Array], values: Layers) -> bool:
    """Whether its slope is the same for all values: `vmap` refuses to leave unbatched a result that they enter."""
    jax.eval_shape(function, values)  # any error of the rule's own is raised as it is
    slope = jax.vmap(lambda point: jax.jvp(function, (point,), (values,))[1], out_axes=None)
    try:
        jax.eval_shape(slope, jax.tree.map(lambda x: x[None], values))
    except ValueError:
        return False
    return True
