"""Compiled programs, kept on disk between runs. Nothing here imports JAX until it must."""

import atexit
import contextlib
import functools
import importlib
import os
import re
import zlib
from pathlib import Path
from types import ModuleType

SUBFOLDER = "fstjax-programs"
"""Inside the folder that the user names. Nothing outside it is ever changed or removed."""

MAX_BYTES = 2**30

_ADDRESS = "JAX_COMPILATION_CACHE_DIR"
_LEAST_SECONDS = "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|program)")  # a name and a SHA-256 key, in JAX's entries and in ours
_STAMP = ".checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def cache_programs(folder: str | os.PathLike[str] | None = None, *, max_bytes: int = MAX_BYTES) -> str:
    """Keep compiled programs on disk, so that a later run need not trace or compile them. Returns the folder.

    This turns on JAX's own cache, so your other JAX programs are kept too.

    Args:
        folder: The programs go in `fstjax-programs` inside it, which only its owner can open. The default is
            `$JAX_COMPILATION_CACHE_DIR`, or else `fstjax` under `$XDG_CACHE_HOME` or `~/.cache`. An address such as
            `gs://bucket/cache` is passed to JAX as it is, and has no limit.
        max_bytes: Now, and when the process ends, the programs used longest ago are removed until the rest fit in this.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if isinstance(max_bytes, bool) or not isinstance(max_bytes, int | float) or not max_bytes > 0:
        raise ValueError(f"max_bytes must be a number of bytes above 0, such as 2**30, got {max_bytes!r}.")
    address = _prepared(folder, max_bytes)
    jax.config.update("jax_compilation_cache_dir", address)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(os.environ.get(_LEAST_SECONDS, 0)))
    compilation_cache.reset_cache()  # JAX reads its settings only once
    return address if "://" in address else str(Path(address).parent)


def cache_before_import() -> None:
    """As `cache_programs`, for a process that has not imported JAX. If the folder cannot be written, there is none."""
    with contextlib.suppress(OSError, RuntimeError):
        os.environ[_ADDRESS] = _prepared(None, MAX_BYTES)
        os.environ.setdefault(_LEAST_SECONDS, "0")


@functools.cache
def own_folder(address: str | None) -> Path | None:
    """The folder of JAX's cache, if it is the private one that `cache_programs` makes."""
    if address and "://" not in address and Path(address).name == SUBFOLDER:
        with contextlib.suppress(OSError):
            _make_private(Path(address))
            return Path(address)
    return None


def _prepared(folder: str | os.PathLike[str] | None, max_bytes: int) -> str:
    """The address to give JAX."""
    address = os.fspath(folder or os.environ.get(_ADDRESS) or _default())
    if "://" in address:
        return address
    path = Path(address).expanduser().absolute()
    own = path if path.name == SUBFOLDER else path / SUBFOLDER  # the command's children inherit the subfolder
    _make_private(own)
    _remove_damaged(own)
    _trim(own, max_bytes)
    atexit.unregister(_trim)
    atexit.register(_trim, own, max_bytes)
    return str(own)


def _default() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fstjax"


def _make_private(own: Path) -> None:
    """The folder holds code that will run, so one that anybody else could have written to is refused."""
    own.parent.mkdir(0o700, parents=True, exist_ok=True)
    with contextlib.suppress(PermissionError):
        own.mkdir(0o700, exist_ok=True)
    if not os.access(own, os.W_OK):
        raise PermissionError(f"Compiled programs cannot be kept in {own}, which is read-only. Name another folder.")
    if hasattr(os, "geteuid") and (own.stat().st_uid != os.geteuid() or own.stat().st_mode & 0o022):
        raise PermissionError(
            f"Compiled programs are not kept in {own}, since another user can write to it. "
            "Delete it, or name another folder."
        )


def _entries(own: Path) -> dict[Path, os.stat_result]:
    found = {}
    for entry in own.glob("*-*"):
        with contextlib.suppress(OSError):  # another process may have removed it
            if _ENTRY.fullmatch(entry.name):
                found[entry] = entry.stat()
    return found


def _trim(own: Path, max_bytes: int) -> None:
    """Keep the entries that were last read or written, as far as the file system records that."""
    total, entries = 0, _entries(own)
    for entry in sorted(entries, key=lambda entry: -max(entries[entry].st_atime, entries[entry].st_mtime)):
        if (total := total + entries[entry].st_size) > max_bytes:
            with contextlib.suppress(OSError):
                entry.unlink()


def _remove_damaged(own: Path) -> None:
    """JAX never overwrites an entry, even one that it cannot read. Each is checked once after it changes."""
    stamp = own / _STAMP
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    for entry, status in _entries(own).items():
        with contextlib.suppress(OSError):
            if entry.name.endswith("-cache") and status.st_ctime_ns >= checked and not _is_whole(entry.read_bytes()):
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
