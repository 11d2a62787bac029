"""Results that are dear to work out, kept by the values of their arguments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..fields import is_traced
from .compiling import unstaged

Result = TypeVar("Result")

_MOST_KEPT = 16


class _Bytes(NamedTuple):
    content: bytes
    dtype: Any
    shape: tuple[int, ...]


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, whose last few results are used again wherever its arguments are concrete, under `jit` too."""

    @functools.lru_cache(_MOST_KEPT)
    def kept(structure: Any, *leaves: Any) -> Result:
        arrays = [np.frombuffer(x.content, x.dtype).reshape(x.shape) if isinstance(x, _Bytes) else x for x in leaves]
        return function(*structure.unflatten(arrays))

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        if is_traced(arguments) or jax.sharding.get_abstract_mesh().manual_axes:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        frozen = (_Bytes(np.asarray(x).tobytes(), x.dtype, x.shape) if eqx.is_array(x) else x for x in leaves)
        with unstaged():
            return kept(structure, *frozen)

    return call
