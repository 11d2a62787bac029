"""The `fstjax` command. Nothing here imports JAX until there is something to compute."""

import gc
import importlib
import os
import sys
import warnings

import typer

from ..caching import cache_before_import
from .price import price

_CALIBRATION_COMMANDS = "fstjax.calibration.command"
_BATCH_COMMANDS = "fstjax.calibration.batch_command"
_QUOTES_COMMAND = "fstjax.calibration.quotes_command"
_RISK_COMMAND = "fstjax.calibration.risk.command"


def _application() -> typer.Typer:
    application = typer.Typer(
        help="Price options under jump and regime-switching models, and fit those models to quotes.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    application.command(no_args_is_help=True)(price)
    calibration = importlib.import_module(_CALIBRATION_COMMANDS)
    application.command(no_args_is_help=True)(calibration.calibrate)
    application.command(no_args_is_help=True)(calibration.compare)
    application.command(no_args_is_help=True)(importlib.import_module(_BATCH_COMMANDS).calibrate_many)
    application.command(no_args_is_help=True)(importlib.import_module(_QUOTES_COMMAND).quotes)
    application.command(no_args_is_help=True)(importlib.import_module(_RISK_COMMAND).risk)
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
