"""Work on several threads, and the settings that a thread does not inherit or must not change for the others."""

import contextlib
import contextvars
import functools
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import threadpoolctl

from .compiling import is_staged
from .executables import note_warning

Item = TypeVar("Item")
Result = TypeVar("Result")

_COLLECTORS: contextvars.ContextVar[dict[type[Warning], list[str]] | None] = contextvars.ContextVar(
    "collectors", default=None
)


def _jax_settings() -> tuple[Any, ...]:
    """Every option as this thread sees it, which covers each of JAX's context managers, and the mesh."""
    return dict(jax.config.values), jax.sharding.get_abstract_mesh(), is_staged()


@contextlib.contextmanager
def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[list[Callable[[], Result]]]:
    """For each item, a function that waits for `work(item)`, and returns or raises as that did.

    A thread inherits none of JAX's contexts, such as `jax.default_device` or `jax.disable_jit`. So if the caller has
    entered any, the work is done in the caller's own thread, as each result is asked for.
    """
    pool = ThreadPoolExecutor(threads)
    try:
        if pool.submit(_jax_settings).result() == _jax_settings():
            yield [pool.submit(contextvars.copy_context().run, work, item).result for item in items]
        else:
            yield [functools.partial(work, item) for item in items]
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def collected(category: type[Warning]) -> Iterator[list[str]]:
    """The messages that `warn` is given in this category, in place of the warnings.

    `warnings.catch_warnings` changes the whole process. This holds for the caller, and its `side_by_side` work, alone.
    """
    messages: list[str] = []
    token = _COLLECTORS.set((_COLLECTORS.get() or {}) | {category: messages})
    try:
        yield messages
    finally:
        _COLLECTORS.reset(token)


def warn(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    """`warnings.warn`, unless the category is being `collected`."""
    note_warning(message)
    if (messages := (_COLLECTORS.get() or {}).get(category)) is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        messages.append(message)


class _OneBlasThread(contextlib.ContextDecorator):
    """BLAS's threads spin while they wait for one another, which on shared cores makes small products 40 times slower.

    The limit is the whole process's, so it lasts from the first caller's entry to the last one's exit.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()

    @functools.cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which is found only once it is loaded

        return threadpoolctl.ThreadpoolController()


one_blas_thread = _OneBlasThread()
