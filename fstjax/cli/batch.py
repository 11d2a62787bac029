"""The `calibrate-many` subcommand. Heavy modules are imported only once there is work to do."""

import sys
import warnings
from typing import Annotated, Any

import typer

from . import flags
from .flags import flag
from .support import MODEL_NAMES, print_json, print_table

_MODELS = ", ".join(MODEL_NAMES)
_PARTLY_DONE = 3  # as an exit status, 1 is a failure and 2 a wrong flag
_SHOWN = ["name", "date", "status", "converged", "quotes_used", "rmse_vol"]


def calibrate_many(
    files: Annotated[list[str], typer.Argument(help="Files of option quotes.", metavar="FILES...")],
    out_dir: Annotated[str, flag("Batch", "The folder for the fits and summary.csv.")],
    each_date: Annotated[str | None, flag("Batch", "Fit each date in this column by itself.", metavar="COLUMN")] = None,
    scheduler: Annotated[str | None, flag("Batch", "A Dask scheduler. Default: fit here.", metavar="ADDRESS")] = None,
    model: Annotated[str | None, flag("Model", f"One of {_MODELS}; for regimes of several, kou+vg.")] = None,
    regimes: Annotated[int | None, flag("Model", "Switch between this many copies of the model.")] = None,
    switch_jumps: Annotated[bool, flag("Model", "Let the price jump at each switch.", "--switch-jumps")] = False,
    fix: Annotated[list[str] | None, flag("Model", "NAME=VALUE, or NAME to keep that of --start.")] = None,
    bound: Annotated[list[str] | None, flag("Model", "NAME=LOWER:UPPER; repeat for more.")] = None,
    start: Annotated[str | None, flag("Model", "A saved fit that every fit starts from, in place of --model.")] = None,
    penalty: Annotated[float, flag("Model", "The pull toward --start, in the loss's units: 0.005.")] = 0.0,
    loss: flags.LossKind = "vol",
    weights: flags.Weights = None,
    robust: flags.Robust = None,
    starts: flags.Starts = None,
    seed: flags.Seed = 0,
    max_steps: flags.MaxSteps = None,
    min_maturity: flags.MinMaturity = None,
    max_maturity: flags.MaxMaturity = None,
    min_moneyness: flags.MinMoneyness = None,
    max_moneyness: flags.MaxMoneyness = None,
    spot: flags.Spot = None,
    rate: flags.Rate = None,
    dividend_yield: flags.DividendYield = None,
    date: flags.Date = None,
    style: flags.Style = None,
    underlying: flags.Underlying = None,
    columns: flags.Columns = None,
    expiry: flags.Expiry = None,
    holds: flags.Holds = None,
    maturity_unit: flags.MaturityUnit = None,
    vol_unit: flags.VolUnit = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    as_json: flags.Json = False,
    moneyness: flags.Moneyness = None,
    delta: flags.Delta = None,
    piecewise: flags.Piecewise = False,
    overlay: flags.Overlay = False,
    split: flags.Split = None,
    cash_dividend: flags.CashDividend = None,
    exchange: flags.Exchange = None,
    expiry_time: flags.ExpiryTime = None,
) -> None:
    """Fit a model to many files or dates, here or on a Dask cluster. A rerun skips what is finished."""
    keywords = flags.with_times(dict(locals()))
    for name in ("files", "out_dir", "model", "start", "fix", "bound", "as_json"):
        del keywords[name]
    keywords |= {"fixed": flags.fixed(fix), "bounds": flags.bounds(bound)}
    keywords |= {"columns": flags.pairs(columns, "--columns", "NAME=MEANING")}
    if (model is None) == (start is None):
        raise ValueError(f"Pass either --model with one of {_MODELS}, or --start with a saved fit.")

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
        raise typer.Exit(1 if failed.all() else _PARTLY_DONE)


def _tell(row: dict[str, Any]) -> None:
    if row["status"] != "skipped":
        print(f"{row['name']}: {row['status']}. {row['message']}".rstrip(), file=sys.stderr)
