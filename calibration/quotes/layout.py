"""From a sheet of text to one row per option, with a column per meaning."""

import re
from collections.abc import Mapping

import pandas as pd

from fstjax.tables.dates import any_day
from fstjax.tables.files import Sheet

from . import banners
from .columns import Column, identify
from .errors import QuoteError, flag, listed, shown
from .headers import HEADER_WITHIN, Header, Section, find_header, is_banner, sections
from .matrix import matrix_table
from .names import GUESSED, Names, side_of
from .table import Table
from .vocabulary import AXES, VALUES

# A guess at one of these needs no remark: it changes no quote, or it gets a sentence of its own.
_MINOR = {"volume", "count", "deliverable", "inverse", "symbol", "underlying", "last_trade", "delta", "moneyness"}


def arrange(sheet: Sheet, columns: Mapping[str, str] | None) -> Table:
    if not sheet.rows:
        raise QuoteError("The source is empty: it has no header and no quotes.")
    top = sheet.rows[:HEADER_WITHIN]
    names = Names(columns, top)
    if header := find_header(sheet.rows, names):
        return _long_table(sheet, header, names)
    if matrix := matrix_table(sheet, names):
        return matrix
    found = [{names(name).meaning for name in row} - {""} for row in top]
    worded = [sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) for row in top]
    best = max(range(len(top)), key=lambda i: (len(found[i]) + worded[i], -i))
    lacking, example = ("bid and ask, price or vol", "bid") if found[best] & set(AXES) else ("strike", "strike")
    raise QuoteError(
        f"Found no {lacking} column among {listed(filter(None, top[best]), 20)} on line {sheet.lines[best]}. "
        f"The quotes need a header; give the meaning of unknown names with {flag('columns')}, as in NAME={example}."
    )


def _long_table(sheet: Sheet, header: Header, names: Names) -> Table:
    parts = list(sections(sheet, header, names))
    tables = [_section_table(sheet, part, names) for part in parts]
    cells = pd.concat([table.cells for table in tables]).sort_index(kind="stable").astype(object).fillna("")
    notes = [note for table in tables for note in table.notes]

    across = {line: text for part in parts for line, text in part.banners.items()}
    inside = {line: text for line, text in across.items() if line < cells.index[-1]}
    title = sheet.rows[: header.start]
    # The first banner stands above the header, where it could be taken for the date of the quotes.
    dated = [line for line, text in inside.items() if any_day(text)]
    wants_date = bool(dated) and dated[0] > cells.index[0]
    while title and is_banner(title[-1]):
        text = " ".join(filter(None, title[-1]))
        if not (side_of(text) or banners.heads_a_series(text) or (wants_date and any_day(text))):
            break
        inside = {sheet.lines[len(title) - 1]: text} | inside
        wants_date = wants_date and not any_day(text)
        title = title[:-1]
    for meaning, said in banners.spread(inside, cells.index).items():
        if meaning not in cells and not (meaning in ("expiry", "type") and "symbol" in cells):
            cells[meaning] = said.to_numpy()
    if "expiry" in cells and "symbol" not in cells and (blank := cells["expiry"] == "").mean() > 0.6 and not dated:
        cells["expiry"] = cells["expiry"].mask(blank).ffill().fillna("")
        notes.append("A blank expiry was taken to be that of the row above.")

    footer = [[text] for line, text in across.items() if line > cells.index[-1]]
    columns = list(dict.fromkeys(pair for table in tables for pair in table.columns))
    return Table(cells, title + footer, columns, tables[0].venue, tuple(dict.fromkeys(notes)))


def _section_table(sheet: Sheet, section: Section, names: Names) -> Table:
    (start, stop, header), body = section.header, section.body
    columns, venue = identify(header, body, sheet.rows[max(start - 2, 0) : stop], names)
    parts, used = [], dict[int, Column]()
    for side in sorted({column.side for column in columns if column.meaning in VALUES} - {""}) or [""]:
        best: dict[str, Column] = {}
        for column in sorted((c for c in columns if c.side in (side, "")), key=lambda c: (not c.side, c)):
            rival = best.setdefault(column.meaning, column)
            tied = (rival.rank, rival.side) == (column.rank, column.side)
            matters = column.rank < GUESSED or column.meaning in (*VALUES, "strike", "expiry")
            if tied and matters and not body[rival.place].equals(body[column.place]):
                raise QuoteError(
                    f"Line {sheet.lines[stop - 1]}: columns {rival.place + 1} and {column.place + 1} both hold the "
                    f"{column.meaning} ({shown(header[column.place])}). Rename or delete one."
                )
        part = pd.DataFrame({meaning: body[column.place] for meaning, column in best.items()}, body.index, dtype=object)
        parts.append(part.assign(type=side) if side else part)
        used |= {column.place: column for column in best.values()}
    guesses = dict.fromkeys(
        f"{shown(header[place])} as {column.meaning}"
        for place, column in sorted(used.items())
        if column.rank >= GUESSED and column.meaning not in _MINOR
    )
    notes = [f"Columns were read by the words in their names: {', '.join(guesses)}; {flag('columns')} changes that."]
    pairs = [(header[place], column.meaning) for place, column in sorted(used.items())]
    return Table(pd.concat(parts), [], pairs, venue, tuple(notes if guesses else ()))
