"""The units of reading: a file, some members of an archive, or a stretch of a large file."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Any, Protocol

from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.discovery.files import File, is_table
from mvdask.ingestion.discovery.paths import partitions
from mvdask.ingestion.formats import streams
from mvdask.ingestion.formats.dialect import find_dialect
from mvdask.ingestion.formats.text import Indivisible, TextTable
from mvdask.ingestion.formats.typed import read_parquet, sheets
from mvdask.ingestion.notes import Reading
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.vocabulary import role_of

# About how much text one task reads.
PART_BYTES = 96 * 2**20
# Roughly what a compressed byte stands for.
_PACKING = 5
_PACKED = re.compile(r"\.(gz|gzip|zst|zstd|bz2|xz|zip|xls[xm]|parquet|parq|pq)$", re.IGNORECASE)
_ZIP, _PARQUET = b"PK", b"PAR1"


class Part(Protocol):
    @property
    def label(self) -> str: ...

    @property
    def weight(self) -> int:
        """Roughly its size as text."""
        ...

    def read(self, reading: Reading) -> Iterator[Bars]: ...


@dataclass(frozen=True)
class FilePart:
    file: File
    # Bytes of text, row groups of Parquet or members of an archive. None is the whole file.
    span: range | None = None
    share: float = 1.0

    @property
    def label(self) -> str:
        return self.file.label

    @property
    def weight(self) -> int:
        packing = _PACKING if _PACKED.search(self.file.path) else 1
        return int(self.file.size * packing * self.share)

    def read(self, reading: Reading) -> Iterator[Bars]:
        path = self.file.path if self.file.filesystem is None else self.file.label
        with self.file.open() as handle:
            if not handle.seekable() or not self.file.size:
                handle = io.BytesIO(handle.read())
            yield from _read(handle, self.file.size, path, self.label, reading, self.span)


def divide(file: File, options: ReadOptions) -> list[FilePart]:
    """A large file as several parts, where its format lets a reader start in the middle."""
    whole = FilePart(file)
    count = -(-whole.weight // PART_BYTES)
    if count < 2:
        return [whole]
    with file.open() as handle:
        magic = handle.read(400)
        if magic.startswith(_PARQUET):
            from pyarrow import parquet

            units = parquet.ParquetFile(handle).num_row_groups
        elif magic.startswith(_ZIP):
            archive = zipfile.ZipFile(handle)
            units = 1 if _is_workbook(archive) else len(archive.infolist())
        elif streams.compression(magic) or streams.wide_encoding(magic) or options.encoding:
            units = 1
        else:
            handle.seek(0)
            block = next(streams.line_blocks(handle, file.label, Reading(options)))
            dialect = find_dialect(block, options, file.path, file.label)
            multiline = b'"' in block and any(line.count(b'"') % 2 for line in block.splitlines())
            divisible = dialect and dialect.plan.time is not None and not multiline
            units = file.size if divisible and b"\n" in magic + handle.read(2**20) else 1
    count = min(count, units)
    if count < 2:
        return [whole]
    edges = [units * index // count for index in range(count + 1)]
    return [FilePart(file, range(*edge), 1 / count) for edge in pairwise(edges)]


def _read(
    handle: IO[bytes],
    size: int,
    path: str,
    label: str,
    reading: Reading,
    span: range | None = None,
    nested: bool = False,
) -> Iterator[Bars]:
    """By what the file's first bytes say it is, whatever it is called."""
    magic = handle.read(16)
    handle.seek(0)
    tables: Iterator[Bars]
    if magic.startswith((_ZIP + b"\3\4", _ZIP + b"\5\6")):
        archive = zipfile.ZipFile(handle)
        streams.check_expansion(label, size, sum(item.file_size for item in archive.infolist()))
        if not _is_workbook(archive):
            if nested:
                raise InputError(f"{label} is an archive within an archive: unpack the outer one")
            yield from _members(archive, path, label, reading, span)
            return
        tables = _workbook(handle, path, label, reading)
    elif magic.startswith(_PARQUET):
        tables = read_parquet(handle, path, label, reading, span)
    elif span is not None:
        tables = _stretch(handle, size, path, label, reading, span)
    else:
        codec = streams.compression(magic)

        def blocks() -> Iterator[bytes]:
            handle.seek(0)
            stream = streams.Unpacked(handle, codec, label, size) if codec else handle
            return streams.line_blocks(stream, label, reading)

        tables = _text(blocks, path, label, reading)
    empty = True
    for bars in tables:
        empty = False
        yield bars
    if span is None or not span.start:
        reading.notes.files += 1
        reading.notes.drop("empty files", empty and span is None)


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.NameToInfo


