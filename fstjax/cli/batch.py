"""The `calibrate-many` subcommand. Heavy modules are imported only once there is work to do."""

import sys
import warnings
from typing import Annotated, Any

import typer

from . import flags
from .book import PARTLY_DONE
from .flags import flag
from .support import print_json, print_table

_SHOWN = ["name", "date", "status", "converged", "quotes_used", "rmse_vol"]


@flags.sharing(flags.ModelFlags, flags.FitFlags, flags.FilterFlags, flags.QuoteFlags)
def calibrate_many(
    files: Annotated[list[str], typer.Argument(help="Files of option quotes.", metavar="FILES...")],
    out_dir: Annotated[str, flag("Batch", "The folder for the fits and summary.csv.")],
    each_date: Annotated[str | None, flag("Batch", "Fit each date in this column by itself.", metavar="COLUMN")] = None,
    scheduler: Annotated[str | None, flag("Batch", "A Dask scheduler. Default: fit here.", metavar="ADDRESS")] = None,
    start: Annotated[str | None, flag("Model", "A saved fit that every fit starts from, in place of --model.")] = None,
    *,
    as_json: flags.Json = False,
    **shared: Any,
) -> None:
    """Fit a model to many files or dates, here or on a Dask cluster. A rerun skips what is finished."""
    model, reading = shared["model"], flags.chosen(flags.QuoteFlags, shared) | flags.chosen(flags.FilterFlags, shared)
    keywords = flags.with_times(reading) | flags.chosen(flags.FitFlags, shared) | flags.model_keywords(shared)
    keywords["columns"] = flags.pairs(shared["columns"], "--columns", "NAME=MEANING")
    keywords |= {"each_date": each_date, "scheduler": scheduler}
    if (model is None) == (start is None):
        raise ValueError(f"Pass either --model with one of {flags.MODELS}, or --start with a saved fit.")

    from fstjax.calibration import batch
    from fstjax.calibration.fit import Fit

    kinds = [flags.model_class(part) for part in model.split("+")] if model is not None else [Fit.load(str(start))]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Fits that failed")  # each is reported as it ends
        summary = batch.calibrate_many(kinds if kinds[1:] else kinds[0], files, out_dir, finished=_tell, **keywords)

    rows = summary.astype(object).where(summary.notna(), None)
    if as_json:
        print_json({"fits": rows.to_dict("records")})
    else:
        print_table(
            f"Fits in {out_dir}, with their parameters in {batch.SUMMARY}", _SHOWN, rows[_SHOWN].values.tolist()
        )
    if (failed := summary["status"] == "failed").any():
        raise typer.Exit(1 if failed.all() else PARTLY_DONE)


def _tell(row: dict[str, Any]) -> None:
    if row["status"] != "skipped":
        print(f"{row['name']}: {row['status']}. {row['message']}".rstrip(), file=sys.stderr)
