"""`jit` for the verbs: the shortest wait for a first result, inside or outside any transformation or mesh."""

import collections
import contextlib
import ctypes
import dataclasses
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..fields import is_traced
from .control import jit_is_off
from .executables import Settings, compile_and_write, path_of, read_and_run, settings_of
from .promotion import standard_promotion

Result = TypeVar("Result")

MOST_PROGRAMS = 256
"""Held in memory. The one used longest ago makes room for a new one."""

_LEVEL = "xla_backend_optimization_level"
_FEWEST_PROGRAMS = 16  # stay however few memory maps are left, since the user's own programs may hold those
_MOST_MAPS = 45_000  # a program holds hundreds or thousands, and by default Linux ends a process at 65,530


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """XLA's older CPU code generator, optimising less, compiles these programs in half the time. They run as fast.

    An option that the user has set in `XLA_FLAGS` is left as it is.
    """
    wanted = {"xla_cpu_use_fusion_emitters": False, _LEVEL: 1}
    free = {option: value for option, value in wanted.items() if option not in os.environ.get("XLA_FLAGS", "")}
    return {option: value for option, value in free.items() if _is_known(option, value)}


def is_staged() -> bool:
    """Whether the caller is being traced to run later or on several devices, so that no number can be looked at."""
    return is_traced(jax.lax.neg(0)) or bool(jax.sharding.get_abstract_mesh().manual_axes)


def unstaged() -> contextlib.AbstractContextManager[None]:
    """Inside this, work on concrete numbers is done at once, even under `jit`.

    JAX's own context also compiles each constant of any program traced in it, so it is entered only where needed.
    """
    return jax.ensure_compile_time_eval() if is_staged() else contextlib.nullcontext()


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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frame:
    """All of a tree but its arrays, whose places among the leaves hold None."""

    structure: Any
    leaves: tuple[Any, ...]

    def filled(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.leaves])

    def __reduce__(self) -> tuple[Any, ...]:
        """The structure of an Equinox module does not survive pickling, but the module does."""
        return _frame_of, (self.filled([np.zeros(())] * len(self.leaves)),)


def _frame_of(tree: Any) -> _Frame:
    return _split(tree)[0]


def _split(tree: Any) -> tuple[_Frame, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Frame(structure, others), [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]


class _Program:
    """A function, for arguments of one structure and shape. JAX frees all that it compiled for it when this goes."""

    def __init__(self, function: Callable[..., Any], frame: _Frame, optimised: bool) -> None:
        def on_arrays(*arrays: Any) -> tuple[_Frame, list[Any]]:
            return _split(function(*frame.filled(list(arrays))))

        on_arrays.__name__ = on_arrays.__qualname__ = getattr(function, "__name__", "program")
        self._function, self._frame, self._on_arrays = function, frame, on_arrays
        self._plain, self._optimised = jax.jit(on_arrays), optimised
        self._outermost: dict[Settings | None, Callable[..., Any]] = {}

    def __call__(self, arrays: list[Any]) -> tuple[_Frame, list[Any]]:
        """Only an outermost `jit` may set compiler options, so a call under another transformation gets a plain one."""
        # Where an accelerator is present the arguments decide where a program runs, so none is taken to be a CPU's.
        if jax.default_backend() != "cpu" or jit_is_off() or is_traced(arrays) or is_staged():
            return self._plain(*arrays)
        try:
            return self._run_outermost(arrays)
        except ValueError as error:
            if "compiler_options" not in str(error):
                raise
        return self._plain(*arrays)  # under `grad`, with the tracers in a closure of the user's

    def _run_outermost(self, arrays: list[Any]) -> tuple[_Frame, list[Any]]:
        if (settings := settings_of(arrays)) not in self._outermost:
            path = settings and path_of(self._function, (self._frame.filled(arrays), self._optimised), settings)
            if path and (found := read_and_run(path, arrays)):
                self._outermost[settings], result = found
                return result
            options = {
                name: value if self._optimised or name != _LEVEL else 0 for name, value in _cpu_options().items()
            }
            self._outermost[settings] = (
                compile_and_write(path, self._on_arrays, arrays, options)
                if path
                else jax.jit(self._on_arrays, compiler_options=options)
            )
        return self._outermost[settings](*arrays)


_programs: collections.OrderedDict[Any, _Program] = collections.OrderedDict()
_lock = threading.RLock()


def memory_maps() -> int:
    """How many the process holds, or 0 on a system that does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def return_free_memory() -> None:
    """Compiling frees hundreds of megabytes, which the GNU C library keeps for each thread until it is asked."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _program(function: Callable[..., Any], frame: _Frame, arrays: list[Any], optimised: bool) -> _Program:
    types = [(array.shape, array.dtype, getattr(array, "weak_type", False)) for array in arrays]
    key = function, optimised, frame, *map(type, frame.leaves), *types
    with _lock:
        if (program := _programs.pop(key, None)) is None:
            while len(_programs) >= MOST_PROGRAMS or (len(_programs) > _FEWEST_PROGRAMS and memory_maps() > _MOST_MAPS):
                _programs.popitem(last=False)
            program = _Program(function, frame, optimised)
        _programs[key] = program
    return program


def compiled(function: Callable[..., Result], *, optimised: bool = True) -> Callable[..., Result]:
    """`function` under `jit`. Arrays among its arguments and results are traced, and all else is static.

    If it is not `optimised` it compiles in half the time, and runs about four times as long.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        with _without_collection(), standard_promotion():
            frame, arrays = _split(arguments)
            result, arrays = _program(function, frame, arrays, optimised)(arrays)
            return result.filled(arrays)

    return call
