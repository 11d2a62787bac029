"""The `fstjax` command. Nothing here imports JAX until there is something to compute."""

import gc
import os
import sys
import warnings

import typer

from .._jax.caching import cache_before_import
from . import batch, calibrate, price, quotes, risk, vol


def _application() -> typer.Typer:
    application = typer.Typer(
        help="Price options under jump and regime-switching models, and fit those models to quotes.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    commands = (price.price, calibrate.calibrate, calibrate.compare, batch.calibrate_many, quotes.quotes, risk.risk)
    for command in (*commands, vol.vol):
        application.command(no_args_is_help=True)(command)
    return application


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    os.environ["JAX_ENABLE_X64"] = "1"
    gc.set_threshold(200_000)  # at the default, looking for cycles takes a third of the time of tracing
    cache_before_import()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _application()(prog_name="fstjax")
        except (ValueError, OSError, ImportError) as error:
            named = isinstance(error, OSError) and error.filename is not None
            sys.exit(f"Error: {error.filename}: {error.strerror}." if named else f"Error: {error}")  # type: ignore[union-attr]
