"""One contract on several underlyings: its delta and vega by name, and its risk in each correlation."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import fstjax as fst

from ..quotes.black import Floats
from .greeks import flat
from .underlyings import Underlyings


class BasketGreeks(NamedTuple):
    delta: Floats
    vega: Floats
    """For a parallel rise of each name's quoted vols, and a new fit."""
    correlation: Floats
    """For each pair, in the order of `Underlyings.correlation`."""


def basket_greeks(on: Underlyings, value: Callable[[fst.Model, fst.Market], jax.Array]) -> BasketGreeks:
    """From one reverse pass through `value`, which may be a lattice's or a simulation's."""
    model, market = on.today()[:2]
    in_model, in_market = eqx.filter_grad(lambda both: value(*both))((model.prepared(0.0), market))
    vegas = []
    for fit, gradient in zip(on.fits, in_model.assets, strict=True):
        tangent = fit._refits.tangents[0]
        leaves = jax.tree.leaves(gradient, is_leaf=lambda leaf: leaf is None)
        vegas.append(flat(tangent) @ flat([x for x, moves in zip(leaves, tangent, strict=True) if moves is not None]))
    both_ways = np.asarray(in_model.correlation + in_model.correlation.T)
    return BasketGreeks(np.asarray(in_market.spot), np.array(vegas), both_ways[np.triu_indices(len(vegas), 1)])
