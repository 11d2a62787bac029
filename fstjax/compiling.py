"""`jit` for the verbs, with the shortest wait for a first result."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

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
def _options() -> dict[str, Any]:
    """XLA's older CPU code generator, optimising less, compiles these programs in half the time. They run as fast."""
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {"compiler_options": {option: value for option, value in wanted.items() if _is_known(option, value)}}


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Only an outermost `jit` may set compiler options, so a call under another transformation gets a plain one."""
    nested = eqx.filter_jit(function)
    outermost = functools.cache(lambda: eqx.filter_jit(function, **_options()))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        under_jit = is_traced(jax.lax.neg(0))
        return (nested if under_jit or is_traced(args) else outermost())(*args, **kwargs)

    return call
