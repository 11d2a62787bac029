"""`jit` for the verbs: the shortest wait for a first result, inside or outside any transformation or mesh."""

import functools
import gc
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend

from .fields import is_traced
from .numerics.control import jit_is_off
from .pieces import in_pieces

Result = TypeVar("Result")


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _cpu_options(level: int = 1) -> dict[str, Any]:
    """XLA's older CPU code generator, optimising less, compiles these programs in half the time. They run as fast."""
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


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


def _is_placed(arrays: list[Any]) -> bool:
    """Whether the caller has a say in which devices run the program."""
    chosen = jax.config.values["jax_default_device"] is not None or not jax.sharding.get_abstract_mesh().empty
    return chosen or any(getattr(array, "committed", False) for array in arrays)


@functools.lru_cache(maxsize=512)
def _program(function: Callable[..., Any], structure: Any, kinds: tuple[Any, ...]) -> Callable[..., Any]:
    """For arguments whose leaves are of these `kinds`: an array's type, or any other leaf in a tuple."""

    def flat(*arrays: Any) -> Any:
        given = iter(arrays)
        return function(*structure.unflatten(kind[0] if isinstance(kind, tuple) else next(given) for kind in kinds))

    traced, shapes = jax.make_jaxpr(flat, return_shape=True)(*(kind for kind in kinds if not isinstance(kind, tuple)))
    run, results = in_pieces(traced, _cpu_options(), _cpu_options(0)), jax.tree.structure(shapes)
    return lambda *arrays: jax.tree.unflatten(results, run(*arrays))


jax.extend.backend.register_backend_cache(_program, "fstjax")


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Only an outermost `jit` may set compiler options, so a call under another transformation gets a plain one."""
    plain = eqx.filter_jit(function)

    @functools.cache
    def tuned() -> Callable[..., Result]:
        options: dict[str, Any] = {"compiler_options": _cpu_options()}
        return eqx.filter_jit(function, **options)

    def dispatch(*arguments: Any) -> Result:
        if not _runs_on_cpu() or is_transformed() or jit_is_off():
            return plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        if _is_placed(arrays := [leaf for leaf in leaves if eqx.is_array(leaf)]):
            return tuned()(*arguments)
        kinds: Any = tuple(jax.typeof(leaf) if eqx.is_array(leaf) else (leaf, type(leaf)) for leaf in leaves)
        return _program(function, structure, kinds)(*arrays)

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        collecting = gc.isenabled()
        gc.disable()  # tracing makes many objects and frees few, and looking for cycles takes a fifth of its time
        try:
            return dispatch(*arguments)
        finally:
            if collecting:
                gc.enable()

    return call
