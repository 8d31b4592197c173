"""The one reader of saved tables, for panels and mandates alike.

It knows a file by its first bytes, whatever its name, and undoes archives, compression and
encodings. `parts` turns the tables into bars; `read_cells` gives a small one cell by cell.
"""

from __future__ import annotations

import io
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.discovery.files import is_table
from mvdask.ingestion.formats import streams
from mvdask.ingestion.formats.typed import sheets
from mvdask.ingestion.notes import Notes, ReadContext
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.sniff import commonest_delimiter, csv_rows


@dataclass(frozen=True)
class TableFile:
    """An open file, or a member of an archive. `size` is its bytes as saved."""

    handle: IO[bytes]
    size: int
    path: str
    label: str

    def head(self, size: int = 16) -> bytes:
        self.handle.seek(0)
        head = self.handle.read(size)
        self.handle.seek(0)
        return head

    def format(self) -> str:
        """One of "parquet", "xlsx", "zip" and "text"."""
        magic = self.head()
        if not magic.startswith((b"PK\3\4", b"PK\5\6")):
            return "parquet" if magic.startswith(b"PAR1") else "text"
        archive = zipfile.ZipFile(self.handle)
        unpacked = sum(item.file_size for item in archive.infolist())
        streams.check_expansion(self.label, self.size, unpacked)
        return "xlsx" if "[Content_Types].xml" in archive.NameToInfo else "zip"

    def blocks(self, context: ReadContext) -> Iterator[bytes]:
        """A text file from its start, in blocks of whole lines of UTF-8."""
        stream: Any = self.handle
        if codec := streams.compression(self.head()):
            stream = streams.Decompressed(stream, codec, self.label, self.size)
        return streams.line_blocks(stream, self.label, context)

    def members(self, notes: Notes, span: range | None = None) -> Iterator[TableFile]:
        """The tables in an archive, by name. `span` picks some of its entries."""
        archive = zipfile.ZipFile(self.handle)
        items = sorted(archive.infolist(), key=lambda item: item.filename)
        for item in items if span is None else items[span.start : span.stop]:
            verdict = None if item.is_dir() else len(items) == 1 or is_table(item.filename)
            notes.drop("files that are not tables", verdict is False)
            if not verdict:
                continue
            label = f"{self.label}/{item.filename}"
            path = f"{re.sub(r'(?i)[.]zip$', '', self.path)}/{item.filename}"
            try:
                handle = archive.open(item)
            except (RuntimeError, NotImplementedError):
                raise InputError(
                    f"{label} is encrypted or oddly compressed: unpack it first"
                ) from None
            with handle:
                yield TableFile(handle, item.compress_size, path, label)


def read_cells(
    data: bytes, label: str
) -> pd.DataFrame | dict[str, Any] | list[tuple[int, list[str]]]:
    """A small file's contents. Raises `ValueError` if it holds no table.

    Text and workbooks give each row's line number and cells, as written. Parquet and JSON state
    their own structure, and give a DataFrame or a dict.
    """
    file = TableFile(io.BytesIO(data), len(data), label, label)
    try:
        form = file.format()
        if form == "xlsx":
            texts = (text for _, text in sheets(file.handle, label, None))
            return list(
                csv_rows(next(filter(bytes.strip, texts), b"").decode(), ",", verbatim=True)
            )
    except zipfile.BadZipFile:
        raise ValueError("the workbook is damaged") from None
    if form == "parquet":
        table = pd.read_parquet(file.handle)
        is_counted = isinstance(table.index, pd.RangeIndex) and table.index.name is None
        return table.set_index(table.columns[0]) if is_counted and table.shape[1] > 1 else table
    if form == "zip" or "\0" in (
        text := b"".join(file.blocks(ReadContext(ReadOptions()))).decode()
    ):
        raise ValueError("save it as CSV, xlsx, Parquet or JSON")
    if re.match(r"\s*(\{|\[\s*[^\sA-Za-z])", text):
        record = json.loads(text, object_pairs_hook=_without_repeats)
        return pd.DataFrame(record) if isinstance(record, list) else record
    text = re.sub(r"\Asep=.\r?\n", "", text)
    return list(csv_rows(text, commonest_delimiter(text.splitlines()), verbatim=True))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = {}
    for name, value in pairs:
        if name in record:
            raise ValueError(f"it names {name!r} twice")
        record[name] = value
    return record
