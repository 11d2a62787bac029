"""Find the header, give each column a meaning, and make one row of text per option."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from fstjax.tables.files import Sheet
from fstjax.tables.numerals import BLANKS, number

from .errors import QuoteError, flag, listed, shown
from .matrix import matrix_cells
from .symbols import contract
from .vocabulary import MEANINGS, SIDED, SIDES, SIGNATURES, SYNONYMS, UNKNOWN, Venue, key, recognise

_HEADER_WITHIN = 100
_VALUES = {"bid", "ask", "price", "vol", "bid_vol", "ask_vol"}


@dataclass(frozen=True)
class Table:
    """`cells` has a column of text per meaning, and a row per option whose index is its line in the file."""

    cells: pd.DataFrame
    title: list[list[str]]
    headings: dict[str, str] = field(default_factory=dict)
    venue: Venue = UNKNOWN
    notes: tuple[str, ...] = ()


class Column(NamedTuple):
    rank: int
    place: int
    meaning: str
    side: str


def arrange(sheet: Sheet, columns: Mapping[str, str] | None) -> Table:
    if not sheet.rows:
        raise QuoteError("The source is empty: it has no header and no quotes.")
    top = sheet.rows[:_HEADER_WITHIN]
    chosen = _chosen(columns or {}, top)
    found = [{known[0] for name in row if (known := chosen.get(_label(name)) or recognise(name))} for row in top]
    usable = [len(meanings) * bool(meanings & _VALUES and meanings & {"strike", "symbol"}) for meanings in found]
    # The old Cboe layout has its strikes inside the "Calls" and "Puts" columns.
    usable = [n or 3 * ({"calls", "puts", "bid"} <= set(map(key, row))) for n, row in zip(usable, top, strict=True)]
    if any(usable):
        return _long_table(sheet, int(np.argmax(usable)), chosen)
    notes: list[str] = []
    if matrix := matrix_cells(sheet, notes):
        return Table(*matrix, notes=tuple(notes))
    best = max(range(len(top)), key=lambda i: (len(found[i]), sum(map(bool, top[i]))))
    lacking = "strike" if "strike" not in found[best] else "bid and ask, price or vol"
    raise QuoteError(
        f"Found no {lacking} column among {listed(filter(None, top[best]), 20)} on line {sheet.lines[best]}. "
        f"The quotes need a header; give the meaning of unknown names with {flag('columns')}, as in NAME=strike."
    )


def _label(name: str) -> str:
    return " ".join(str(name).lower().split())


def _chosen(columns: Mapping[str, str], top: list[list[str]]) -> dict[str, tuple[str, str, int]]:
    """The user's names and their meanings. A pair may be written either way round."""
    present = {_label(cell) for row in top for cell in row}
    chosen = {}
    for pair in columns.items():
        for name, meaning in (pair, pair[::-1]):
            known = ("ignore", "", 0) if meaning == "ignore" else recognise(str(meaning))
            known = (meaning, "", 0) if meaning in MEANINGS else known
            if known and _label(name) in present:
                chosen[_label(name)] = (known[0], known[1], -1)
                break
        else:
            if not present & set(map(_label, pair)):
                raise QuoteError(f"{flag('columns')} names {shown(pair[0])}, but the file has no such column.")
            raise QuoteError(
                f"{flag('columns')} gives the unknown meaning {shown(pair[1])}. Use one of {', '.join(MEANINGS)}, "
                "ignore, or a side and a meaning such as call_bid."
            )
    return chosen


