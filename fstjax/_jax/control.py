"""Loops and branches that keep their meaning, and their savings, under `vmap` and `shard_map`."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")

_VARYING: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("varying", default=frozenset())


def frozen(tree: Tree) -> Tree:
    """The same numbers, with no derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@jax.custom_batching.custom_vmap
def largest(value: Array) -> Array:
    """The greatest `value` of every enclosing `vmap`. It is not batched, so it may decide what is computed."""
    return value


@largest.def_vmap
def _largest_in_batch(_size: int, _batched: list[bool], values: Array) -> tuple[Array, bool]:
    return largest(values.max(0)), False


@jax.custom_batching.custom_vmap
def largest_sharing(value: Array, marker: Bool[Array, ""]) -> Array:
    """As `largest`, but only over those `vmap`s in which `marker` is not batched."""
    return value


@largest_sharing.def_vmap
def _largest_sharing_in_batch(_size: int, batched: list[bool], values: Array, marker: Array) -> tuple[Array, bool]:
    if batched[1]:
        return largest_sharing(values, marker.any()), batched[0]
    return largest_sharing(values.max(0), marker), False


def loops_pay() -> bool:
    """Whether a loop over a batch is about as fast as `vmap`, as it is on one CPU."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def apart(function: Callable[[Any], Tree], arrays: Any, marker: Bool[Array, ""]) -> Tree:
    """`function(arrays)`, which any `vmap` in which `marker` is batched turns into a loop. It has no reverse mode."""

    @jax.custom_batching.custom_vmap
    def run(arrays: Any, marker: Array) -> Tree:
        return function(arrays)

    @run.def_vmap
    def in_batch(size: int, batched: list[Any], arrays: Any, marker: Array) -> tuple[Tree, Any]:
        def member(k: Array) -> Tree:
            return run(jax.tree.map(lambda x, own: x[k] if own else x, arrays, batched[0]), marker[k])

        axes = jax.tree.map(lambda own: 0 if own else None, batched[0])
        together = jax.vmap(function, (axes,), axis_size=size)
        results = jax.lax.map(member, jnp.arange(size)) if batched[1] else apart(together, arrays, marker)
        return results, jax.tree.map(lambda _: True, results)

    return run(arrays, marker) if loops_pay() else function(arrays)


def batch_marker(tree: Any) -> Bool[Array, ""]:
    """A flag whose value means nothing, and which every `vmap` over a number of `tree` batches."""
    return jnp.isnan(sum((jnp.sum(leaf) for leaf in jax.tree.leaves(frozen(tree)) if eqx.is_array(leaf)), 0.0))


def manual_axes(leaf: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which `leaf` differs from device to device."""
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.core.Tracer) else frozenset()


@contextlib.contextmanager
def varying_as(tree: Any) -> Iterator[None]:
    """`shard_map` wants a loop's carry typed as varying from the start. Inside this, it is, wherever `tree` varies."""
    token = _VARYING.set(_VARYING.get().union(*map(manual_axes, jax.tree.leaves(tree))))
    try:
        yield
    finally:
        _VARYING.reset(token)


def varied(tree: Tree) -> Tree:
    """See `varying_as`."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(_VARYING.get() - manual_axes(leaf)))
        return jax.lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if _VARYING.get() else tree


def jit_is_off() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def scan(
    function: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, items: Any, **options: Any
) -> tuple[Tree, Any]:
    """`lax.scan`, which stays a loop under `disable_jit`."""
    body = jax.disable_jit(jit_is_off())(function)
    with jax.disable_jit(False):
        return jax.lax.scan(body, varied(start), items, **options)


def in_turn(function: Callable[[Any], Tree], items: Any) -> Tree:
    """`lax.map`, likewise."""
    return scan(lambda _, one: (None, function(one)), None, items)[1]


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """`vmap` over the first axis, which is not worth its cost if that has one entry."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    return jax.tree.map(lambda result: result[None], function(*jax.tree.map(lambda array: array[0], trees)))


@jax.custom_batching.custom_vmap
def _left_out(needed: Array) -> Array:
    """The members of a batch that do not need some work. With no batch it is a constant, which XLA folds away."""
    return jnp.zeros(needed.shape, bool)


@_left_out.def_vmap
def _left_out_in_batch(_size: int, _batched: list[bool], needed: Array) -> tuple[Array, bool]:
    return ~needed, True


def when(needed: Array | bool, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`lax.cond`, except that under `vmap` the work is still skipped if no member of the batch needs it.

    If one does, all do it, so it must be finite even where it is not needed.
    """
    if isinstance(needed, bool):
        return work() if needed else otherwise

    def chosen() -> Tree:
        left_out = _left_out(needed)
        return varied(jax.tree.map(lambda new, old: jnp.where(left_out, old, new), work(), otherwise))

    return jax.lax.cond(largest(needed), chosen, lambda: varied(otherwise))
