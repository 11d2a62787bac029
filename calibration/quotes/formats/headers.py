"""Where a table's header is, and which of the rows under it are quotes, banners and notes."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from fstjax.io.dates import any_day
from fstjax.io.files import Sheet
from fstjax.io.numerals import BLANKS, either_number
from fstjax.io.symbols import contract

from ..errors import QuoteError
from .names import Names, key, plain_words, side_of
from .vocabulary import AXES, VALUES

HEADER_WITHIN = 100
_DIGIT = re.compile(r"\d")
_REMARK = re.compile(r"#(?!n/a)|(?:grand |sub)?totals?\b", re.I)


class TableHeader(NamedTuple):
    """The names in `sheet.rows[start:stop]`, as one row."""

    start: int
    stop: int
    names: list[str]


class Section(NamedTuple):
    """A header and its quotes. `body` has the lines as its index, and `banners` the text of the others, by line."""

    header: TableHeader
    body: pd.DataFrame
    banners: dict[int, str]


def _strength(row: list[str], below: list[list[str]], names: Names) -> int:
    """How many meanings a row names, or 0 if it cannot be the header of a table of options."""
    meanings = {names(name).meaning for name in row} - {"", "ignore"}
    if not meanings & VALUES:
        return 0
    # The old Cboe layout has its strikes inside the "Calls" and "Puts" columns.
    placed = meanings & set(AXES) or {"calls", "puts", "bid"} <= set(map(key, row))
    return len(meanings) if placed or any(contract(cell).side for cells in below for cell in cells) else 0


def _stacked(upper: list[str], lower: list[str], names: Names) -> list[str]:
    """Two rows of names as one. A name above holds until the next. Sides are left out: they are seldom aligned."""
    joined, group = [], ""
    for place in range(max(len(upper), len(lower))):
        top, bottom = (row[place] if place < len(row) else "" for row in (upper, lower))
        group = "" if side_of(top) else top or group
        both = f"{group} {bottom}".strip()
        if bottom:
            joined.append(both if names(both).meaning or (top and "underlying" in plain_words(top)) else bottom)
        else:
            joined.append(top and group)
    return joined


def find_header(rows: list[list[str]], names: Names) -> TableHeader | None:
    """The first row that names a table's columns, with the rows beside it if they make it name more."""
    found: list[tuple[int, TableHeader]] = []
    for start, row in enumerate(rows[:HEADER_WITHIN]):
        if found and has_figures(row):
            break
        for stop in range(start + 1, min(start + 3, len(rows)) + 1):
            if stop > start + 1:
                if has_figures(rows[start]) or has_figures(rows[stop - 1]):
                    break
                row = _stacked(row, rows[stop - 1], names)
            if strength := _strength(row, rows[stop : stop + 3], names):
                found.append((strength, TableHeader(start, stop, row)))
    best = max(found, key=lambda item: (item[0], item[1].start - item[1].stop), default=None)
    return best and best[1]


def realigned(sheet: Sheet, header: TableHeader) -> tuple[TableHeader, list[str]]:
    """The header, moved by one cell if the rows show that it lacks its first or has one too many; and a note if so."""
    rows = [row for row in sheet.rows[header.stop : header.stop + HEADER_WITHIN] if sum(map(bool, row)) > 2]
    rows = [row for row in rows if not _REMARK.match(next(filter(None, row)))]
    if len(rows) < 3:
        return header, []
    names, line = header.names, sheet.lines[header.stop - 1]
    named = max(place for place, name in enumerate(names) if name) + 1
    filled = max(place for row in rows for place, cell in enumerate(row) if cell) + 1
    first = [row[0] for row in rows]
    # R writes no name over its column of row numbers.
    numbered = all(map(str.isdigit, first)) and len(set(first)) == len(first) and int(first[0]) <= 1
    if names[0] and filled == named + 1 and (not any(first) or (numbered and len(names) == named)):
        moved, how = ["", *names], "is one cell short, and was moved one to the right"
    elif not names[0] and filled == named - 1 and all(first) and all(len(row) == len(names) - 1 for row in rows):
        moved, how = names[1:], "has an empty first cell that the rows lack, and was moved one to the left"
    elif all(any(row[len(names) :]) for row in rows):
        raise QuoteError(
            f"The header on line {line} has {len(names)} cells, but the rows under it have {filled}. Add the names "
            "that it lacks; or, if numbers have the delimiter inside them, put them in quotation marks."
        )
    else:
        return header, []
    return header._replace(names=moved), [f"The header on line {line} {how}."]


def has_figures(row: list[str]) -> bool:
    """Whether any cell is a number or a date."""
    return any(either_number(cell) is not None or any_day(cell) for cell in row)


def is_banner(row: list[str]) -> bool:
    """A line across the table, such as "Puts" or "19 APR 24 (35)". A spreadsheet may part it into a few cells."""
    if len(set(row)) > 5:
        return False
    cells = {cell for cell in row if cell.lower() not in BLANKS}
    if len(row) - row.count("") == 1:
        return True
    if any(contract(cell).root or (either_number(cell) is not None and not re.match(r"\(", cell)) for cell in cells):
        return False
    days = set(map(any_day, cells)) - {None}
    return len(days) == 1 if days else any(map(side_of, cells))


def sections(sheet: Sheet, header: TableHeader, names: Names) -> Iterator[Section]:
    """The table, in parts wherever a header with other names begins."""
    repeats = sheet.rows[header.start : header.stop]
    data: dict[int, list[str]] = {}
    banners: dict[int, str] = {}
    for place in range(header.stop, len(sheet.rows)):
        line, row = sheet.lines[place], sheet.rows[place]
        if row in repeats or _REMARK.match(next(filter(None, row))):
            continue
        if is_banner(row):
            banners[line] = " ".join(dict.fromkeys(filter(None, row)))
        elif any(map(_DIGIT.search, row)):
            data[line] = row
        elif data and _strength(row, sheet.rows[place + 1 : place + 4], names):
            yield Section(header, _body(data, header, sheet), banners)
            header, repeats, data, banners = TableHeader(place, place + 1, row), [row], {}, {}
    if not data:
        raise QuoteError(f"There are no quotes under the header on line {sheet.lines[header.stop - 1]}.")
    yield Section(header, _body(data, header, sheet), banners)


def _body(data: dict[int, list[str]], header: TableHeader, sheet: Sheet) -> pd.DataFrame:
    usual = Counter(map(len, data.values())).most_common(1)[0][0]
    width = len(header.names)
    named = max(place for place, name in enumerate(header.names) if name) + 1
    padded = sum(len(row) >= usual for row in data.values()) >= len(data) - max(1, len(data) // 50)
    for line, row in data.items():
        if any(row[width:]) or (sheet.delimiter and padded and len(row) < min(usual, named) and len(row) > 2):
            raise QuoteError(
                f"Line {line} has {len(row)} cells, but the header has {width}. If the line is cut short, delete it; "
                "if a number has the delimiter inside it, put it in quotation marks."
            )
    rows = [row if len(row) == width else (row + [""] * width)[:width] for row in data.values()]
    return pd.DataFrame(rows, index=list(data), dtype=object)