def _long_table(sheet: Sheet, start: int, chosen: dict[str, tuple[str, str, int]]) -> Table:
    header = sheet.rows[start]
    body = _body(sheet, start)
    keys = set(map(key, header))
    venue = next((venue for names, venue in SIGNATURES if names <= keys), UNKNOWN)
    columns = []
    for place, name in enumerate(header):
        known = chosen.get(_label(name)) or recognise(name)
        if known and known[2] >= 0:
            sample = [cell for cell in body[place].iloc[:: len(body) // 200 + 1] if cell.lower() not in BLANKS]
            meaning = venue.renames.get(key(name)) or _by_content(known[0], key(name), sample, keys)
            filled = sample or meaning in ("bid", "ask") or not body[place].str.lower().isin(BLANKS).all()
            known = (meaning, known[1], known[2] + 100 * (meaning != known[0])) if filled else None
        if known and known[0] != "ignore":
            columns.append(Column(known[2], place, known[0], known[1]))
    columns = _assign_sides(columns, header, sheet.rows[:start])

    parts = []
    headings: dict[str, str] = {}
    for side in sorted({column.side for column in columns if column.meaning in _VALUES} - {""}) or [""]:
        best: dict[str, Column] = {}
        for column in sorted((c for c in columns if c.side in (side, "")), key=lambda c: (not c.side, c)):
            rival = best.setdefault(column.meaning, column)
            if (rival.rank, rival.side) == (column.rank, column.side) and not body[rival.place].equals(
                body[column.place]
            ):
                raise QuoteError(
                    f"Line {sheet.lines[start]}: columns {rival.place + 1} and {column.place + 1} both hold the "
                    f"{column.meaning} ({shown(header[column.place])}). Rename or delete one."
                )
        part = pd.DataFrame({meaning: body[column.place] for meaning, column in best.items()}, dtype=object)
        parts.append(part.assign(type=side) if side else part)
        headings |= {meaning: header[column.place] for meaning, column in best.items()}
    cells = pd.concat(parts).sort_index(kind="stable").astype(object).fillna("")
    return Table(cells, sheet.rows[:start], headings, venue)


def _body(sheet: Sheet, start: int) -> pd.DataFrame:
    """The rows under the header, without repeats of it, comments and footnotes."""
    header = sheet.rows[start]
    data = [
        (line, row)
        for line, row in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True)
        if row != header
        and len(row) - row.count("") > 1
        and not re.match(r"#(?!n/a)|(?:grand |sub)?totals?\b", next(filter(None, row)), re.I)
        and any(re.search(r"\d", cell) for cell in row)
    ]
    if not data:
        raise QuoteError(f"There are no quotes under the header on line {sheet.lines[start]}.")
    usual = Counter(len(row) for _, row in data).most_common(1)[0][0]
    width = len(header)
    named = max(place for place, name in enumerate(header) if name) + 1
    padded = sum(len(row) >= usual for _, row in data) >= len(data) - max(1, len(data) // 50)
    for line, row in data:
        if any(row[width:]) or (sheet.delimiter and padded and len(row) < min(usual, named) and len(row) > 2):
            raise QuoteError(
                f"Line {line} has {len(row)} cells, but the header has {width}. If the line is cut short, delete it; "
                "if a number has the delimiter inside it, put it in quotation marks."
            )
    rows = [row if len(row) == width else (row + [""] * width)[:width] for _, row in data]
    return pd.DataFrame(rows, index=[line for line, _ in data], dtype=object)


def _by_content(meaning: str, name: str, sample: list[str], header: set[str]) -> str:
    """Settle the names that mean different things in different files."""
    if not sample:
        return meaning
    values = [number(cell) or number(cell, ",") for cell in sample]
    numeric = sum(value is not None for value in values) > len(sample) / 2
    is_contract = any(contract(cell).venue for cell in sample[:20])
    if is_contract:
        return "symbol"
    if meaning == "symbol":
        return "underlying" if name == "symbol" and "cpflag" not in header else "ignore"
    if meaning == "underlying" and numeric and name == "underlying":
        return "spot"
    if meaning == "price" and name in SIDES and not numeric:
        return "ignore"
    if meaning == "type" and SYNONYMS[name][1] >= SYNONYMS["type"][1]:
        sides = sum(cell.lower() in (*SIDES, "1", "0", "-1", "true", "false") for cell in sample)
        return meaning if sides or name == "type" else "ignore"
    if name == "vol" and any(known[0] in ("bid", "price") for known in filter(None, map(recognise, header))):
        return "ignore"  # Beside prices, it is the volume.
    return meaning


def _assign_sides(columns: list[Column], header: list[str], title: list[list[str]]) -> list[Column]:
    """Where one name appears twice, one is the call's and one the put's, in the order in which those words come."""
    if any(column.meaning == "type" for column in columns):
        return columns
    names = Counter(key(header[c.place]) for c in columns if c.meaning in _VALUES and not c.side)
    if 2 not in names.values():
        return columns
    banner = [
        key(cell) for row in (header, *title[-1:]) for cell in row if key(cell) in ("calls", "puts", "call", "put")
    ]
    order = ("put", "call") if banner and SIDES[banner[0]] == "put" else ("call", "put")
    sided = []
    for column in columns:
        twins = [c.place for c in columns if key(header[c.place]) == key(header[column.place])]
        if column.meaning in SIDED and not column.side and len(twins) == 2:
            column = column._replace(side=order[twins.index(column.place)])
        sided.append(column)
    return sided
