"""The rules of promotion that this library is written for."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Types and ranks promote as in NumPy, however strict the caller has made them. This is a decorator too.

    A derivative rule needs it for itself, since JAX may trace the rule after the call that used it has returned.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
