"""From a sheet of text to one row per option, with a column per meaning."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from fstjax.io.dates import any_day
from fstjax.io.files import Sheet
from fstjax.io.symbols import contract

from ..errors import MissingColumn, QuoteError, flag, listed, shown
from . import banners, blocks
from .columns import Column, identify, side_in, tidied
from .headers import HEADER_WITHIN, Section, TableHeader, find_header, has_figures, is_banner, realigned, sections
from .matrix import matrix_table
from .names import GUESSED, Names, side_of
from .table import OptionTable
from .vocabulary import AXES, TIMES, VALUES

# These change no quote, or get a sentence of their own, so a guess needs no remark and a tie no error.
_MINOR = {"volume", "count", "deliverable", "inverse", "symbol", "underlying", "last_trade", "delta", "moneyness"}
_MINOR |= {"exchange"}
_SIDED_STRIKE = r"(\d[\d,]*\.\d+|\d[\d,]{2,}) ?([CP])"


def arrange(sheet: Sheet, columns: Mapping[str, str] | None) -> OptionTable:
    """Find the long table or the matrix in a sheet. `columns` is the keyword of `read_quotes`."""
    if not sheet.rows:
        raise QuoteError("The source is empty: it has no header and no quotes.")
    top = sheet.rows[:HEADER_WITHIN]
    names = Names(columns, top)
    if header := find_header(sheet.rows, names):
        header, notes = realigned(sheet, header)
        table = _joined([_long_table(*block, names) for block in blocks.split(sheet, header, names)])
        return replace(table, notes=(*notes, *table.notes))
    if matrix := matrix_table(sheet, names):
        return matrix
    found = [{names(name).meaning for name in row} - {""} for row in top]
    worded = [sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) for row in top]
    best = max(range(len(top)), key=lambda i: (len(found[i]) + worded[i], -i))
    numbered = sum(bool(re.search(r"\d", cell)) for cell in top[best])
    if found[best] & {*AXES, *TIMES} and 2 * numbered > len(top[best]):
        raise QuoteError(
            f"Line {sheet.lines[best]} cannot be read as the header of a matrix. The labels must be to the right of "
            "its corner and straight below it, with maturities as days, years, tenors or whole dates."
        )
    lacking, example = ("bid and ask, price or vol", "bid") if found[best] & set(AXES) else ("strike", "strike")
    raise MissingColumn(
        f"Found no {lacking} column among {listed(filter(None, top[best]), 20)} on line {sheet.lines[best]}. "
        f"The quotes need a header; give the meaning of unknown names with {flag('columns')}, as in NAME={example}."
    )


def _joined(tables: list[OptionTable]) -> OptionTable:
    """The options of several tables in the order of their lines, with the first one's title."""
    cells = pd.concat([table.cells for table in tables]).sort_index(kind="stable").astype(object).fillna("")
    columns = list(dict.fromkeys(pair for table in tables for pair in table.columns))
    notes = tuple(dict.fromkeys(note for table in tables for note in table.notes))
    return replace(tables[0], cells=cells, columns=columns, notes=notes)


def _long_table(sheet: Sheet, header: TableHeader, names: Names) -> OptionTable:
    parts = list(sections(sheet, header, names))
    table = _joined([_section_table(sheet, part, names) for part in parts])
    cells, notes, headed = table.cells, list(table.notes), set(table.cells)

    across = {line: text for part in parts for line, text in part.banners.items()}
    inside = {line: text for line, text in across.items() if line < cells.index[-1]}
    first, title = _first_banners(sheet, header.start, inside, cells.index[0])
    symbols = [contract(cell) for cell in table.column("symbol").unique()[:50]]
    coded = {"type" for each in symbols if each.side} | {"expiry" for each in symbols if each.expiry}
    for meaning, said in banners.spread(first | inside, cells.index).items():
        # Beside a banner, a column of expiries may leave out the year.
        own = cells[meaning].unique() if meaning == "expiry" and meaning in cells else ()
        lacks_year = any(cell[:1].isalpha() for cell in own) and not any(map(any_day, own))
        if meaning not in {*cells, *coded} or lacks_year:
            cells[meaning] = said.to_numpy()
    if "expiry" in headed and "expiry" not in coded and (blank := cells["expiry"] == "").mean() > 0.6:
        cells["expiry"] = cells["expiry"].mask(blank).ffill().fillna("")
        notes.append("A blank expiry was taken to be that of the row above.")

    footer = [[text] for line, text in across.items() if line > cells.index[-1]]
    return replace(table, cells=cells, title=title + footer, notes=tuple(notes))


