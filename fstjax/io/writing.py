"""Tables of results as CSV or Parquet files."""

import importlib.util
import os
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from .atomic import replacing

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def check_target(path: str | os.PathLike[str]) -> None:
    """Refuse a file that cannot be written before the work, not after it."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".csv", ".parquet"):
        raise ValueError(f"Cannot write {path}: its name must end in .csv or .parquet.")
    if target.suffix.lower() == ".parquet" and importlib.util.find_spec("pyarrow") is None:
        raise ImportError("Writing Parquet needs pyarrow: pip install 'fstjax[files]'.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not a plain file. Choose another name.")
    folder = target.resolve().parent
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        problem = "cannot be written to" if folder.is_dir() else "does not exist"
        raise ValueError(f"Cannot write {path}: its folder {problem}. Choose another.")


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def write_csv(table: pd.DataFrame, file: IO[bytes]) -> None:
    """Write a table as CSV in UTF-8, with no text that a spreadsheet would run as a formula."""
    safe = table.apply(lambda column: column.map(_inert) if column.dtype.kind == "O" else column)
    safe.rename(columns=_inert).to_csv(file, index=False, encoding="utf-8")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """The file is either replaced whole or left as it was. Numbers keep every digit."""
    check_target(path)
    with replacing(path) as file:
        if Path(path).suffix.lower() == ".parquet":
            table.to_parquet(file, index=False)
        else:
            write_csv(table, file)