def _members(
    archive: zipfile.ZipFile, path: str, label: str, reading: Reading, span: range | None
) -> Iterator[Bars]:
    items = sorted(archive.infolist(), key=lambda item: item.filename)
    for item in items if span is None else items[span.start : span.stop]:
        verdict = None if item.is_dir() else len(items) == 1 or is_table(item.filename)
        reading.notes.drop("files that are not tables", verdict is False)
        if not verdict:
            continue
        inner = f"{label}/{item.filename}"
        try:
            member = archive.open(item)
        except (RuntimeError, NotImplementedError):
            raise InputError(f"{inner} is encrypted or oddly compressed: unpack it first") from None
        with member:
            where = f"{re.sub(r'(?i)[.]zip$', '', path)}/{item.filename}"
            yield from _read(member, item.compress_size, where, inner, reading, nested=True)


def _workbook(handle: IO[bytes], path: str, label: str, reading: Reading) -> Iterator[Bars]:
    """The first sheet that holds a table."""
    options = replace(reading.options, delimiter=",", encoding=None)
    inner = Reading(options, reading.date_order, reading.notes)
    failure = None
    for title, text in sheets(handle, label, options.sheet):
        place = f"{label}, sheet {title}"
        try:
            dialect = find_dialect(text, options, path, place)
        except InputError as error:
            failure = failure or error
            continue
        if dialect:
            if not options.sheet:
                reading.notes.guess(f"the table is on sheet {title} (--sheet)")
            yield from _text(lambda: iter([text]), path, place, inner)  # noqa: B023
            return
    if failure:
        raise failure


def _text(
    blocks: Callable[[], Iterator[bytes]], path: str, label: str, reading: Reading
) -> Iterator[Bars]:
    rest = blocks()
    first = next(rest, b"")
    while first.isspace():
        first = next(rest, b"")
    if dialect := find_dialect(first, reading.options, path, label):
        table = TextTable(dialect, reading, path, label, lambda end: _count_lines(blocks(), end))
        named = [value for key, value in partitions(path).items() if role_of(key) == "asset"]
        for bars in table.read(first, rest, dialect.start):
            by_path = dialect.plan.asset is None and dialect.plan.assets is None
            yield replace(bars, assets=named[-1:]) if named and by_path else bars


def _stretch(
    handle: IO[bytes], size: int, path: str, label: str, reading: Reading, span: range
) -> Iterator[Bars]:
    """The lines that begin within a range of bytes."""
    start, stop = (_line_start(handle, edge, label) for edge in (span.start, span.stop))

    def blocks(begin: int, end: int) -> Iterator[bytes]:
        handle.seek(begin)
        return streams.line_blocks(handle, label, reading, end - begin)

    def lines_before(end: int) -> int:
        return _count_lines(blocks(0, start)) + _count_lines(blocks(start, stop), end)

    dialect = find_dialect(next(blocks(0, size)), reading.options, path, label)
    assert dialect
    table = TextTable(dialect, reading, path, label, lines_before)
    rest = blocks(start, stop)
    yield from table.read(next(rest, b""), rest, 0 if start else dialect.start)
    if table.ended_early or (table.has_footer and stop < size):
        raise Indivisible(label)


def _line_start(handle: Any, offset: int, label: str) -> int:
    if not offset:
        return 0
    handle.seek(offset - 1)
    for _ in range(limits.LINE_BYTES // 65536 + 1):
        place, data = handle.tell(), handle.read(65536)
        if b"\n" in data or not data:
            return place + data.find(b"\n") + 1
    raise Indivisible(label)


def _count_lines(blocks: Iterator[bytes], end: int | None = None) -> int:
    count = 0
    for block in blocks:
        text = block[:end]
        count += text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
        if end is not None and (end := end - len(block)) <= 0:
            break
    return count
