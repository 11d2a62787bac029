"""Derivatives through `Model.prepared`, taken outside the solve.

So a model that is dear to prepare is differentiated once for many trades, and the solve's program does not hold it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._jax.compiling import compiled
from ._jax.control import in_turn
from ._jax.memory import remembered
from .models.base import Model

Leaves = list[Any]
"""One entry for each leaf of a model: an array of its shape, or None for no change."""


def _along(model: Model, slope: Leaves, size: Array, today: Array) -> list[Array]:
    leaves, structure = jax.tree.flatten(model)
    moved = [leaf if change is None else leaf + size * change for leaf, change in zip(leaves, slope, strict=True)]
    return jax.tree.leaves(structure.unflatten(moved).prepared(today))


def _filled(model: Model, slope: Leaves) -> Leaves:
    """With zeros for no change, so that one program serves every direction."""
    return [
        (np.zeros(leaf.shape) + (0.0 if change is None else change)) if eqx.is_inexact_array(leaf) else None
        for leaf, change in zip(jax.tree.leaves(model), slope, strict=True)
    ]


@remembered
@compiled
def _slope(model: Model, slope: Leaves, ageing: Array) -> Leaves:
    return jax.jvp(lambda size: _along(model, slope, size, size * ageing), (0.0,), (1.0,))[1]


@remembered
@compiled
def _bend(model: Model, slope: Leaves) -> Leaves:
    def first(size: Array) -> Leaves:
        return jax.jvp(lambda size: _along(model, slope, size, jnp.zeros(())), (size,), (1.0,))[1]

    return jax.jvp(first, (0.0,), (1.0,))[1]


def prepared_slope(model: Model, slope: Leaves | None = None, ageing: ArrayLike = 0.0) -> Leaves:
    """That of the prepared model's leaves, as the model's own move along `slope` and time passes at this rate."""
    return _slope(model, _filled(model, slope or [None] * len(jax.tree.leaves(model))), np.asarray(ageing, float))


def prepared_bend(model: Model, slope: Leaves) -> Leaves:
    """Their second derivative along `slope`."""
    return _bend(model, _filled(model, slope))


@compiled
def pulled_back(model: Model, gradient: Model) -> Model:
    """From a gradient in the prepared model, that in the model itself. Its leaves may have more axes in front."""
    ready, back = eqx.filter_vjp(lambda model: model.prepared(0.0), model)
    own, given = (jax.tree.leaves(tree)[0].shape for tree in (ready, gradient))
    shape = given[: len(given) - len(own)]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :]), gradient)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), in_turn(lambda one: back(one)[0], flat))
