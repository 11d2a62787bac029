"""Differentiable option pricing under jump models, by Fourier space time-stepping."""

import importlib
import os
import sys
import time
from typing import TYPE_CHECKING, Any

from . import _moved

_IMPORTED_AT = time.time()
_moved.install()

# Names load on first use, so that the command's help needs no JAX. Float64 must still be on before any array is made.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ.setdefault("JAX_ENABLE_X64", "1")

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name in _moved.MOVED:
            return importlib.import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("._api", __name__)
            globals().update({key: getattr(api, key) for key in ["__all__", *api.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'fstjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
