"""Trades in groups that share a program, and in blocks that share a solve."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jax.compiling import is_staged
from ..batching import sharing
from ..contracts.base import Contract
from ..engine.accuracy import Accuracy
from ..fields import is_traced
from ..inputs import Inputs
from ..market import Market
from ..models.base import Model
from ..models.regimes import asset_count
from .holdings import Portfolio, broadcasting_leaves

Result = TypeVar("Result")

_WIDEST = 32


class Block(NamedTuple):
    option: Contract
    """If it stands for several trades, they lie along an axis before those of the spots."""
    members: list[int]
    """Their places in the list. The last is repeated to fill the `width`."""
    width: int

    def by_trade(self, tree: Any) -> Any:
        """Results for `option`, with a first axis of `width` even if that is 1."""
        return tree if self.width > 1 else jax.tree.map(lambda leaf: leaf[None], tree)


def alike(options: Sequence[Contract]) -> list[list[int]]:
    """The places of the trades of each structure."""
    groups: dict[Any, list[int]] = {}
    for place, option in enumerate(options):
        leaves, structure = jax.tree.flatten(option)
        shapes = (leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)
        groups.setdefault((structure, *shapes), []).append(place)
    return list(groups.values())


def blocks_of(
    options: Sequence[Contract], members: list[int], model: Model, market: Market, accuracy: Accuracy
) -> list[Block]:
    """For trades of one structure. Those that differ only in their strikes form strips, if the numbers can be seen."""
    structure, singly = jax.tree.structure(options[members[0]]), [Block(options[k], [k], 1) for k in members]
    if len(members) == 1 or is_traced([options[k] for k in members]):
        return singly
    rows = {k: [np.asarray(x) if eqx.is_array(x) else x for x in jax.tree.leaves(options[k])] for k in members}
    struck = [place for place, name in broadcasting_leaves(structure).items() if name == "strike"]
    strips: dict[Any, list[int]] = {}
    for k, row in rows.items():
        rest = (leaf.tobytes() for place, leaf in enumerate(row) if place not in struck and eqx.is_array(leaf))
        strips.setdefault(tuple(rest), []).append(k)
    width = min(2 ** round(math.log2(len(members) / len(strips))), _WIDEST)
    if width == 1 or not struck or not sharing((options[members[0]], model.prepared(0.0), market), accuracy).by_strike:
        return singly
    shape = (width, *(1,) * (market.spot.ndim if asset_count(model) == 1 else 0))

    def block(own: list[int]) -> Block:
        full = own + own[-1:] * (width - len(own))
        strikes = {place: np.reshape([rows[k][place] for k in full], shape) for place in struck}
        leaves = jax.tree.leaves(options[own[0]])
        return Block(jax.tree.unflatten(structure, [strikes.get(i, leaf) for i, leaf in enumerate(leaves)]), own, width)

    return [block(strip[k : k + width]) for strip in strips.values() for k in range(0, len(strip), width)]


def summed(
    function: Callable[[Inputs], tuple[Result, Any]],
    portfolio: Portfolio,
    model: Model,
    market: Market,
    accuracy: Accuracy,
) -> tuple[Result, Any]:
    """The sum over the trades of a pair of trees: the first by their quantities, and the second by their sizes."""
    xp: Any = jnp if is_traced(portfolio.quantities) else np
    quantities = xp.append(xp.asarray(portfolio.quantities), 0.0)

    def weights(block: Block) -> Any:
        return quantities[np.array(block.members + [-1] * (block.width - len(block.members)))]

    def part(block: Block, weights: Any) -> tuple[Result, Any]:
        return _weighted(weights, *block.by_trade(function((block.option, model, market))))

    def together(blocks: list[Block]) -> tuple[Result, Any]:
        """One traced copy of the program, whose memory in reverse mode is that of one block."""
        rest = eqx.filter(blocks[0].option, eqx.is_array, inverse=True)
        arrays = jax.tree.map(_stacked, *((eqx.filter(each.option, eqx.is_array), weights(each)) for each in blocks))
        one = jax.checkpoint(lambda own: part(blocks[0]._replace(option=eqx.combine(own[0], rest)), own[1]))
        return jax.tree.map(lambda parts: parts.sum(0), jax.lax.map(one, arrays))

    total: Any = None
    for members in alike(portfolio.options):
        blocks = blocks_of(portfolio.options, members, model, market, accuracy)
        for found in [together(blocks)] if is_staged() else (part(block, weights(block)) for block in blocks):
            total = found if total is None else _added(total, found)
    return total


def _stacked(*leaves: Any) -> Any:
    return (jnp if is_traced(leaves) else np).stack(leaves)


@jax.jit
def _weighted(weights: Any, signed: Any, unsigned: Any) -> tuple[Any, Any]:
    def by(factors: Any, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.tensordot(factors, leaf, 1), tree)

    return by(weights, signed), by(jnp.abs(weights) + 1e-300, unsigned)  # an allowance may be infinite


@jax.jit
def _added(one: Any, other: Any) -> Any:
    return jax.tree.map(jnp.add, one, other)
