"""Compiled programs, kept on disk between runs. Nothing here imports JAX until it must."""

import contextlib
import importlib
import os
import zlib
from pathlib import Path
from types import ModuleType

_ADDRESS = "JAX_COMPILATION_CACHE_DIR"
_LEAST_SECONDS = "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_STAMP = ".fstjax-checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def cache_programs(folder: str | os.PathLike[str] | None = None) -> str:
    """Keep compiled programs on disk, so that a later run need not compile them again. Returns where.

    The default is `$JAX_COMPILATION_CACHE_DIR`, or else `fstjax` under `$XDG_CACHE_HOME` or `~/.cache`. An address
    such as `gs://bucket/cache` is passed to JAX as it is. This is JAX's own cache, so it holds your other programs too.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    address = prepared(folder)
    jax.config.update("jax_compilation_cache_dir", address)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(os.environ.get(_LEAST_SECONDS, 0)))
    compilation_cache.reset_cache()  # JAX reads its settings only once
    return address


def cache_before_import() -> None:
    """As `cache_programs`, for a process that has not imported JAX. If the folder cannot be written, there is none."""
    with contextlib.suppress(OSError, RuntimeError):
        os.environ[_ADDRESS] = prepared(None)
        os.environ.setdefault(_LEAST_SECONDS, "0")


def prepared(folder: str | os.PathLike[str] | None) -> str:
    address = os.fspath(folder or os.environ.get(_ADDRESS) or _default())
    if "://" in address:
        return address
    path = Path(address).expanduser()
    path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"Compiled programs cannot be kept in {path}, which is read-only. Name another folder.")
    _remove_damaged(path)
    return str(path)


def _default() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fstjax"


def _remove_damaged(folder: Path) -> None:
    """JAX never overwrites an entry, even one that it cannot read. Each is checked once after it changes."""
    stamp = folder / _STAMP
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may have removed it
            if entry.stat().st_ctime_ns >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink()


def _is_whole(data: bytes) -> bool:
    """JAX compresses with Zstandard where that is installed, and otherwise with zlib."""
    if not data.startswith(_ZSTANDARD):
        return _opens(zlib, zlib.error, data)
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            library = importlib.import_module(name)
            return _opens(library, library.ZstdError, data)
    return False


def _opens(library: ModuleType, error: type[Exception], data: bytes) -> bool:
    try:
        library.decompress(data)
    except error:
        return False
    return True
