"""Splits files into parts that one task can read, and reads each part as bars."""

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
from mvdask.ingestion.discovery.files import EXTENSIONS, SKIPPED, File, is_skipped
from mvdask.ingestion.discovery.paths import partitions
from mvdask.ingestion.discovery.unread import by_content, by_extension, unread_error
from mvdask.ingestion.formats.datasets import read_datasets
from mvdask.ingestion.formats.tables import TableFile, compression, line_blocks, wide_encoding
from mvdask.ingestion.formats.text import CannotSplit, Dialect, TextTable, find_dialect
from mvdask.ingestion.formats.typed import read_feather, read_parquet, sheets
from mvdask.ingestion.notes import ReadContext
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.side_tables import NoPrices, UnclearColumns, path_kind
from mvdask.ingestion.parsing.vocabulary import plain, role_of

# About how much text one task reads.
PART_BYTES = 96 * 2**20
# Roughly what a compressed byte stands for.
_PACKING = 5
_PACKED = re.compile(r"\.(gz|gzip|zst|zstd|bz2|xz|zip|xls[xm]|parquet|parq|pq)$", re.IGNORECASE)

# Titles of worksheets that may hold the first one's assets again.
_NO_ASSET = re.compile(
    r"(?i)(sheet|tabelle|feuil|hoja|лист|工作表) ?\d+|.* \(\d+\)|(dai|week|month|quarter|year)ly"
)


class Part(Protocol):
    """A share of the input that one task reads: a file, some of a file, or an array's rows."""

    @property
    def label(self) -> str: ...

    @property
    def text_bytes(self) -> int:
        """Roughly its size as text."""
        ...

    def read(self, context: ReadContext) -> Iterator[Bars]: ...


@dataclass(frozen=True)
class FilePart:
    file: File
    # Bytes of text, row groups of Parquet or members of an archive. None is the whole file.
    span: range | None = None
    share: float = 1.0
    # The only file, which must then hold prices.
    is_alone: bool = False

    @property
    def label(self) -> str:
        return self.file.label

    @property
    def text_bytes(self) -> int:
        packing = _PACKING if _PACKED.search(self.file.path) else 1
        return int(self.file.size * packing * self.share)

    def read(self, context: ReadContext) -> Iterator[Bars]:
        path = self.file.path if self.file.filesystem is None else self.file.label
        with self.file.open() as handle:
            if not handle.seekable() or not self.file.size:
                handle = io.BytesIO(handle.read())
            file = TableFile(handle, self.file.size, path, self.label)
            yield from (_read if self.is_alone else _read_or_pass)(file, context, self.span)


