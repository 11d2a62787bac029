"""One fit of a batch. The same function runs in this process and on a cluster's workers."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import json
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax._jax.threads import collected

from ..calibrator import calibrate
from ..fit import CalibrationWarning, Fit
from ..quotes import Surface, read_quotes
from .jobs import Job


class JobResult(NamedTuple):
    fit: dict[str, Any] | None
    """What `Fit.to_dict` gives."""
    problem: str = ""


@functools.cache
def _version() -> str:
    return importlib.metadata.version("fstjax")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What is done to every file: the keywords of `read_quotes`, of `Surface.select` and of `calibrate`."""

    model: Any
    reading: dict[str, Any]
    selecting: dict[str, Any]
    fitting: dict[str, Any]
    version: str

    @classmethod
    def of(cls, model: Any, keywords: dict[str, Any]) -> "Recipe":
        """A keyword at its default is dropped, so that the command and Python resume each other's runs."""
        parts, known = [], set()
        if isinstance(dividends := keywords.get("dividends"), Mapping | Iterator):  # every file reads them
            keywords = keywords | {
                "dividends": list(dividends.items() if isinstance(dividends, Mapping) else dividends)
            }
        for function in (read_quotes, Surface.select, calibrate):
            defaults = {p.name: p.default for p in inspect.signature(function).parameters.values()}
            names = {name for name, default in defaults.items() if default is not inspect.Parameter.empty}
            known |= names - {"optimizer", "progress"}
            given = {name: value for name, value in keywords.items() if name in names}
            parts.append({name: value for name, value in given.items() if not _is_default(value, defaults[name])})
        if unknown := sorted(keywords.keys() - known):
            raise TypeError(f"A batch does not take {unknown[0]}=. It takes {', '.join(sorted(known))}.")
        parts[2].pop("dividends", None)  # the surface has them
        if isinstance(model, Fit) and "split" in model.settings:
            parts[2].setdefault("split", model.settings["split"])
        return cls(model.model if isinstance(model, Fit) else model, parts[0], parts[1], parts[2], _version())

    def fingerprint(self, job: Job) -> str:
        """Changes with anything that could change the fit. The file's name can: it may give the expiry."""
        described = json.dumps([vars(self), Path(job.path).name], sort_keys=True, default=_plain)
        return hashlib.sha256(described.encode() + job.content).hexdigest()


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return not value
    return value is None or (isinstance(value, str | int | float) and value == default)


def _plain(item: Any) -> Any:
    if isinstance(item, type):
        return item.__qualname__
    if isinstance(item, pd.Series | pd.DataFrame):
        return item.to_csv()
    if isinstance(item, np.datetime64):
        return str(item)
    if isinstance(item, set | frozenset):
        return sorted(item)
    return item.isoformat() if hasattr(item, "isoformat") else fst.to_dict(item)


def fit_one(job: Job, recipe: Recipe) -> JobResult:
    """Whatever goes wrong is this job's outcome, and not the end of the batch."""
    if recipe.version != _version():
        return JobResult(None, f"A worker has fstjax {_version()}, not {recipe.version}. Install the same everywhere.")
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, Path(job.path).name)
            copy.write_bytes(job.content)
            surface = read_quotes(copy, **recipe.reading)
        surface = surface.select(**recipe.selecting) if recipe.selecting else surface
        with collected(CalibrationWarning):  # they are saved with the fit
            fit = calibrate(recipe.model, surface, **recipe.fitting)
        return JobResult(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))
    except Exception as error:
        message = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        return JobResult(None, _in_file_lines(message, job.lines))


def _in_file_lines(message: str, lines: tuple[int, ...]) -> str:
    places = {str(own): str(line) for own, line in enumerate(lines, 1)}
    return re.sub(r"(?<=\b[Ll]ine )\d+", lambda found: places.get(found[0], found[0]), message)
