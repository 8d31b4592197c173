"""Refuses a mandate's table that is too large to hold, before it is unpacked."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any

MOST_ROWS = 500_000
# The most rows, cells and bytes of a table of one date, and of one that may have many dates.
OF_ONE_DATE = (MOST_ROWS, 50_000_000, 512 * 2**20)
OF_MANY_DATES = (100_000_000, 500_000_000, 8 * 2**30)
# Beyond these many rows, cells or bytes, each byte of the file may unpack to only so many.
# Parquet packs the same names on every date into almost nothing, and is quick to read.
ALLOWANCES = dict.fromkeys(("text", "xlsx"), (500_000, 5_000_000, 64 * 2**20))
ALLOWANCES["parquet"] = (10_000_000, 40_000_000, 256 * 2**20)
PER_BYTE = {"parquet": (100, 400, 4000), "text": (5, 200, 500), "xlsx": (1, 2, 500)}
_NOUNS = ("rows", "cells", "bytes")


@dataclass(frozen=True)
class SizeLimit:
    """The limits for one file of `packed` bytes. Each check raises `ValueError`."""

    packed: int
    is_of_one_date: bool

    def check(self, form: str, *counts: int) -> None:
        """`counts` are the rows, cells and unpacked bytes so far."""
        most = OF_ONE_DATE if self.is_of_one_date else OF_MANY_DATES
        for at, count in enumerate(counts):
            if count > most[at]:
                kind = "a table of one date" if self.is_of_one_date else "a table"
                raise ValueError(
                    f"it has more than {most[at]:,} {_NOUNS[at]}, the limit for {kind}: check "
                    "that it is the right file"
                )
            if count > max(ALLOWANCES[form][at], PER_BYTE[form][at] * self.packed):
                raise ValueError(
                    f"its {self.packed:,} bytes unpack to {count:,} {_NOUNS[at]} or more, and the "
                    f"limit is {PER_BYTE[form][at]:,} a byte: if you trust it, give it as plain CSV"
                )

    def text(self, blocks: Iterable[bytes]) -> bytes:
        """The blocks of a text or JSON file, joined."""
        kept: list[bytes] = []
        rows = cells = size = 0
        for block in blocks:
            lines, marks = block.count(b"\n"), max(block.count(mark) for mark in b",;\t|")
            is_json = (kept or [block])[0].lstrip()[:1] in (b"{", b"[")
            # JSON may have all its rows on one line, or each cell on a line of its own.
            rows += max(block.count(b"{"), block.count(b"["), marks // 8) if is_json else lines
            cells, size = cells + lines + marks, size + len(block)
            self.check("text", rows, cells, size)
            kept.append(block)
        return b"".join(kept)

    def parquet(self, handle: IO[bytes]) -> None:
        """By its footer, and then by its text, where one long value may stand in every row."""
        import pyarrow as pa
        import pyarrow.compute as pc
        from pyarrow import parquet

        metadata = parquet.read_metadata(handle)
        self.check("parquet", metadata.num_rows, metadata.num_rows * metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        size = sum(chunk.total_uncompressed_size for chunk in chunks)
        columns: list[Any] = [metadata.schema.column(at) for at in range(metadata.num_columns)]
        size += metadata.num_rows * sum(max(column.length or 0, 0) for column in columns)
        self.check("parquet", 0, sum(chunk.num_values for chunk in chunks), size)
        texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(handle, metadata=metadata, read_dictionary=texts)
        for batch in file.iter_batches(2**20, columns=texts) if texts else ():
            for cells in batch.columns:
                while pa.types.is_list(cells.type) or pa.types.is_large_list(cells.type):
                    cells = cells.flatten()
                if pa.types.is_dictionary(cells.type) and len(cells.dictionary):
                    lengths = pc.binary_length(cells.dictionary).take(cells.indices)
                    size += pc.sum(lengths).as_py() or 0
            self.check("parquet", 0, 0, size)

    def workbook(self, handle: IO[bytes]) -> None:
        """By the last row and column that each sheet names, as the cells between are filled in."""
        archive, rows, cells = zipfile.ZipFile(handle), 0, 0
        for name in archive.namelist():
            if not name.endswith(".xml"):
                continue
            with archive.open(name) as sheet:
                height, width, count = 0, 1, 0
                while block := sheet.read(2**22):
                    numbers = re.findall(rb'row [^>]*?\br="(\d{1,15})"', block)
                    height = max([height + block.count(b"<row"), *map(int, numbers)])
                    letters = set(re.findall(rb' r="([A-Z]{2,3})\d', block))
                    width = max([width, *map(_column_number, letters)])
                    count += block.count(b"<c") + block.count(b"<si")
                    self.check("xlsx", rows + height, cells + max(count, height * width))
            rows, cells = rows + height, cells + max(count, height * width)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
