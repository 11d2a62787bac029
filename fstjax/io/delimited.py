"""Delimited text as rows of cells."""

import csv
import io
from collections.abc import Iterator
from itertools import dropwhile, islice
from typing import Any

from .errors import TableError

_MOST_LINES = 4  # in one row


def _split(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=strict)


def delimiter_of(text: str) -> str:
    """The character that parts the cells: a comma, a semicolon, a tab, a bar, or failing those a space."""

    def sample(delimiter: str, count: int) -> list[list[str]]:
        return [row for row in islice(_split(text[:100_000], delimiter), count) if any(row)]

    def score(delimiter: str) -> int:
        # Decimal commas can outnumber the delimiter in the data, but never appear in the header.
        widths = sorted(map(len, sample(delimiter, 200))) or [0]
        return (widths[len(widths) * 3 // 4] > 1) * (1000 * (delimiter != ",") + widths[len(widths) * 3 // 4])

    best = max(",;\t|", key=score)
    # Under a header of commas, another delimiter only parts the items of lists inside cells.
    by_comma = list(dropwhile(lambda row: len(row) < 3, sample(",", 20)))
    if len(set(map(len, by_comma))) == 1 and best not in "".join(by_comma[0]):
        return ","
    return best if score(best) else " "


def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its first line. A quotation mark left open raises."""
    reader, line = _split(text, delimiter), 1
    try:
        for row in reader:
            if reader.line_num >= line + _MOST_LINES:
                raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"Line {line} is not valid CSV: {error}. Correct or delete the line.") from None


def rows_despite_damage(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Likewise, but a line that leaves a quotation mark open is one cell, and swallows none of the lines after it."""
    lines, place = list(io.StringIO(text, newline=None)), 0
    while place < len(lines):
        try:
            # With a line after it, an open quotation mark shows as a row of two lines.
            reader = csv.reader([lines[place], "\n"], delimiter=delimiter, skipinitialspace=True)
            row = next(reader)
            if reader.line_num > 1:
                reader = _split("".join(lines[place : place + _MOST_LINES]), delimiter, strict=True)
                row = next(reader)
            taken = reader.line_num
        except csv.Error:
            row, taken = [lines[place]], 1
        yield place + 1, row
        place += taken