def _first_banners(
    sheet: Sheet, start: int, later: dict[int, str], first_line: int
) -> tuple[dict[int, str], list[list[str]]]:
    """The banners just above the header, which could pass for the date of the quotes, and the title without them."""
    dated = [line for line, text in later.items() if any_day(text)]
    wants_date, found = bool(dated) and dated[0] > first_line, {}
    for place in reversed(range(start)):
        row, text = sheet.rows[place], " ".join(filter(None, sheet.rows[place]))
        if is_banner(row) and (side_of(text) or banners.heads_a_series(text) or (wants_date and any_day(text))):
            found[sheet.lines[place]] = text
            wants_date = wants_date and not any_day(text)
        elif has_figures(row) or found:
            break
    title = [row for line, row in zip(sheet.lines, sheet.rows[:start], strict=False) if line not in found]
    return dict(sorted(found.items())), title


def _section_table(sheet: Sheet, section: Section, names: Names) -> OptionTable:
    start, stop, header = section.header
    body = tidied(section.body, header, names)
    columns, vendor = identify(header, body, sheet.rows[max(start - 2, 0) : stop], names)
    parts, used, strays = [], dict[int, Column](), set[int]()
    for side in sorted({column.side for column in columns if column.meaning in VALUES} - {""}) or [""]:
        best: dict[str, Column] = {}
        for column in sorted((c for c in columns if c.side in (side, "")), key=lambda c: (not c.side, c)):
            rival = best.setdefault(column.meaning, column)
            tied = (rival.rank, rival.side) == (column.rank, column.side)
            matters = column.meaning in (*VALUES, "strike", "expiry") or (
                column.rank < GUESSED and column.meaning not in _MINOR
            )
            if tied and matters and not body[rival.place].equals(body[column.place]):
                raise QuoteError(
                    f"Line {sheet.lines[stop - 1]}: columns {rival.place + 1} and {column.place + 1} both hold the "
                    f"{column.meaning} ({shown(header[column.place])}). Rename or delete one."
                )
        part = pd.DataFrame({meaning: body[column.place] for meaning, column in best.items()}, body.index, dtype=object)
        if side and "type" in best and best["type"].side:
            strays.update(part.index[~part["type"].map(side_in).isin(["", side])])
        parts.append(part.assign(type=side) if side else _with_sides_from_strikes(part))
        used |= {column.place: column for column in best.values()}
    guesses = dict.fromkeys(
        f"{shown(header[place])} as {column.meaning}"
        for place, column in sorted(used.items())
        if column.rank >= GUESSED and column.meaning not in _MINOR
    )
    notes = [f"Columns were read by the words in their names: {', '.join(guesses)}; {flag('columns')} changes that."]
    pairs = [(header[place], column.meaning) for place, column in sorted(used.items())]
    cells = pd.concat(parts)
    if strays:  # A line whose halves are not a call and a put is not to be trusted on either side.
        cells["stray"] = ["stray" * (line in strays) for line in cells.index]
    return OptionTable(cells, [], pairs, vendor, tuple(notes if guesses else ()))


def _with_sides_from_strikes(cells: pd.DataFrame) -> pd.DataFrame:
    """Part strikes such as 4,500.00C into a strike and a type."""
    if "strike" not in cells or not re.fullmatch(_SIDED_STRIKE, cells["strike"].iloc[0]):
        return cells
    found = cells["strike"].str.extract(f"^{_SIDED_STRIKE}$").astype(object)
    return cells.assign(strike=found[0].fillna(cells["strike"]), type=cells.get("type", found[1].fillna("")))
