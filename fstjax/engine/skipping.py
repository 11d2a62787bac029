"""Work that the numbers may not need, in a program whose shapes are fixed."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Result = TypeVar("Result")


@jax.custom_batching.custom_vmap
def _anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def when(needed: Array | bool, work: Callable[[], Result], otherwise: Result) -> Result:
    """`lax.cond`, except that under `vmap` the work is still skipped if no member of the batch needs it.

    If one does, all do it, so it must be finite even where it is not needed.
    """
    if needed is True:
        return work()

    def chosen() -> Result:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), work(), otherwise)

    return jax.lax.cond(_anywhere(needed), chosen, lambda: otherwise)
