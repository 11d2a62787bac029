"""Executables on disk, found by a call's signature, so that a later process neither traces nor compiles the call."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import importlib.util
import os
import pickle
import platform
import sys
import tempfile
import types
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable

from .. import _IMPORTED_AT
from .caching import own_folder

Settings = tuple[Path, tuple[tuple[str, Any], ...]]
"""The folder, and JAX's options as this thread sees them."""

_CPU_FACTS = ("vendor_id", "model name", "flags", "CPU implementer", "CPU part", "Features")
_WARNINGS: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("warnings", default=None)


class _UnknownError(Exception):
    """Something that a program may depend on cannot be described exactly."""


def settings_of(arrays: list[Any]) -> Settings | None:
    """None unless `cache_programs` is on, and the call is an ordinary one on the default device."""
    if (folder := own_folder(jax.config.jax_compilation_cache_dir)) is None:  # type: ignore[attr-defined]
        return None
    options = jax.config.values
    special = options["jax_default_device"] or options["jax_debug_nans"] or options["jax_debug_infs"]
    placed = any(getattr(array, "committed", False) for array in arrays) or not jax.sharding.get_abstract_mesh().empty
    return None if special or placed or not options["jax_enable_compilation_cache"] else (folder, (*options.items(),))


def path_of(function: Callable[..., Any], arguments: Any, settings: Settings) -> Path | None:
    """Where this call's executable belongs. None if the call holds code of the user's, which no key could cover."""
    folder, options = settings
    arrays: list[Any] = []
    try:
        parts = [*_described((function, arguments), arrays), _source(), *_machine(), repr(sorted(options))]
    except (_UnknownError, OSError):
        return None
    if len(arrays) != sum(map(eqx.is_array, jax.tree.leaves(arguments))):  # a static array counts by its numbers too
        return None
    return folder / f"{function.__name__}-{hashlib.sha256(repr(parts).encode()).hexdigest()}-program"


def read_and_run(path: Path, arrays: list[Any]) -> tuple[jax.stages.Compiled, Any] | None:
    """The executable at `path` and its result, or None. One that does not load, or does not run, is removed."""
    try:
        executable = _read(path)
        return executable, jax.block_until_ready(executable(*arrays))
    except Exception:  # damage can raise anything
        with contextlib.suppress(OSError):
            path.unlink()
    return None


def compile_and_write(
    path: Path, function: Callable[..., Any], arrays: list[Any], options: dict[str, Any]
) -> jax.stages.Compiled:
    """The executable of `function` on such arrays, which is also written to `path` if that can be done.

    One that came from JAX's own cache is serialised without its kernels. A name never used before keeps this one from
    being found there, and tells which of JAX's entries is then a useless copy.
    """

    def renamed(*arrays: Any) -> Any:
        return function(*arrays)

    renamed.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    warned: list[str] = []
    token = _WARNINGS.set(warned)
    try:
        executable = jax.jit(renamed, compiler_options=options).lower(*arrays).compile()
    finally:
        _WARNINGS.reset(token)
    with contextlib.suppress(Exception):  # the disk may be full, or JAX unable to serialise it
        for copy in path.parent.glob(f"jit_{renamed.__name__}-*"):
            copy.unlink()
        if not warned:
            _write(path, executable)
    return executable


def note_warning(message: str) -> None:
    """A program that warns as it is traced is not stored, so that every process hears the warning."""
    if (warned := _WARNINGS.get()) is not None:
        warned.append(message)


def _read(path: Path) -> jax.stages.Compiled:
    serialised, arguments, results = pickle.loads(zlib.decompress(path.read_bytes()))
    if b"lapack_" in serialised:  # JAX links LAPACK when it first lowers a call to it, and without that a run crashes
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    with contextlib.suppress(OSError):
        os.utime(path)
    default = jax.local_devices()[:1]
    return serialize_executable.deserialize_and_load(serialised, arguments, results, execution_devices=default)


def _write(path: Path, executable: jax.stages.Compiled) -> None:
    """The draft is named like an entry, so that one left by a killed process is trimmed in time."""
    data = zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), 1)
    handle, draft = tempfile.mkstemp(path.name, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _described(item: Any, arrays: list[Any]) -> Iterator[Any]:
    """All of `item` but the numbers in its arrays, which are added to `arrays`."""
    if item is None or type(item) in (bool, int, float, complex, str):
        yield item
    elif eqx.is_array(item):
        arrays.append(item)
        yield item.shape, str(item.dtype), getattr(item, "weak_type", False)
    elif isinstance(item, type | types.FunctionType):
        source = Path(getattr(sys.modules.get(item.__module__), "__file__", None) or "")
        # The key's digest must cover its code. A closure has contents of its own.
        if not any(map(source.is_relative_to, _roots())) or "<" in item.__qualname__:
            raise _UnknownError
        yield item.__module__, item.__qualname__
    else:
        if dataclasses.is_dataclass(item):
            parts = [getattr(item, field.name) for field in dataclasses.fields(item)]
        elif isinstance(item, tuple | list | dict):
            parts = list(item.items() if isinstance(item, dict) else item)
        else:
            raise _UnknownError
        kind = type(item).__name__ if type(item) in (tuple, list, dict) else type(item)
        yield [each for part in (kind, *parts) for each in _described(part, arrays)]


@functools.cache
def _roots() -> list[Path]:
    specs = [importlib.util.find_spec(name) for name in ("fstjax", "fstjax.calibration")]
    return [Path(root) for spec in specs if spec for root in spec.submodule_search_locations or ()]


def _source() -> str:
    """A digest of this library's code, unless a file has changed since the import and so may not be what runs."""
    files = [(path.relative_to(root), path) for root in _roots() for path in sorted(root.rglob("*.py"))]
    digest = hashlib.sha256()
    for name, path in files:
        digest.update(name.as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    if not files or any(path.stat().st_ctime > _IMPORTED_AT for _, path in files):
        raise _UnknownError
    return digest.hexdigest()


def _machine() -> Iterator[Any]:
    """An executable uses every instruction of the CPU that it was compiled on."""
    yield sys.version, platform.machine(), os.cpu_count(), [repr(device) for device in jax.local_devices()]
    yield [library.__version__ for library in (jax, jaxlib, eqx, np, scipy)]
    yield sorted(entry for entry in os.environ.items() if entry[0].startswith(("XLA_", "EQX_")))
    facts = []
    with contextlib.suppress(OSError):
        facts = [line for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines() if line.startswith(_CPU_FACTS)]
    yield sorted(set(facts)) or (platform.node(), platform.processor())
