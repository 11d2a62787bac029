"""Tables of strikes, moneyness or deltas by maturities, either way round."""

import re

import pandas as pd

from fstjax.io.dates import any_day
from fstjax.io.files import Sheet
from fstjax.io.numerals import BLANKS, either_number

from ..errors import QuoteError, shown
from .headers import HEADER_WITHIN
from .labels import TENOR, strike_label
from .names import Names, plain_words
from .table import OptionTable
from .vocabulary import AXES, MARKET, TIMES

# What a matrix may give for each maturity, in a row or a column beside its numbers.
_BESIDE = (*MARKET, *TIMES, "date", "underlying")
_BY_DELTA = re.compile(r"\b(?:by|vs|call|put|spot|forward)\W+delta|\bdelta\W+(?:surface|matrix|vol)", re.I)
_STRATEGY = re.compile(r"(?<![a-z])(?:d?rr|d?bf|fly|str(?:angle)?|risk.?reversal|butterfly)(?![a-z])", re.I)


def matrix_table(sheet: Sheet, names: Names) -> OptionTable | None:
    """One row per filled cell; None if the sheet is not a matrix."""
    rows = sheet.rows[: HEADER_WITHIN + 10]
    for start, row in enumerate(rows[:HEADER_WITHIN]):
        places = [place for place, cell in enumerate(row) if _is_label(cell)]
        if not places or len(row) < 2 or _gives(row, places[0], names) in MARKET:
            continue
        # The names to the left of the labels may stand a row higher.
        above = rows[start - 1] if start and len(rows[start - 1]) >= len(row) else [""] * len(row)
        header = [cell or (above[place] if place < places[0] else "") for place, cell in enumerate(row)]
        meanings = [names(cell).meaning for cell in header[: places[0]]]
        # The corner names an axis, or is the last name before the labels, or else the blank above the rows' labels.
        corners = [place for axis in (AXES, TIMES) for place, meaning in enumerate(meanings) if meaning in axis]
        edge = corners[0] if corners else max((p for p in range(places[0]) if row[p]), default=places[0] - 1)
        first = next((r for r in rows[start + 1 :] if _gives(r, places[0], names) not in MARKET and any(r[1:])), [])
        if sum(_is_label(cell) for cell in first) < 2:
            continue
        of_strikes = edge >= 0 and meanings[edge] in AXES
        if not of_strikes and not (0 <= edge < len(first) and _is_label(first[edge])):
            continue
        if strategy := next(filter(_STRATEGY.search, header[edge + 1 :]), None):
            raise _of_strategies(sheet.lines[start], strategy)
        if len(places) == 1 and not of_strikes:
            continue
        odd = [
            c for p, c in enumerate(header) if c and p > edge and p not in places and names(c).meaning not in _BESIDE
        ]
        if not odd:
            return _melt(sheet, start, header, edge, places, names)
        if len(places) > 2 * len(odd):
            raise QuoteError(
                f"Line {sheet.lines[start]}: {shown(odd[0])} is not a maturity or a strike. "
                "Correct it, or delete that column of the matrix."
            )
    return None


def _of_strategies(line: int, label: str) -> QuoteError:
    return QuoteError(
        f"Line {line}: {shown(label)} is a risk reversal or a butterfly, and the vols behind those depend on how "
        "the strangle is quoted. Give the vol at each delta instead, under labels such as 25P, ATM and 25C."
    )


def _gives(row: list[str], before: int, names: Names) -> str:
    """The meaning of a row's only name to the left of a place."""
    named = [cell for cell in row[:before] if cell]
    return names(named[0]).meaning if len(named) == 1 else ""


def _is_time(cell: str) -> bool:
    """A tenor or a date. Five digits are a strike sooner than a spreadsheet's date."""
    return bool(TENOR.fullmatch(cell) or (not re.fullmatch(r"\d{5}([.,]\d*)?", cell) and any_day(cell)))


def _is_label(cell: str) -> bool:
    return len(cell) < 30 and (strike_label(cell) is not None or _is_time(cell))


def _is_gap(cell: str) -> bool:
    value = either_number(cell)
    return cell.lower() in BLANKS if value is None else value <= 0


