"""Arrays of contracts that each take a solve, cut into batches so that memory does not grow with their number."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .compiling import is_staged
from .contracts.base import Contract
from .engine.accuracy import Accuracy
from .engine.processes import process_of
from .engine.valuation import in_units, is_reducible, summed_payoff
from .inputs import Inputs, broadcast, broadcast_shape, broadcasting, check_combination
from .market import Market
from .models.base import Model

Result = TypeVar("Result")

MOST_SOLVES = 128


def in_batches(function: Callable[[Inputs], Result], inputs: Inputs, accuracy: Accuracy) -> Result:
    """`function(inputs)`, whose arrays lead with the axes that the inputs broadcast to. All batches have one shape."""
    if math.prod(shape := broadcast_shape(*inputs)) <= MOST_SOLVES:
        return function(inputs)
    rank, (leaves, tree, chosen) = len(shape), broadcasting(*inputs)
    counts = _solves(inputs, accuracy, [(name, leaves[i].shape) for i, name in chosen.items()])
    if math.prod(counts) <= MOST_SOLVES:
        return function(inputs)
    axis = int(np.argmax(counts)) - len(counts)
    size = counts[axis]
    number = -(-size // max(MOST_SOLVES * size // math.prod(counts), 1))
    width = -(-size // number)
    places = np.minimum(np.arange(number * width), size - 1).reshape(number, width)
    cut = [i for i in chosen if leaves[i].ndim >= -axis and leaves[i].shape[axis] == size]

    def batch(own: Array) -> Result:
        option, market = tree.unflatten([jnp.take(x, own, axis) if i in cut else x for i, x in enumerate(leaves)])
        return in_batches(function, (option, inputs[1], market), accuracy)

    def joined(*parts: Array) -> Array:
        return jax.lax.slice_in_dim(jnp.concatenate(parts, rank + axis), 0, size, axis=rank + axis)

    if is_staged():
        stacked = jax.lax.map(jax.checkpoint(batch), jnp.asarray(places))
        return jax.tree.map(lambda parts: joined(*parts), stacked)
    return jax.tree.map(joined, *(jax.block_until_ready(batch(own)) for own in jnp.asarray(places)))


def _solves(inputs: Inputs, accuracy: Accuracy, fields: list[tuple[str, tuple[int, ...]]]) -> tuple[int, ...]:
    """The shape of the array of lattices. Spots share one, and so do the strikes of many contracts."""

    def shape(*shared: str) -> tuple[int, ...]:
        return np.broadcast_shapes(*(own for name, own in fields if name not in shared))

    if math.prod(shape("spot")) <= MOST_SOLVES:
        return ()
    is_summed, scales = sharing(inputs, accuracy)
    return () if is_summed else shape("spot", "strike") if scales else shape("spot")


@eqx.filter_jit
def sharing(inputs: Inputs, accuracy: Accuracy) -> tuple[bool, bool]:
    """Whether the contract needs no lattice, and whether its strikes share one. Shapes decide both, so once."""
    found: list[bool] = []

    def of_one(option: Contract, model: Model, market: Market) -> None:
        option, process = option.for_market(market), process_of(model, market)
        scales = is_reducible(option) or in_units(option, process, market)[0] is not option
        found.extend([summed_payoff(option, process, market, accuracy) is not None, scales])

    check_combination(*inputs)
    broadcast(of_one, *inputs)
    return found[0], found[1]
