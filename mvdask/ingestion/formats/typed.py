"""Tables whose cells have types: Parquet files, workbooks and Arrow tables."""

from __future__ import annotations

import ast
import csv
import datetime
import io
from collections.abc import Iterable, Iterator
from functools import cache
from typing import IO, Any

import pyarrow as pa

from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.discovery.paths import day_in, partitions
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.columns import plan_columns
from mvdask.ingestion.parsing.converter import BarConverter
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample
from mvdask.ingestion.parsing.vocabulary import role_of
from mvdask.notices import ignoring

_BATCH_CELLS = 12_000_000
_BATCH_ROWS = 500_000
_SAMPLE_ROWS = 40


def read_parquet(
    handle: IO[bytes], path: str, label: str, context: ReadContext, groups: range | None = None
) -> Iterator[Bars]:
    from pyarrow import parquet

    size = handle.seek(0, io.SEEK_END)
    # Unbuffered, Arrow holds a whole row group, which may be the whole file.
    buffer = 2**16 if size > _BATCH_CELLS * 8 else 0
    file = parquet.ParquetFile(handle, pre_buffer=False, buffer_size=buffer)
    metadata, names = file.metadata, file.schema_arrow.names
    limits.check_width(label, len(names))
    if not metadata.num_rows:
        return
    # Nulls cost next to nothing on disk, so only a far larger ratio marks a bomb.
    limits.check_expansion(label, size, metadata.num_rows * len(names) // 20)
    rows = max(min(_BATCH_CELLS // len(names), _BATCH_ROWS), 1)
    keys = {k: v for k, v in partitions(path).items() if role_of(k) in ("asset", "time")}
    first = sum(metadata.row_group(g).num_rows for g in range(groups.start if groups else 0))

    def batches(groups: range | None) -> Iterator[Any]:
        return file.iter_batches(rows, row_groups=groups, use_threads=len(names) > 100)

    # Every task plans from the top of the file, so that all agree.
    head = next(batches(None)) if groups and groups.start else None
    yield from read_batches(
        batches(groups), path, label, context, keys=keys, head=head, first=first
    )


def read_feather(handle: IO[bytes], path: str, label: str, context: ReadContext) -> Iterator[Bars]:
    """Arrow's file and stream formats, and Feather's first version."""
    from pyarrow import feather, ipc

    size, unpacked = handle.seek(0, io.SEEK_END), 0
    handle.seek(0)
    magic = handle.read(4)
    handle.seek(0)
    if magic == b"ARRO":
        file = ipc.open_file(handle)
        stored: Iterable[Any] = map(file.get_batch, range(file.num_record_batches))
    else:
        stored = (
            feather.read_table(handle).to_batches() if magic == b"FEA1" else ipc.open_stream(handle)
        )

    def batches() -> Iterator[Any]:
        nonlocal unpacked
        for batch in stored:
            limits.check_width(label, batch.num_columns)
            limits.check_expansion(label, size, unpacked := unpacked + batch.nbytes // 20)
            rows = max(min(_BATCH_CELLS // max(batch.num_columns, 1), _BATCH_ROWS), 1)
            yield from (batch.slice(row, rows) for row in range(0, len(batch), rows))

    keys = {k: v for k, v in partitions(path).items() if role_of(k) in ("asset", "time")}
    yield from read_batches(batches(), path, label, context, keys=keys)


def read_batches(
    batches: Iterable[Any],
    path: str,
    label: str,
    context: ReadContext,
    *,
    keys: dict[str, str] | None = None,
    head: Any = None,
    first: int = 0,
) -> Iterator[Bars]:
    """`keys` are columns with one value, which a partitioned data set keeps in the path."""
    converter = None
    constants: dict[str, str] = {}

    def columns(batch: Any) -> list[Any]:
        return batch.columns + [pa.repeat(value, len(batch)) for value in constants.values()]

    for batch in batches:
        if keys and converter is None:
            constants = {key: value for key, value in keys.items() if key not in batch.schema.names}
        arrays = columns(batch)
        if converter is None:
            top = arrays if head is None else columns(head)
            plan = _plan(batch.schema.names + list(constants), top, path, label, context)
            converter = BarConverter(plan, context, path, label, rows=first)
        try:
            yield from converter.convert(dict(enumerate(arrays)))
        except BadCell as bad:
            raise InputError(f"{label}, row {first + bad.row + 1}: {bad.problem}") from None
        first += len(batch)


def _plan(
    names: list[str], arrays: list[Any], path: str, label: str, context: ReadContext
) -> ColumnPlan:
    types = [array.type for array in arrays]
    rows = list(range(min(len(arrays[0]), _SAMPLE_ROWS)))
    timed = (
        c for c, n in enumerate(names) if pa.types.is_temporal(types[c]) or role_of(n) == "time"
    )
    if len(names) < 100 and (time := next(timed, None)) is not None:
        import pyarrow.compute as pc

        # A later row with the first row's time shows which column tells assets apart.
        if not pa.types.is_dictionary(types[time]) and len(arrays[time]) > len(rows):
            again = pc.index(arrays[time], arrays[time][0], start=len(rows)).as_py()
            rows += [again] if again > 0 else []

    @cache
    def cells(column: int) -> list[str]:
        array = arrays[column]
        values = array[:_SAMPLE_ROWS].to_pylist() + [array[r].as_py() for r in rows[_SAMPLE_ROWS:]]
        return ["" if value is None else str(value).strip() for value in values]

    fields = None
    if pairs := _pairs(names):
        fields, names = pairs
    floats = frozenset(c for c, kind in enumerate(types) if pa.types.is_floating(kind))
    stripped = [name.strip() for name in names]
    sample = TableSample(
        label, len(names), stripped, fields, cells, floats, day=day_in(path), path=path
    )
    return plan_columns(sample, context.options)


def _pairs(names: list[str]) -> tuple[list[str], list[str]] | None:
    """pandas saves two levels of columns as "('Close', 'AAPL')"."""
    if 2 * sum(name.startswith("('") for name in names) < len(names):
        return None
    try:
        pairs = [ast.literal_eval(n) if n.startswith("('") else (n, n) for n in names]
        upper, lower = ([str(part) for part in level] for level in zip(*pairs, strict=True))
    except (ValueError, SyntaxError):
        return None
    known = [sum(role_of(name) is not None for name in level) for level in (upper, lower)]
    return (upper, lower) if known[0] >= known[1] else (lower, upper)


def sheets(handle: IO[bytes], label: str, wanted: str | None) -> Iterator[tuple[str, bytes]]:
    """Each worksheet's name and its cells as CSV, in which line n is row n."""
    import openpyxl

    with ignoring("openpyxl"):
        try:
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
        except (KeyError, ValueError) as error:
            raise InputError(f"{label} is not a workbook that can be read: {error}") from None
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    chosen = [sheet for sheet in book.worksheets if sheet.title == wanted] if wanted else visible
    if not chosen and wanted:
        if not (wanted.isdigit() and 1 <= int(wanted) <= len(book.worksheets)):
            have = ", ".join(map(quoted, book.sheetnames))
            raise InputError(f"{label} has no `sheet` {quoted(wanted)}: it has {have}")
        chosen = [book.worksheets[int(wanted) - 1]]
    for sheet in chosen:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
        rows = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        left = min(
            (next(c for c, cell in enumerate(row) if cell) for row in rows if any(row)), default=0
        )
        width = max(map(len, rows), default=0)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            (row + [""] * (width - len(row)))[left:] if any(row) else [] for row in rows
        )
        yield sheet.title, text.getvalue().encode()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        # Day numbers carry rounding errors of a few microseconds.
        value = (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
        return value.removesuffix(".000")
    lines = () if value is None else str(value).strip().splitlines()
    return "\n".join(" ".join(line.split()) for line in lines)
