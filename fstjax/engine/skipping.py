"""Work that the numbers may not need, in a program whose shapes are fixed."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

Result = TypeVar("Result")


@jax.custom_batching.custom_vmap
def _anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def when(needed: Array | bool, work: Callable[[], Result], otherwise: Result) -> Result:
    """`lax.cond`, except that under `vmap` the work is still skipped if no member of the batch needs it."""
    if needed is True:
        return work()
    return jax.lax.cond(_anywhere(needed), lambda: jax.lax.cond(needed, work, lambda: otherwise), lambda: otherwise)
