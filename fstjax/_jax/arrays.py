"""Code that runs on NumPy, which needs nothing compiled, and that JAX can trace too.

JAX is imported only for arrays of its own, so code that is given NumPy's never waits for it.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Tree = TypeVar("Tree")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array or a tracer, and otherwise `numpy`."""
    if "jax" not in sys.modules:
        return np
    import jax

    return jax.numpy if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def repeat(xp: Any, going: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """The `state` after taking steps for as long as it is `going`. `xp` is its `namespace`."""
    if xp is not np:
        import jax

        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def choose(xp: Any, condition: Any, first: Tree, second: Tree) -> Tree:
    """`first` if the one boolean `condition` holds, and otherwise `second`, which has the same structure."""
    if xp is np:
        return first if condition else second
    import jax

    return jax.tree.map(lambda one, other: xp.where(condition, one, other), first, second)


def on_host(tree: Tree) -> Tree:
    """The tree with NumPy arrays in place of JAX's. Those are far quicker to index one entry at a time."""
    import jax

    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)