def divide(file: File, options: ReadOptions, is_alone: bool) -> list[FilePart]:
    """A large file as several parts, where its format lets a reader start in the middle."""
    whole = FilePart(file, is_alone=is_alone)
    count = -(-whole.text_bytes // PART_BYTES)
    if count < 2:
        return [whole]
    with file.open() as handle:
        table = TableFile(handle, file.size, file.path, file.label)
        form, magic = table.format(), table.head(400)
        if form == "parquet":
            from pyarrow import parquet

            units = parquet.ParquetFile(handle).num_row_groups
        elif form != "text":
            units = len(zipfile.ZipFile(handle).infolist()) if form == "zip" else 1
        elif compression(magic) or wide_encoding(magic) or options.encoding:
            units = 1
        else:
            block = next(table.blocks(ReadContext(options)))
            try:
                dialect = find_dialect(block, options, file.path, file.label)
            except NoPrices:
                return [whole]
            multiline = b'"' in block and any(line.count(b'"') % 2 for line in block.splitlines())
            divisible = dialect and dialect.plan.time is not None and not multiline
            units = file.size if divisible and b"\n" in magic + handle.read(2**20) else 1
    count = min(count, units)
    if count < 2:
        return [whole]
    edges = [units * index // count for index in range(count + 1)]
    return [FilePart(file, range(*edge), 1 / count, is_alone) for edge in pairwise(edges)]


def _read_or_pass(
    file: TableFile, context: ReadContext, span: range | None, nested: bool = False
) -> Iterator[Bars]:
    """The bars of one file among several, which is passed over if it holds something else."""
    try:
        yield from _read(file, context, span, nested)
    except NoPrices as side:
        if span is None or not span.start:
            side.pass_over(context.notes)
    except UnclearColumns as error:
        raise InputError(f"{error}; if it holds no prices, name it in `skip_files`") from None


def _read(
    file: TableFile, context: ReadContext, span: range | None, nested: bool = False
) -> Iterator[Bars]:
    form, path, label = file.format(), file.path, file.label
    if form in ("zip", "xlsx") and path.lower().endswith((".ods", ".xlsb", ".npz")):
        raise unread_error(label, *by_extension(path) or ())
    if form == "zip":
        if nested:
            raise InputError(f"{label} is an archive within an archive: unpack the outer one")
        for member in file.members(context.notes, span):
            if is_skipped(member.label, context.options.skip_files):
                context.notes.pass_over(SKIPPED, member.label)
            else:
                yield from _read_or_pass(member, context, None, nested=True)
        return
    if form == "xlsx":
        tables = _workbook(file.handle, path, label, context)
    elif form == "parquet":
        tables = read_parquet(file.handle, path, label, context, span)
    elif form == "feather":
        tables = read_feather(file.handle, path, label, context)
    elif form in ("netcdf", "hdf5"):
        tables = read_datasets(file.handle, path, label, context, form == "hdf5")
    elif unread := by_content(file.first_bytes()):
        raise unread_error(label, *unread)
    elif span is not None:
        tables = _byte_range(file, context, span)
    else:
        tables = _text(lambda: file.blocks(context), path, label, context)
    empty = True
    for bars in tables:
        empty = False
        yield bars
    if span is None or not span.start:
        context.notes.files += 1
        context.notes.drop("empty files", empty and span is None)


def _workbook(handle: IO[bytes], path: str, label: str, context: ReadContext) -> Iterator[Bars]:
    """The first sheet that holds a table, and the sheets that go with it. Others are counted."""
    options = replace(context.options, delimiter=",", encoding=None)
    inner = replace(context, options=options)
    failure = None
    tables: dict[str, tuple[bytes, Dialect]] = {}
    unread = []
    for title, text in sheets(handle, label, options.sheet):
        try:
            # A sheet's title says what it holds, as a file's name does.
            own = f"{EXTENSIONS.sub('', path)}/{title}" if path_kind(title) else path
            dialect = find_dialect(text, options, own, f"{label}, sheet {title}")
        except InputError as error:
            failure = failure or error
            unread.append(title)
            continue
        if dialect and (not tables or _goes_with(next(iter(tables.values()))[1], dialect, title)):
            tables[title] = text, dialect
        elif dialect:
            unread.append(title)
    if failure and not tables:
        raise failure
    if len(tables) > 1:
        context.notes.guess("worksheets of the same form are all read (`sheet`)")
    elif tables and not options.sheet:
        context.notes.guess(f"the table is on sheet {next(iter(tables))} (`sheet`)")
    context.notes.drop("worksheets that were not read (`sheet`)", len(unread))
    for title, (text, _) in tables.items():
        # Of several sheets, each is named as a file in a folder would be.
        own = f"{EXTENSIONS.sub('', path)}/{title}" if len(tables) > 1 else path
        yield from _text(lambda: iter([text]), own, f"{label}, sheet {title}", inner)  # noqa: B023


def _goes_with(first: Dialect, other: Dialect, title: str) -> bool:
    """Whether a sheet holds more of the same: another asset's bars, or more of a long table."""
    plans = first.plan, other.plan
    if any(plan.time is None or plan.blocks for plan in plans):
        return False
    if any(plan.assets is not None for plan in plans):
        return other.plan.assets == [title] and len(first.plan.assets or ()) == 1
    columns = [(plan.asset is None, plain(plan.titles[plan.values[0]])) for plan in plans]
    return columns[0] == columns[1] and not _NO_ASSET.fullmatch(title)


def _text(
    blocks: Callable[[], Iterator[bytes]], path: str, label: str, context: ReadContext
) -> Iterator[Bars]:
    rest = blocks()
    first = next(rest, b"")
    while first.isspace():
        first = next(rest, b"")
    dialect = find_dialect(first, context.options, path, label)
    if not dialect and (more := next(rest, b"")):
        # The first block ends with the header if the next line is very long.
        dialect = find_dialect(first := first + more, context.options, path, label)
    if dialect:
        table = TextTable(dialect, context, path, label, lambda end: _count_lines(blocks(), end))
        named = [value for key, value in partitions(path).items() if role_of(key) == "asset"]
        for bars in table.read(first, rest, dialect.start):
            by_path = dialect.plan.asset is None and dialect.plan.assets is None
            by_path &= not dialect.plan.blocks
            yield replace(bars, assets=named[-1:]) if named and by_path else bars


def _byte_range(file: TableFile, context: ReadContext, span: range) -> Iterator[Bars]:
    """The bars of the lines that begin within a range of bytes."""
    handle, size, path, label = file.handle, file.size, file.path, file.label
    start, stop = (_line_start(handle, edge, label) for edge in (span.start, span.stop))

    def blocks(begin: int, end: int) -> Iterator[bytes]:
        handle.seek(begin)
        return line_blocks(handle, label, context, end - begin)

    def lines_before(end: int) -> int:
        return _count_lines(blocks(0, start)) + _count_lines(blocks(start, stop), end)

    dialect = find_dialect(next(blocks(0, size)), context.options, path, label)
    assert dialect
    table = TextTable(dialect, context, path, label, lines_before)
    rest = blocks(start, stop)
    yield from table.read(next(rest, b""), rest, 0 if start else dialect.start)
    if table.ended_early or (table.has_footer and stop < size):
        raise CannotSplit(label)


def _line_start(handle: Any, offset: int, label: str) -> int:
    if not offset:
        return 0
    handle.seek(offset - 1)
    for _ in range(limits.LINE_BYTES // 65536 + 1):
        place, data = handle.tell(), handle.read(65536)
        if b"\n" in data or not data:
            return place + data.find(b"\n") + 1
    raise CannotSplit(label)


def _count_lines(blocks: Iterator[bytes], end: int | None = None) -> int:
    count = 0
    for block in blocks:
        text = block[:end]
        count += text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
        if end is not None and (end := end - len(block)) <= 0:
            break
    return count
