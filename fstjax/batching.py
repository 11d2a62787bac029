"""Arrays of contracts that each take a solve, cut into batches so that none waits long for another or fills memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._jax.compiling import compiled, is_staged
from ._jax.control import loops_pay
from .contracts.base import Contract
from .contracts.lists import padded_length
from .engine.accuracy import Accuracy
from .engine.outline import events_of
from .engine.valuation import for_process, in_units, is_reducible, summed_payoff
from .fields import is_built_in, is_traced, on_device
from .inputs import Inputs, broadcast, broadcast_shape, broadcasting, check_combination
from .market import Market, has_cash_dividends
from .models.base import Model
from .processes import process_of

Result = TypeVar("Result")

MOST_SOLVES = 128
_FEWEST_REPEATS = 4  # of a maturity, on average, for a table to be worth its empty cells


def in_batches(function: Callable[[Inputs], Result], inputs: Inputs, accuracy: Accuracy) -> Result:
    """`function(inputs)`, whose arrays lead with the axes that the inputs broadcast to. All batches have one shape."""
    if math.prod(shape := broadcast_shape(*inputs)) == 1:
        return function(inputs)
    rank, (leaves, tree, chosen) = len(shape), broadcasting(*inputs)
    if (table := _by_maturity(inputs, accuracy)) is not None:
        tabled, cells = table
        return jax.tree.map(lambda part: _picked(part, cells), in_batches(function, tabled, accuracy))
    counts, most = _solves(inputs, accuracy, [(name, leaves[i].shape) for i, name in chosen.items()])
    if math.prod(counts) <= most:
        return function(inputs)
    axis = int(np.argmax(counts)) - len(counts)
    size = counts[axis]
    number = -(-size // max(most * size // math.prod(counts), 1))
    width = -(-size // number)
    places = np.minimum(np.arange(number * width), size - 1).reshape(number, width)
    cut = [i for i in chosen if leaves[i].ndim >= -axis and leaves[i].shape[axis] == size]

    xp: Any = jnp if is_staged() or is_traced(inputs) or not loops_pay() else np

    def batch(own: Any) -> Result:
        parts = [xp.take(xp.asarray(x), own, axis) if i in cut else x for i, x in enumerate(leaves)]
        option, market = tree.unflatten(parts)
        return in_batches(function, (option, inputs[1], market), accuracy)

    def joined(stacked: Any) -> Array:
        """From a first axis of batches."""
        at, own = rank + axis, stacked.shape[1:]
        whole = (jnp if is_traced(stacked) else xp).moveaxis(stacked, 0, at)
        whole = whole.reshape(*own[:at], places.size, *own[at + 1 :])
        return jnp.asarray(whole[(slice(None),) * at + (slice(size),)])

    if is_staged():
        bounded = jax.checkpoint(batch) if math.prod(counts) > MOST_SOLVES else batch
        return jax.tree.map(joined, jax.lax.map(bounded, jnp.asarray(places)))
    results = [jax.block_until_ready(batch(own)) for own in places]
    return jax.tree.map(lambda *parts: joined((jnp if is_traced(parts) else xp).stack(parts)), *results)


def _by_maturity(inputs: Inputs, accuracy: Accuracy) -> tuple[Inputs, tuple[np.ndarray, ...]] | None:
    """A flat list of contracts as a table with one maturity in each row, and the row and column of each.

    None unless the maturities can be seen, repeat often, and let their strikes share the work.
    """
    (leaves, tree, chosen), shape = broadcasting(*inputs), broadcast_shape(*inputs)
    listed = {name: i for i, name in chosen.items() if leaves[i].shape == shape}
    is_chain = len(shape) == 1 and {"maturity"} < listed.keys() <= {"maturity", "strike", "spot"}
    if not (is_chain and is_built_in(inputs[0]) and loops_pay()) or is_traced(maturities := leaves[listed["maturity"]]):
        return None
    times, which = np.unique(np.asarray(maturities), return_inverse=True)
    if not 0 < len(times) * _FEWEST_REPEATS <= len(which) or not sharing(inputs, accuracy).by_strike:
        return None
    width, groups = padded_length(len(which) // len(times)), [np.flatnonzero(which == k) for k in range(len(times))]
    rows = np.array([np.resize(own[k : k + width], width) for own in groups for k in range(0, len(own), width)])
    cells = np.unravel_index(np.unique(rows, return_index=True)[1], rows.shape)
    for name, i in listed.items():
        leaves[i] = _picked(leaves[i], rows[:, :1] if name == "maturity" else rows)
    option, market = tree.unflatten(leaves)
    return (option, inputs[1], market), cells


def _picked(array: Any, index: Any) -> Array:
    return array[index] if is_traced(array) else on_device(np.asarray(array)[index])


def _solves(
    inputs: Inputs, accuracy: Accuracy, fields: list[tuple[str, tuple[int, ...]]]
) -> tuple[tuple[int, ...], int]:
    """The shape of the array of lattices, and how many a batch may hold. Spots share one, and often strikes do.

    A batch takes as many nodes and steps as its hardest member. So contracts that need many steps go one at a time.
    """

    def shape(*shared: str) -> tuple[int, ...]:
        return np.broadcast_shapes(*(own for name, own in fields if name not in shared))

    has_events = type(inputs[0]).events is not Contract.events
    if math.prod(shape("spot")) <= (1 if has_events else MOST_SOLVES):
        return (), MOST_SOLVES
    is_summed, scales, is_stepped, by_spot = sharing(inputs, accuracy)
    counts = () if is_summed else shape("spot", "strike") if scales else shape("spot") if by_spot else shape()
    return counts, 1 if is_stepped and loops_pay() else MOST_SOLVES


class Sharing(NamedTuple):
    """What the members of an array of contracts have in common."""

    is_summed: bool
    """It needs no lattice."""
    scales: bool
    """Its value scales with the strike, so that all strikes share one lattice."""
    is_stepped: bool
    """Something can happen at every instant, so that it takes many steps."""
    by_spot: bool
    """The spot enters only after the solve, so that all spots share one lattice."""

    @property
    def by_strike(self) -> bool:
        return self.is_summed or self.scales


@compiled
def sharing(inputs: Inputs, accuracy: Accuracy) -> Sharing:
    """Shapes decide it, so it is found once."""
    found: list[Sharing] = []

    def of_one(option: Contract, model: Model, market: Market) -> None:
        process = process_of(model, market)
        option = for_process(option, process, market).for_market(market)
        reduces = is_reducible(option) and not (has_cash_dividends(market) or process.is_mapped)
        scales = reduces or in_units(option, process, market)[0] is not option
        is_stepped = any(event.dates is None for event in events_of(option))
        is_summed = summed_payoff(option, process, market, accuracy) is not None
        found.append(Sharing(is_summed, scales, is_stepped, not process.is_mapped))

    check_combination(*inputs)
    broadcast(of_one, *inputs)
    return found[0]
