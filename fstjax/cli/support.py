"""What the subcommands share. Results go to standard output, and everything else to standard error."""

import contextlib
import json
import math
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

MODEL_NAMES = {
    "black-scholes": "BlackScholes",
    "merton": "Merton",
    "kou": "Kou",
    "vg": "VarianceGamma",
    "nig": "NIG",
    "cgmy": "CGMY",
    "heston": "Heston",
    "bates": "Bates",
    "mixture": "JumpMixture",
}


_SECONDS_BETWEEN_LINES = 15


class _Lines:
    def __init__(self, description: str) -> None:
        self._description, self._began, self._said = description, time.monotonic(), 0.0

    def __call__(self, done: int, total: int) -> None:
        if (seconds := time.monotonic() - self._began) - self._said >= _SECONDS_BETWEEN_LINES:
            self._said = seconds
            print(f"{self._description}: {done:,} of {total:,}, after {seconds:.0f} s.", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(description: str, lines: bool = False) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal. Elsewhere nothing, or `lines` now and then. Yields `advance(done, total)`."""
    console = Console(stderr=True)
    if lines and not console.is_terminal:
        yield _Lines(description)
        return
    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers show six digits and None a dash. No cell is ever cut to fit the terminal."""
    cells = [["-" if c is None else f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, name in enumerate(columns):
        words = all(row[k][:1].isalpha() for row in cells)
        table.add_column(Text(name), justify="left" if words else "right", no_wrap=True)
    for row in cells:
        table.add_row(*map(Text, row))
    console = Console(width=10_000, highlight=False)
    console.print(Text(title, style="bold"), table, "", sep="\n")


def finite(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: finite(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def print_json(item: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    print(json.dumps(finite(item), indent=2))


def write_each(*outputs: tuple[str | None, Callable[[str], object]]) -> None:
    """Write to each path that is given. One that fails does not cost the others."""
    failures: list[Exception] = []
    written = []
    for path, write in outputs:
        if path is not None:
            try:
                write(path)
                written.append(path)
            except Exception as error:
                failures.append(error)
    if failures:
        if unexpected := [each for each in failures if not isinstance(each, OSError | ValueError | ImportError)]:
            raise unexpected[0]
        raise OSError(" ".join(map(str, failures)) + (f" Written: {', '.join(written)}." if written else ""))


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} needs a number, got {text!r}.") from None


def dividend_pairs(texts: list[str] | None, flag: str, size: str) -> list[tuple[str, float]]:
    """TIME:SIZE items, each with its time still as text."""
    items = [item.rpartition(":") for text in texts or () for item in text.split(",")]
    if not all(time.strip() for time, _, _ in items):
        raise ValueError(f"{flag} needs TIME:{size.upper()}, with years, a tenor or a date as the time, got {texts}.")
    return [(time.strip(), number(value, flag)) for time, _, value in items]


def years_in(text: str) -> float | None:
    """The number, unless it is a date such as 20250321 or no number at all."""
    try:
        return None if re.fullmatch(r"(19|20)\d{6}", text.strip()) else float(text)
    except ValueError:
        return None


def pairs(texts: list[str] | None, name: str, form: str) -> dict[str, str]:
    """KEY=VALUE items. A comma ends an item only after its value, so a key may hold one."""
    found: dict[str, str] = {}
    for text in texts or ():
        if not re.fullmatch(r"([^=]+=[^=,]+(,|$))+", text):
            raise ValueError(f"{name} needs {form}, got {text!r}.")
        found |= {key.strip(): value.strip() for key, value in re.findall(r"([^=]+)=([^=,]+),?", text)}
    return found
