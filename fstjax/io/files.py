"""Any supported source as rows of text cells, within limits on size."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from . import delimited, documents, workbooks
from .errors import TableError

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000
MAX_CELLS = 25_000_000

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9](1AY|\x17rE)": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (OSError, EOFError, ValueError, KeyError, SyntaxError, RuntimeError, zlib.error, lzma.LZMAError)

Finder = Callable[[Any], list[dict[str, Any]]]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank, each with its place in the source."""

    rows: list[list[str]]
    lines: list[int]
    name: str = ""
    delimiter: str = ""
    unsaved: tuple[str, ...] = ()
    """The addresses of the formulas that have no saved value. Their cells begin with `workbooks.UNSAVED`."""

    def filled(self, text: str) -> "Sheet":
        """With this in place of each such formula."""
        rows = ([text if cell.startswith(workbooks.UNSAVED) else cell for cell in row] for row in self.rows)
        return _collect(zip(self.lines, rows, strict=True), self.name, self.delimiter)


def load(source: Any, sheet: str | None = None, *, lenient: bool = False, find: Finder | None = None) -> Sheet:
    """Read a DataFrame, or a file whose format is told by its content.

    If `lenient`, a broken line is one cell. `find` picks the records out of a JSON document; without it, or if it
    finds none, they are the document's longest list.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "")
    if not isinstance(source, str | os.PathLike):
        raise TableError(f"The source must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        with path.open("rb") as stream:
            _check(os.fstat(stream.fileno()).st_size, MAX_BYTES, "bytes")
            data = _bounded(stream)
    except OSError as error:
        raise TableError(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from None
    try:
        return _from_bytes(data, path.name, sheet, lenient, find)
    except TableError:
        raise
    except ImportError as error:
        raise TableError(f"Reading {path.name!r} needs {error.name}: pip install 'fstjax[files]'.") from None
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise TableError(f"{path.name!r} is damaged or cut short ({error}). Download or save it again.") from error


def _check(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise TableError(f"The table is over the limit of {limit:,} {unit}. Split it, by date or by underlying.")


def _bounded(stream: IO[bytes]) -> bytes:
    blocks: list[bytes] = []
    size = 0
    while block := stream.read(1 << 20):
        size += len(block)
        _check(size, MAX_BYTES, "bytes")
        blocks.append(block)
    return b"".join(blocks)


def _from_bytes(data: bytes, name: str, sheet: str | None, lenient: bool, find: Finder | None) -> Sheet:
    for magic, unpack in _COMPRESSIONS.items():
        if re.match(magic, data):
            data = _bounded(unpack(io.BytesIO(data)))
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes")
        if "xl/workbook.xml" in archive.namelist():
            return _with_unsaved(_collect(enumerate(_within_size(workbooks.rows(data, sheet)), 1), name))
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if len(members) != 1:
            raise TableError(f"{name!r} is an archive of {len(members)} files. Unpack it, or save it as CSV or xlsx.")
        data = _bounded(archive.open(members[0]))
    if data.startswith(b"PAR1"):
        return _from_parquet(data, name)
    text = _decode(data, name)
    if (records := _records(text, find)) is not None:
        return _from_frame(records, name)
    table = _from_text(text, name, lenient)
    return _with_unsaved(table) if workbooks.UNSAVED in text else table  # a batch passes a workbook's rows on as text


def _within_size(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    """A workbook stores a text once, however many cells show it."""
    size = 0
    for row in rows:
        size += sum(map(len, row))
        _check(size, MAX_BYTES, "bytes")
        yield row


def _with_unsaved(table: Sheet) -> Sheet:
    marked = (cell for row in table.rows for cell in row if cell.startswith(workbooks.UNSAVED))
    return replace(table, unsaved=tuple(cell.removeprefix(workbooks.UNSAVED) for cell in marked))


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # All the legacy code pages share ASCII. Western text never has six accented letters in a row, as Chinese does.
        is_chinese = re.search(rb"(?:[\xb0-\xd7][\xa1-\xfe]){3}", data[:10_000])
        text = data.decode("gb18030" if is_chinese else "cp1252", errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if text.count("\x00") > len(text) / 100 or len(re.findall("[\x01-\x08]", text[:2000])) > 5:
        raise TableError(f"{name!r} is not text, xlsx or Parquet. Save it as CSV or xlsx.")
    return text.replace("\x00", "")


def _from_text(text: str, name: str, lenient: bool) -> Sheet:
    delimiter = delimited.delimiter_of(text)
    _check(text.count(delimiter) * (delimiter != " "), MAX_CELLS, "cells")
    _check(text.count("\n") or text.count("\r"), MAX_ROWS, "rows")
    return _collect((delimited.rows_despite_damage if lenient else delimited.rows)(text, delimiter), name, delimiter)


def _collect(numbered: Iterable[tuple[int, Sequence[str]]], name: str, delimiter: str = "") -> Sheet:
    rows, lines, cells = [], [], 0
    for count, (line, row) in enumerate(numbered):
        cells += len(row)
        _check(count, MAX_ROWS, "rows")
        _check(cells, MAX_CELLS, "cells")
        stripped = [cell.strip() for cell in row]
        if any(stripped):
            rows.append(stripped)
            lines.append(line)
    return Sheet(rows, lines, name, delimiter)


def _from_parquet(data: bytes, name: str) -> Sheet:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    _check(about.num_rows, MAX_ROWS, "rows")
    _check(about.num_rows * about.num_columns, MAX_CELLS, "cells")
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    _check(sum(group.total_byte_size for group in groups), MAX_BYTES, "bytes")
    columns = [[group.column(i) for group in groups] for i in range(about.num_columns)]
    _check(sum(chunk.num_values for chunks in columns for chunk in chunks), MAX_CELLS, "cells")  # A list has many.
    size = 0
    for i, chunks in enumerate(columns):
        for part in _text_sizes(data, file.schema.column(i), chunks):
            size += part
            _check(size, MAX_BYTES, "bytes")
    return _from_frame(file.read().to_pandas(), name)


def _text_sizes(data: bytes, column: Any, chunks: list[Any]) -> Iterator[int]:
    """The bytes of text that one Parquet column unpacks to, a part at a time.

    The file's own sizes count a repeated text or a shared prefix only once.
    """
    import pyarrow.parquet

    count, packed = sum(c.num_values for c in chunks), max((c.total_uncompressed_size for c in chunks), default=1)
    encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
    is_delta = any(encoding.startswith("DELTA") for encoding in encodings)
    if column.physical_type != "BYTE_ARRAY":
        yield count * column.length * (column.physical_type == "FIXED_LEN_BYTE_ARRAY")
    elif is_delta and column.max_repetition_level:
        yield count * packed  # No text is longer than its chunk, and one row may hold them all.
    else:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=None if is_delta else [column.path])
        rows = max(MAX_BYTES // max(packed, 1), 1) if is_delta else MAX_ROWS
        for group in range(len(chunks)):
            for batch in file.iter_batches(rows, row_groups=[group], columns=[column.path]):
                yield sum(map(_text_size, batch.columns))


def _text_size(array: Any) -> int:
    import pyarrow.compute

    if isinstance(array, pyarrow.DictionaryArray):
        return pyarrow.compute.binary_length(array.dictionary).take(array.indices).sum().as_py() or 0
    if isinstance(array, pyarrow.StructArray):
        return sum(map(_text_size, array.flatten()))
    return _text_size(array.values) if pyarrow.types.is_nested(array.type) else array.nbytes


def _records(text: str, find: Finder | None) -> pd.DataFrame | None:
    """JSON records: in a list, one to a line, or inside a wrapper. None for other text."""
    # As pasted from a page: under comments, or in a code fence.
    text = re.sub(r"\A(?:\s*(?://|#|```).*)*", "", text).strip().removesuffix("```").strip()
    if not (text.startswith("{") or (text.startswith("[") and text[1:200].lstrip("[ \t\r\n")[:1] in "{]")):
        return None
    _check(text.count("{"), MAX_ROWS, "rows")
    try:
        document = documents.parse(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        document = [documents.parse(line) for line in text.splitlines() if line.strip()]
    records = (find(document) if find else []) or _gather(document, {})
    if not records:
        raise TableError("The JSON holds no list of records. Save it as one object per option (orient='records').")
    _check(len(records) * len({key for record in records for key in record}), MAX_CELLS, "cells")
    return pd.DataFrame(records, dtype=object)


def _gather(node: Any, outer: dict[str, Any]) -> list[dict[str, Any]]:
    if isinstance(node, list):
        return [outer | record for record in node if isinstance(record, dict)]
    if not isinstance(node, dict):
        return []
    outer = outer | {key: value for key, value in node.items() if isinstance(value, str | int | float)}
    sides = [key for key in node if key.lower() in ("calls", "puts")]
    if sides:
        return [record for key in sides for record in _gather(node[key], outer | {"option_type": key})]
    return max((_gather(child, outer) for child in node.values()), key=len, default=[])


def _from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    """The header is line 1 and the first row line 2, as in the CSV file that the frame would make."""
    _check(len(frame), MAX_ROWS, "rows")
    _check(frame.size, MAX_CELLS, "cells")
    named = any(level is not None and level not in frame.columns for level in frame.index.names)
    if named or not (isinstance(frame.index, pd.RangeIndex) or "strike" in map(str.lower, map(str, frame.columns))):
        frame = frame.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy()
    # NumPy would print an array in a cell to eight digits.
    rows = ([str(cell.tolist() if isinstance(cell, np.ndarray) else cell) for cell in row] for row in cells)
    return _collect(enumerate([header, *rows], 1), name)