def _melt(sheet: Sheet, start: int, header: list[str], edge: int, places: list[int], names: Names) -> OptionTable:
    rows, beside, title = {}, {}, []
    for place, (line, row) in enumerate(zip(sheet.lines, sheet.rows, strict=True)):
        row = row + [""] * (len(header) - len(row))
        meaning, entries = _gives(row, places[0], names), [row[p] for p in places if row[p]]
        if place < start and meaning in TIMES and len(entries) > 1:
            continue
        if meaning in MARKET and len(entries) > 1 and all(map(_is_label, entries)):
            beside[meaning] = row
        elif place < start or meaning in MARKET:
            title.append([cell for cell in row if cell] if meaning else row)
        elif place > start and row[edge + 1 :] != header[edge + 1 :] and sum(map(bool, row)) > 1:
            if re.match(r"#|totals?\b", row[0], re.I):
                continue
            if _STRATEGY.search(row[edge]):
                raise _of_strategies(line, row[edge])
            if any(cell and not (p < len(header) and header[p]) for p, cell in enumerate(row) if p > edge):
                raise QuoteError(
                    f"Line {line} has a cell with no label above it. Correct the line, or label its column."
                )
            rows[line] = row
    filled = [(line, place) for line, row in rows.items() for place in places if not _is_gap(row[place])]
    if not filled:
        raise QuoteError(f"There are no quotes under the header on line {sheet.lines[start]}.")

    corner, notes = header[edge], list[str]()
    down, across = [row[edge] for row in rows.values()], [header[place] for place in places]
    axis = _axis(corner, title, down + across)
    named = [names(part).meaning for part in re.split(r"[\\/|]| by | vs ", corner)]
    strikes_down = _strikes_down(down, across, axis, names(corner).meaning or named[0])
    if strikes_down is None:
        spans = _span(down), _span(across)
        if 0.5 < spans[0] / spans[1] < 2:
            raise QuoteError(
                f"Line {sheet.lines[start]}: {shown(corner)} does not say whether the rows of the matrix are strikes "
                "or maturities. Write 'strike', 'days' or 'years' in that corner cell."
            )
        strikes_down = spans[0] < spans[1]
        notes.append(f"The {'rows' if strikes_down else 'columns'} of the matrix were taken to be its strikes.")

    time = next((meaning for meaning in named if meaning in TIMES), "maturity")
    if time == "expiry" and not any(map(any_day, across if strikes_down else down)):
        time = "maturity"  # Tenors, which may have their dates beside them.
    cells = {
        axis if strikes_down else time: [rows[line][edge] for line, _ in filled],
        time if strikes_down else axis: [header[place] for _, place in filled],
        "value": [rows[line][place] for line, place in filled],
    }
    columns = [(corner, time), (corner, axis)]
    if strikes_down and beside:
        _check_alignment(sheet, start, header, places, names)
        for meaning, row in beside.items():
            cells[meaning] = [row[place] for _, place in filled]
            columns.append((next(filter(None, row)), meaning))
    for place, name in enumerate(header):
        meaning = names(name).meaning
        if place != edge and meaning in _BESIDE and meaning not in cells:
            cells[meaning] = [rows[line][place] for line, _ in filled]
            columns.append((name, meaning))
    return OptionTable(
        pd.DataFrame(cells, [line for line, _ in filled], dtype=object), title, columns, notes=tuple(notes)
    )


def _check_alignment(sheet: Sheet, start: int, header: list[str], places: list[int], names: Names) -> None:
    """Forwards and rates above a matrix go with its columns, unless they have other expiries of their own."""
    for line, row in zip(sheet.lines, sheet.rows[:start], strict=False):
        own = [any_day(cell) for cell in row[places[0] :] if cell]
        days = [any_day(header[place]) for place in places]
        if _gives(row, places[0], names) == "expiry" and all(own + days) and own != days:
            raise QuoteError(
                f"Line {line} has other expiries than the matrix on line {sheet.lines[start]}. Make them the same, or "
                "delete the rows of forwards and rates above the matrix."
            )


def _axis(corner: str, title: list[list[str]], labels: list[str]) -> str:
    """What the labels that are not maturities are said to be."""
    marks = {label.mark for cell in labels if not _is_time(cell) and (label := strike_label(cell))}
    said, around = plain_words(corner), " ".join(cell for row in title for cell in row)
    titled = not said & {"strike", "k", "moneyness"} and _BY_DELTA.search(around)
    if "delta" in said or titled or marks & {"call", "put", "delta"}:
        return "delta"
    relative = "moneyness" in said or re.search(r"\b[ksf]\s*/\s*[ksf]\b", corner, re.I)
    return "moneyness" if relative or marks & {"atm", "atmf"} or any("%" in cell for cell in labels) else "strike"


def _strikes_down(down: list[str], across: list[str], axis: str, named: str) -> bool | None:
    """Which way round the matrix is, from its labels or else from the first name in its corner."""

    def is_marked(labels: list[str]) -> bool:
        return any(
            "%" in cell or ((label := strike_label(cell)) and label.mark not in ("", "delta")) for cell in labels
        )

    def is_untimed(labels: list[str]) -> bool:
        # 25D is a delta if the matrix is by delta, and otherwise 25 days.
        return all(map(strike_label, labels)) if axis == "delta" else not any(map(_is_time, labels))

    def is_centred(labels: list[str]) -> bool:
        values = _values(labels)
        middle = (min(values) + max(values)) / 2
        centres = {"delta": (0.5, 50), "moneyness": (1, 100), "strike": ()}[axis]
        return any(abs(middle / centre - 1) < 0.1 for centre in centres) and (axis == "delta" or _span(labels) < 5)

    for test in (is_marked, is_untimed, is_centred):
        if test(down) != test(across):
            return test(down)
    return named in AXES if named in (*AXES, *TIMES) else None


def _values(labels: list[str]) -> list[float]:
    return [value for label in labels if (value := either_number(label) or 0) > 0] or [1.0]


def _span(labels: list[str]) -> float:
    """The ratio of the largest label to the smallest, which is far less for strikes than for maturities."""
    return max(_values(labels)) / min(_values(labels))
