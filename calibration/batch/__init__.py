"""`calibrate_many`: fits that are saved as they finish, so that a run can be stopped and continued."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from fstjax.io import documents
from fstjax.io.atomic import write_atomically
from fstjax.io.writing import check_target, write_table

from .. import archive
from ..fit import CalibrationWarning
from . import cluster, jobs
from .jobs import Job
from .work import Recipe, fit_one

SUMMARY = "summary.csv"

_SUFFIX = ".fit.json"
_FIGURES = ("converged", "quotes_used", "rmse_vol", "rmse_price")
_COLUMNS = ("name", "file", "date", "status", *_FIGURES)


def calibrate_many(
    model: Any,
    files: Iterable[str | os.PathLike[str]],
    out_dir: str | os.PathLike[str],
    *,
    each_date: str | None = None,
    scheduler: str | None = None,
    finished: Callable[[dict[str, Any]], None] | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit a model to each of many files. One that fails does not stop the rest.

    Each fit is saved as `out_dir/NAME.fit.json`, which `Fit.load` reads. One that is already there, from the same
    quotes and settings, is skipped.

    Args:
        model: As for `calibrate`.
        files: Paths of what `read_quotes` reads.
        out_dir: The folder for the fits and `summary.csv`. It is made if need be.
        each_date: The name of a column of quote dates. Each date is then a fit of its own, `NAME.DATE.fit.json`.
        scheduler: The address of a Dask scheduler. The default is to fit in this process.
        finished: Called with each row of the summary, once its fit is saved.
        **keywords: Those of `read_quotes`, `Surface.select` and `calibrate`, except `optimizer` and `progress`.

    Returns:
        The summary: each fit's `status` ("fitted", "skipped" or "failed"), quality, parameters, path and `message`.

    Warns:
        CalibrationWarning: Some fits failed, or did not converge.
    """
    if isinstance(files, str | os.PathLike):
        raise TypeError('files must be a list of paths, such as sorted(Path("chains").glob("*.csv")).')
    sheet, order = keywords.get("sheet"), keywords.get("date_order")
    if each_date is not None:
        if keywords.get("date") is not None:
            raise ValueError("date= (--date) would give every fit the same date. Leave it or each_date= out.")
        keywords |= {"sheet": None, "columns": {each_date: "date", **(keywords.get("columns") or {})}}
    recipe, names = Recipe.of(model, keywords), jobs.named(files)
    folder = _prepare(out_dir, list(names.values()))
    rows: dict[str, dict[str, Any]] = {}

    def record(job: Job, status: str, fit: dict[str, Any] | None, problem: str = "") -> None:
        rows[job.name] = _row(job, status, fit, problem, folder / (job.name + _SUFFIX))
        if finished is not None:
            finished(rows[job.name])

    def unfinished() -> Iterator[Job]:
        for name, path in names.items():
            for job in jobs.jobs(name, path, each_date, sheet, order):
                rows[job.name] = {}  # keeps the summary in the order of the files
                if job.problem:
                    record(job, "failed", None, job.problem)
                elif saved := _saved(folder / (job.name + _SUFFIX), recipe.fingerprint(job)):
                    record(job, "skipped", saved)
                else:
                    yield job

    here = ((job, fit_one(job, recipe)) for job in unfinished())
    with contextlib.closing(here if scheduler is None else cluster.run(unfinished(), recipe, scheduler)) as done:
        for job, (fit, problem) in done:
            if fit is not None:
                text = archive.as_text(fit | {"fingerprint": recipe.fingerprint(job)})
                write_atomically(folder / (job.name + _SUFFIX), text)
            record(job, "failed" if fit is None else "fitted", fit, problem)

    summary = pd.DataFrame(list(rows.values()))
    summary = summary[[*summary.columns.drop(["fit", "message"]), "fit", "message"]]
    summary = summary.astype({"converged": "boolean", "quotes_used": "Int64", "rmse_vol": float, "rmse_price": float})
    write_table(summary, folder / SUMMARY)
    if len(bad := summary[~summary["converged"].fillna(False)]):
        first = f"{bad['name'].iloc[0]}: {bad['message'].iloc[0]}"
        message = f"Fits that failed or did not converge: {len(bad):,} of {len(summary):,}. {first}"
        warnings.warn(message, CalibrationWarning, stacklevel=2)
    return summary


def _prepare(out_dir: str | os.PathLike[str], sources: list[str]) -> Path:
    folder = Path(out_dir).expanduser()
    for source in (Path(source).expanduser().resolve() for source in sources):
        if source.parent == folder.resolve() and (source.name == SUMMARY or source.name.endswith(_SUFFIX)):
            raise ValueError(f"{source} is both an input and an output. Choose another folder for the fits.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot make the folder {out_dir}: {error.strerror}. Choose another for the fits.") from error
    check_target(folder / SUMMARY)
    return folder


def _saved(path: Path, fingerprint: str) -> dict[str, Any] | None:
    """The finished fit, unless it is absent, damaged, or of other quotes or settings."""
    try:
        fit = documents.parse(path.read_bytes())
    except (OSError, ValueError):
        return None
    whole = isinstance(fit, dict) and fit.keys() >= {"model", "market", "source", "parameters", "warnings", *_FIGURES}
    return fit if whole and fit.get("fingerprint") == fingerprint else None


def _row(job: Job, status: str, fit: dict[str, Any] | None, problem: str, path: Path) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(_COLUMNS) | {"name": job.name, "file": job.path, "status": status}
    if fit is None:
        stale = f" {path.name} is from an earlier run." if os.path.exists(path) else ""
        return row | {"fit": None, "message": problem + stale}
    row |= {"date": fit["source"]["date"], **{name: fit[name] for name in _FIGURES}}
    if fit["model"]["type"] not in ("Piecewise", "Sum"):  # which have hundreds
        row |= {name: parameter["value"] for name, parameter in fit["parameters"].items()}
    return row | {"fit": str(path), "message": " ".join(fit["warnings"])}
