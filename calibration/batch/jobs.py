"""The fits of a batch: each is a file's content and a name to save it under, so that it can run on any machine."""

import collections
import csv
import datetime
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from fstjax.io import dates, files
from fstjax.io.errors import flag, listed, shown

MAX_FILES = 100_000


class Job(NamedTuple):
    name: str
    path: str
    content: bytes = b""
    lines: tuple[int, ...] = ()
    """Where `content` is one date's part of the file: the file's line for each of its own."""
    problem: str = ""
    """Why there is no content."""


def named(sources: Iterable[str | os.PathLike[str]]) -> dict[str, str]:
    """Each file by its stem. Where stems clash, the folders that tell them apart come first."""
    paths = {os.path.abspath(os.path.expanduser(source)): os.fspath(source) for source in sources}
    if not 0 < len(paths) <= MAX_FILES:
        raise ValueError(f"A batch needs from 1 to {MAX_FILES:,} files, got {len(paths):,}.")
    by_stem = collections.defaultdict(list)
    for path in paths:
        by_stem[Path(path).stem.casefold()].append(path)
    names = {path: Path(path).stem for path in paths}
    for group in (group for group in by_stem.values() if len(group) > 1):
        root = os.path.commonpath([os.path.dirname(path) for path in group])
        names |= {path: "_".join(Path(path).relative_to(root).with_suffix("").parts) for path in group}
    counts = collections.Counter(name.casefold() for name in names.values())
    if clash := [paths[path] for path, name in names.items() if counts[name.casefold()] > 1]:
        raise ValueError(f"The fits of {listed(clash)} would be saved under one name. Rename a file, or leave one out.")
    return {name: paths[path] for path, name in names.items()}


def jobs(name: str, path: str, each_date: str | None, sheet: str | None, order: str | None) -> Iterator[Job]:
    """One job for the file, or one for each date in its column `each_date`."""
    try:
        if each_date is None:
            yield Job(name, path, _content(path))
        else:
            yield from _by_date(name, path, each_date, sheet, order)
    except ValueError as error:
        yield Job(name, path, problem=str(error))


def _content(path: str) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(files.MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot open {path!r}: {error.strerror}. Check the path.") from None
    if len(content) > files.MAX_BYTES:
        raise ValueError(f"The file is over the limit of {files.MAX_BYTES:,} bytes. Split it by date.")
    return content


def _by_date(name: str, path: str, column: str, sheet: str | None, order: str | None) -> Iterator[Job]:
    """The file is read once, and a date's job holds that date alone. So adding a day leaves the others finished."""
    table = files.load(path, sheet)
    wanted = column.strip().casefold()
    top = next((k for k, row in enumerate(table.rows[:100]) if wanted in map(str.casefold, row)), None)
    if top is None:
        raise ValueError(f"The file has no column {shown(column)}. Give {flag('each_date')} the quote dates' column.")
    place = [cell.casefold() for cell in table.rows[top]].index(wanted)
    by_cell = collections.defaultdict(list)
    for k, row in enumerate(table.rows[top + 1 :], top + 1):
        if row != table.rows[top]:  # files that were joined repeat their header
            by_cell[row[place] if place < len(row) else ""].append(k)

    fits = [order] if order else dates.orders(list(by_cell))
    if len(fits) > 1:
        raise ValueError(
            f"The dates in {shown(column)} may have the day or the month first. Pass {flag('date_order')}."
        )
    by_day: dict[datetime.date, list[int]] = collections.defaultdict(list)
    undated: list[int] = []
    for cell, rows in by_cell.items():
        if (moment := dates.moment(dates.without_time(cell), "UTC", fits[0])) is None:
            undated += rows
        else:
            by_day[moment.date()] += rows

    for day, rows in sorted(by_day.items()):
        kept = [*range(top + 1), *sorted(rows)]
        text = io.StringIO()
        csv.writer(text, delimiter=table.delimiter.strip(" ") or ",").writerows(table.rows[k] for k in kept)
        yield Job(f"{name}.{day}", path, text.getvalue().encode(), tuple(table.lines[k] for k in kept))
    if undated:
        raise ValueError(
            f"Rows with no date in {shown(column)} were left out: {len(undated):,}, "
            f"from line {table.lines[min(undated)]}. Write their dates as 2024-03-15, or delete them."
        )
    if not by_day:
        raise ValueError("The file has a header but no quotes. Leave it out.")
