"""Derivatives through `Model.prepared`, taken outside the solve.

So a model that is dear to prepare is differentiated once for many trades, and the solve's program does not hold it.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ._jax.compiling import compiled
from ._jax.control import in_turn
from ._jax.memory import remembered
from .models.base import Model

Leaves = list[Any]
"""One entry for each leaf of a model: an array of its shape, or None for no change."""


@remembered
@compiled
def _slope(model: Model, slope: Leaves, ageing: Array) -> Leaves:
    def along(size: Array) -> Leaves:
        leaves, structure = jax.tree.flatten(model)
        moved = [leaf if change is None else leaf + size * change for leaf, change in zip(leaves, slope, strict=True)]
        return jax.tree.leaves(jax.tree.unflatten(structure, moved).prepared(size * ageing))

    return jax.jvp(along, (0.0,), (1.0,))[1]


def prepared_slope(model: Model, slope: Leaves | None = None, ageing: ArrayLike = 0.0) -> Leaves:
    """That of the prepared model's leaves, as the model's own move along `slope` and time passes at this rate."""
    leaves = jax.tree.leaves(model)
    filled = [  # with zeros for no change, one program serves every direction
        np.zeros(leaf.shape) + (0.0 if change is None else change) if eqx.is_inexact_array(leaf) else None
        for leaf, change in zip(leaves, slope or [None] * len(leaves), strict=True)
    ]
    return _slope(model, filled, np.asarray(ageing, float))


@compiled
def pulled_back(model: Model, gradient: Model) -> Model:
    """From a gradient in the prepared model, that in the model itself. Its leaves may have more axes in front."""
    ready, back = eqx.filter_vjp(lambda model: model.prepared(0.0), model)
    own, given = (jax.tree.leaves(tree)[0].shape for tree in (ready, gradient))
    shape = given[: len(given) - len(own)]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :]), gradient)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), in_turn(lambda one: back(one)[0], flat))
