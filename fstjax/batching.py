"""Arrays of contracts that each take a solve, cut into batches so that none waits long for another or fills memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .compiling import compiled, is_staged
from .contracts.base import Contract
from .engine.accuracy import Accuracy
from .engine.outline import events_of
from .engine.processes import process_of
from .engine.valuation import in_units, is_reducible, summed_payoff
from .fields import is_traced
from .inputs import Inputs, broadcast, broadcast_shape, broadcasting, check_combination
from .market import Market
from .models.base import Model
from .numerics.control import loops_pay

Result = TypeVar("Result")

MOST_SOLVES = 128


def in_batches(function: Callable[[Inputs], Result], inputs: Inputs, accuracy: Accuracy) -> Result:
    """`function(inputs)`, whose arrays lead with the axes that the inputs broadcast to. All batches have one shape."""
    if math.prod(shape := broadcast_shape(*inputs)) == 1:
        return function(inputs)
    rank, (leaves, tree, chosen) = len(shape), broadcasting(*inputs)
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

    def joined(*parts: Any) -> Array:
        whole = (jnp if is_traced(parts) else xp).concatenate(parts, rank + axis)
        return jnp.asarray(whole[(slice(None),) * (rank + axis) + (slice(size),)])

    if is_staged():
        stacked = jax.lax.map(batch if most == 1 else jax.checkpoint(batch), jnp.asarray(places))
        return jax.tree.map(lambda parts: joined(*parts), stacked)
    return jax.tree.map(joined, *(jax.block_until_ready(batch(own)) for own in places))


def _solves(
    inputs: Inputs, accuracy: Accuracy, fields: list[tuple[str, tuple[int, ...]]]
) -> tuple[tuple[int, ...], int]:
    """The shape of the array of lattices, and how many a batch may hold. Spots share one, and often strikes do.

    A batch takes as many nodes and steps as its hardest member. So contracts that need many steps go one at a time.
    """

    def shape(*shared: str) -> tuple[int, ...]:
        return np.broadcast_shapes(*(own for name, own in fields if name not in shared))

    if math.prod(shape("spot")) == 1:
        return (), 1
    is_summed, scales, is_stepped = sharing(inputs, accuracy)
    counts = () if is_summed else shape("spot", "strike") if scales else shape("spot")
    return counts, 1 if is_stepped and loops_pay() else MOST_SOLVES


@compiled
def sharing(inputs: Inputs, accuracy: Accuracy) -> tuple[bool, bool, bool]:
    """Whether the contract needs no lattice, whether its strikes share one, and whether it acts at every instant.

    Shapes decide them all, so they are found once.
    """
    found: list[bool] = []

    def of_one(option: Contract, model: Model, market: Market) -> None:
        option, process = option.for_market(market), process_of(model, market)
        scales = is_reducible(option) or in_units(option, process, market)[0] is not option
        found.extend([summed_payoff(option, process, market, accuracy) is not None, scales])
        found.append(any(event.dates is None for event in events_of(option)))

    check_combination(*inputs)
    broadcast(of_one, *inputs)
    return found[0], found[1], found[2]
