"""`jit` for the verbs: the shortest wait for a first result, inside or outside any transformation or mesh."""

import functools
import gc
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend

from .fields import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
    return {"compiler_options": {option: value for option, value in wanted.items() if _is_known(option, value)}}


def _runs_on_cpu() -> bool:
    """Where an accelerator is present, the arguments decide where a program runs, so none is taken to."""
    return jax.default_backend() == "cpu"


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or the like, even if only a closure holds its tracers."""
    with jax.core.eval_context():
        outside = jax.extend.core.get_opaque_trace_state()
    return jax.extend.core.get_opaque_trace_state() != outside


def is_staged() -> bool:
    """Whether the caller is being traced to run later or on several devices, so that no number can be looked at."""
    return is_transformed() and (is_traced(jax.lax.neg(0)) or bool(jax.sharding.get_abstract_mesh().manual_axes))


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Only an outermost `jit` may set compiler options, so a call under another transformation gets a plain one."""
    plain = eqx.filter_jit(function)
    tuned = functools.cache(lambda: eqx.filter_jit(function, **_cpu_options()))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        collecting = gc.isenabled()
        gc.disable()  # tracing makes many objects and frees few, and looking for cycles takes a fifth of its time
        try:
            return (tuned() if _runs_on_cpu() and not is_transformed() else plain)(*args, **kwargs)
        finally:
            if collecting:
                gc.enable()

    return call
