"""Tables that repeat their columns across the page, with a block for each expiry."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

from fstjax.io.dates import any_day
from fstjax.io.files import Sheet
from fstjax.io.numerals import either_number
from fstjax.io.symbols import contract

from . import banners
from .headers import TableHeader, is_banner
from .names import Names, key, side_of
from .vocabulary import TIMES, VALUES

_LABELS_WITHIN = 3  # rows above the header
_SAMPLE = 50  # rows below it


def split(sheet: Sheet, header: TableHeader, names: Names) -> list[tuple[Sheet, TableHeader]]:
    """Each block as a sheet of its own, with its header. The columns that are named only once go into every block.

    A table that has no blocks comes back whole. So does one with calls beside the puts of the same strike and expiry.
    """
    blocks = _repeats(header.names, names)
    if not blocks:
        return [(sheet, header)]
    shared = [place for place, name in enumerate(header.names) if name and not any(place in own for own in blocks)]
    edges = [0, *(own[-1] + 1 for own in blocks[:-1]), None]

    def pieces(row: list[str]) -> list[list[str]]:
        return [[cell for cell in row[start:stop] if cell] for start, stop in pairwise(edges)]

    def is_across(row: list[str]) -> bool:
        plain = all(either_number(cell) is None and not contract(cell).root for cell in row)
        return plain and all(is_banner(piece) for piece in pieces(row) if piece)

    above = range(max(header.stop - 1 - _LABELS_WITHIN, 0), header.stop - 1)
    dated = [place for place in above if _names_expiries(pieces(sheet.rows[place]), names)]
    sided = [place for place in above if all(map(side_of, filter(None, sheet.rows[place])))]
    sample = sheet.rows[header.stop : header.stop + _SAMPLE]
    by_banner = any(_names_expiries(pieces(row), names) for row in sample if is_across(row))
    if not (dated or by_banner or _differ(sample, blocks, header.names, names)):
        return [(sheet, header)]

    title = [place for place in range(header.start) if place not in (*dated, *sided)]
    across = {place for place in range(header.stop, len(sheet.rows)) if is_across(sheet.rows[place])} | set(dated)
    found = []
    for index, own in enumerate(blocks):
        places = sorted([*own, *shared])
        rows = [(place, sheet.rows[place]) for place in title]
        for place in sided:
            # One word stands for all the blocks, unless it is what tells two of them apart.
            sides = pieces(sheet.rows[place])
            rows += [(place, sides[index] or (sides[0] if (dated or by_banner) and not any(sides[1:]) else []))]
        rows = [(place, row) for place, row in rows if row]
        start, heading = len(rows), [header.names[place] for place in places]
        rows.append((header.stop - 1, heading))
        for place in (*dated, *range(header.stop, len(sheet.rows))):
            row = sheet.rows[place] + [""] * len(header.names)
            if place in across:
                rows += [(place, [text]) for text in _label(pieces(row), index)]
            elif any(row[column] for column in own):
                rows.append((place, [row[column] for column in places]))
        block = replace(sheet, rows=[row for _, row in rows], lines=[sheet.lines[place] for place, _ in rows])
        found.append((block, TableHeader(start, start + 1, heading)))
    return found


def _repeats(header: list[str], names: Names) -> list[list[int]]:
    """The places of each repeat of the shortest run of names that makes up the header; none if there is no such run."""
    keys = list(map(key, header))
    counts = Counter(filter(None, keys))
    places = [place for place, name in enumerate(keys) if counts[name] > 1]
    repeated = [keys[place] for place in places]
    for length in range(1, len(places) // 2 + 1):
        if repeated == repeated[:length] * (len(places) // length):
            quoted = any(names(header[place]).meaning in VALUES for place in places)
            return [places[start : start + length] for start in range(0, len(places), length)] if quoted else []
    return []


def _names_expiries(pieces: list[list[str]], names: Names) -> bool:
    """Whether a row gives different expiries over different blocks."""
    if any(names(cell.partition(":")[0]).meaning == "date" for piece in pieces for cell in piece):
        return False
    return len({any_day(banners.said(" ".join(piece)).get("expiry", "")) for piece in pieces} - {None}) > 1


def _differ(rows: list[list[str]], blocks: list[list[int]], header: list[str], names: Names) -> bool:
    """Whether the blocks of most rows have different strikes or expiries, in columns or in symbols."""

    def terms(row: list[str], own: list[int]) -> tuple[object, ...]:
        cells = [(names(header[place]).meaning, row[place]) for place in own if place < len(row) and row[place]]
        placed = [cell for meaning, cell in cells if meaning in ("strike", *TIMES)]
        return (*placed, *(found.expiry for _, cell in cells if (found := contract(cell)).expiry))

    full = [found for row in rows if all(found := [terms(row, own) for own in blocks])]
    return 2 * sum(len(set(found)) > 1 for found in full) > len(full)


def _label(pieces: list[list[str]], index: int) -> list[str]:
    """The text over a block. An expiry holds for the blocks to its right until the next, as a merged cell does."""
    texts = [" ".join(dict.fromkeys(piece)) for piece in pieces[: index + 1]]
    return [texts[-1]] if texts[-1] else [text for text in texts if any_day(text)][-1:]
