"""`jit` for the verbs: the shortest wait for a first result, inside or outside any transformation or mesh."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

from .fields import is_traced
from .numerics.control import jit_is_off

Result = TypeVar("Result")


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """XLA's older CPU code generator, optimising less, compiles these programs in half the time. They run as fast."""
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


def is_staged() -> bool:
    """Whether the caller is being traced to run later or on several devices, so that no number can be looked at."""
    return is_traced(jax.lax.neg(0)) or bool(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and frees few, and looking for cycles takes a fifth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Only an outermost `jit` may set compiler options, so a call under another transformation gets a plain one."""
    plain = eqx.filter_jit(function)

    @functools.cache
    def tuned() -> Callable[..., Result]:
        options: dict[str, Any] = {"compiler_options": _cpu_options()}
        return eqx.filter_jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        with _without_collection():
            # Where an accelerator is present the arguments decide where a program runs, so none is taken to be a CPU's.
            if jax.default_backend() != "cpu" or jit_is_off() or is_traced(arguments) or is_staged():
                return plain(*arguments)
            try:
                return tuned()(*arguments)
            except ValueError as error:
                if "compiler_options" not in str(error):
                    raise
            return plain(*arguments)  # under `grad`, with the tracers in a closure of the user's

    return call
