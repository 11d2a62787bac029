"""A contract's lists, padded to a few lengths so that a new length seldom needs a new program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ._jax.compiling import is_staged
from .contracts import lists
from .contracts.asian import Asian
from .contracts.base import Contract
from .contracts.lookback import Lookback
from .contracts.options import PlainOption
from .contracts.payoffs import Vanilla
from .contracts.swing import Swing
from .engine.sizing.planners import MANY_DATES
from .fields import declarations, is_built_in, is_traced, on_device
from .inputs import Inputs, broadcast_shape, broadcasting
from .market import DATE_TOLERANCE, Market, has_cash_dividends
from .models.regimes import asset_count

Result = TypeVar("Result")

_PADDED = {"dates": lists.padded_dates, "levels": lists.padded_levels, "spots": lists.padded_spots}


def with_padding(function: Callable[[Inputs], Result], inputs: Inputs) -> Result:
    """`function(inputs)`, whose arrays lead with the axes that the inputs broadcast to.

    Under `jit` the lengths are already fixed, so nothing is padded. Nor is a user's contract, whose rules may count.
    """
    option, model, market = inputs
    if not any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(option)) or is_traced(option) or is_staged():
        return function(inputs)
    return _with_strikes_padded(function, (padded_lists(option, market), model, market))


@functools.lru_cache(maxsize=256)
def _list_fields(structure: Any) -> dict[int, str]:
    """By place among a contract's leaves, those that may be lists of "dates", of "levels" by date or of "spots"."""
    option = structure.unflatten([np.zeros(())] * structure.num_leaves)
    kinds = {
        place: "spots" if name == "past" else {"time": "dates", "term": "levels"}.get(declared.get("role", ""))
        for place, (_, name, declared) in enumerate(declarations(option))
        if not declared.get("broadcasts")
    }
    return {place: kind for place, kind in kinds.items() if kind} if is_built_in(option) else {}


def padded_lists(option: Contract, market: Market) -> Contract:
    """The same contract, with its lists of dates, of levels by date and of past spots padded."""
    leaves, structure = jax.tree.flatten(option)
    kinds = _list_fields(structure)
    found = {place: np.asarray(leaves[place]) for place in kinds if leaves[place].ndim == 1 and leaves[place].size}
    if not found:
        return option
    dates_too = _may_pad([values for place, values in found.items() if kinds[place] == "dates"], option, market)
    for place, values in found.items():
        if dates_too or kinds[place] == "spots":
            leaves[place] = _PADDED[kinds[place]](values)
    return jax.tree.unflatten(structure, leaves)


def _may_pad(schedules: list[np.ndarray], option: Contract, market: Market) -> bool:
    """Whether each has room for fillers after its first date, and they would leave the choice of lattice as it is."""
    if not all((np.diff(dates[:2]) > DATE_TOLERANCE).all() for dates in schedules):
        return False
    if isinstance(option, Swing) and option.rights > len(option.dates):  # its layers then count its dates
        return False
    # Any of the lists may hold events, and its last date may be the maturity alone.
    groups = [[len(dates)] for dates in schedules] + [[len(dates) for dates in schedules]]
    many = MANY_DATES - len(market.dividends)
    return not any(sum(group) - 1 < many <= sum(map(lists.padded_length, group)) for group in groups)


def _with_strikes_padded(function: Callable[[Inputs], Result], inputs: Inputs) -> Result:
    """A strip whose strikes share a solve, and alone run along the last axis, repeats its last strike."""
    option, model, market = inputs
    shares = isinstance(option, PlainOption | Swing | Asian | Lookback) and isinstance(option.payoff, Vanilla)
    if not shares or has_cash_dividends(market) or not (shape := broadcast_shape(*inputs)):
        return function(inputs)
    leaves, structure, chosen = broadcasting(*inputs)
    along = [place for place in chosen if leaves[place].shape[-1:] == shape[-1:]]
    spare = lists.padded_length(shape[-1]) - shape[-1]
    if not spare or [chosen[place] for place in along] != ["strike"] or (market.spot.ndim and asset_count(model) > 1):
        return function(inputs)
    concrete = (leaf for leaf in jax.tree.leaves(inputs) if not isinstance(leaf, jax.core.Tracer))
    if any(getattr(leaf, "committed", False) for leaf in concrete):
        return function(inputs)  # the results must stay where the caller has placed the inputs
    own = tuple(map(slice, shape))

    def trimmed(array: Any) -> Any:
        if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array):
            return array[own]
        return on_device(np.asarray(array)[own])  # JAX would compile a slice for each length

    leaves[along[0]] = np.take(np.asarray(leaves[along[0]]), np.arange(shape[-1] + spare), axis=-1, mode="clip")
    option, market = structure.unflatten(leaves)
    return jax.tree.map(trimmed, function((option, model, market)))
