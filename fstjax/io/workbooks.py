"""The rows of an xlsx workbook. A formula that was saved without its value becomes a marked cell, never a blank."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from .errors import TableError, flag, listed, shown

UNSAVED = "#FORMULA "
"""How such a cell begins. Its address follows."""
REMEDY = "Open the workbook in a spreadsheet program and save it, or put values in place of the formulas"

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
# Strict OOXML has the same parts under other namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


def rows(data: bytes, sheet: str | None) -> Iterator[list[str]]:
    """The text of each row of the named sheet, or of the only one that has figures."""
    import openpyxl

    data, charts = _plain(data)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    if sheet in charts or not book.worksheets:
        what = f"The sheet {shown(sheet)} is a chart" if sheet in charts else "The workbook has no sheet of cells"
        remedy = f"Choose {listed(book.sheetnames)} with {flag('sheet')}" if book.worksheets else "Save the table too"
        raise TableError(f"{what}. {remedy}.")
    filled = [page.title for page in book.worksheets if _has_figures(page)]
    if sheet is not None and sheet not in book.sheetnames:
        raise TableError(f"{flag('sheet')} is {shown(sheet)}, but the workbook has {listed(book.sheetnames)}.")
    if sheet is None and len(filled) > 1:
        raise TableError(f"The workbook has the sheets {listed(filled)}. Choose one with {flag('sheet')}.")
    page = book[sheet or (filled or book.sheetnames)[0]]
    page.reset_dimensions()
    unsaved = _unsaved(zipfile.ZipFile(io.BytesIO(data)), page._worksheet_path)
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        cells = ["" if cell is None else str(cell) for cell in row]
        for column in unsaved.get(line, ()):
            cells += [""] * (column - len(cells))
            cells[column - 1] = f"{UNSAVED}{openpyxl.utils.get_column_letter(column)}{line}"
        yield cells


def _plain(data: bytes) -> tuple[bytes, list[str]]:
    """The workbook as openpyxl can read it, which is not Strict and lists no chart sheet; and those sheets' names."""
    from openpyxl.xml.functions import fromstring, tostring

    archive = zipfile.ZipFile(io.BytesIO(data))
    is_strict = _STRICT.search(archive.read(_BOOK))
    if not is_strict and b"/chartsheet" not in archive.read(_LINKS):
        return data, []

    def part(name: str) -> bytes:
        return _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))

    links = {link.get("Id") for link in fromstring(part(_LINKS)) if link.get("Type", "").endswith("/chartsheet")}
    book, charts = fromstring(part(_BOOK)), []
    for sheets in book.findall("{*}sheets"):
        for page in [page for page in sheets if any(k.endswith("}id") and v in links for k, v in page.items())]:
            charts.append(page.get("name"))
            sheets.remove(page)
    for names in book.findall("{*}definedNames"):  # They refer to sheets by their places.
        book.remove(names)
    with zipfile.ZipFile(plain := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, tostring(book) if name == _BOOK else part(name))
    return plain.getvalue(), charts


def _has_figures(page: Any) -> bool:
    first = page.iter_rows(max_row=100, values_only=True)
    return sum(sum(str(cell)[:1].isdigit() for cell in row) > 1 for row in first) > 1


def _unsaved(archive: zipfile.ZipFile, path: str) -> dict[int, list[int]]:
    """By row, the columns of the formulas that no program has worked out. Both count from 1."""
    from openpyxl.utils import coordinate_to_tuple
    from openpyxl.xml.functions import iterparse

    if not re.search(rb"<(\w+:)?f[\s>/]", content := archive.read(path)):
        return {}
    values: dict[tuple[int, int], str | None] = {}
    line, column = 1, 0
    for _, node in iterparse(io.BytesIO(content)):
        if node.tag.endswith("}c"):
            line, column = coordinate_to_tuple(node.get("r")) if node.get("r") else (line, column + 1)
            if node.find("{*}f") is not None and node.find("{*}is") is None:
                value = node.findtext("{*}v")
                values[line, column] = value if node.get("t") == "str" else value or None  # "" is a result too
        elif node.tag.endswith("}row"):
            line, column = int(node.get("r", line)) + 1, 0
            node.clear()
    # Some libraries write 0 for every result, and ask the next program that opens the file to calculate.
    asks = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(_BOOK))
    absent = {None, "0"} if asks and set(values.values()) <= {None, "0"} else {None}
    found: dict[int, list[int]] = {}
    for (line, column), value in values.items():
        if value in absent:
            found.setdefault(line, []).append(column)
    return found
