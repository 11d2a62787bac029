"""Code that runs on NumPy, which needs nothing compiled, and that JAX can trace too."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")


def namespace(*trees: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def repeat(xp: Any, going: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    if xp is jnp:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def choose(xp: Any, condition: Any, first: State, second: State) -> State:
    if xp is np:
        return first if condition else second
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
