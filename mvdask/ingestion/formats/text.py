"""Reads delimited text: detects its dialect from the first lines, then parses the rest.

Arrow parses clean blocks, and the others are read a line at a time.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from mvdask.cached import cached_property
from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.discovery.paths import day_in
from mvdask.ingestion.discovery.unread import by_extension, is_fixed_width, unread_error
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.cells import MISSING, is_missing, is_number
from mvdask.ingestion.parsing.columns import plan_columns
from mvdask.ingestion.parsing.converter import BarConverter
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample
from mvdask.ingestion.parsing.side_tables import NoPrices, kind_of_text, path_kind
from mvdask.ingestion.parsing.sniff import TableOutline, csv_rows, outline, split
from mvdask.ingestion.parsing.times import is_time

_SAMPLE_ROWS = 40
# A line, with any short quoted cell that runs over into the next ones.
_LINE = re.compile(
    rb'(?s:(?=.))(?:[^\r\n"]++|(?<![^,;\t|\r\n])"[^"]{0,2000}+"(?![^,;\t|\r\n"])|")*+(?:\r\n|\r|\n|\Z)'
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?")
# Thousands of files from one vendor share a header, and working it out takes longer than parsing.
_known: dict[Any, Dialect] = {}
_TAIL_LINES = 12
_SUMMARY = re.compile(r"(?i)(grand )?totals?|sum|summe|average|mean|count|rows|合计|总计")


@dataclass(frozen=True)
class Dialect:
    outline: TableOutline
    plan: ColumnPlan
    # The byte at which the rows of data begin.
    start: int
    first_row: list[str]
    # The Arrow type that the time column can be parsed to directly.
    time_type: Any

    @cached_property
    def keys(self) -> list[str]:
        return [str(column) for column in range(max(len(self.first_row), max(self.plan.used) + 1))]

    @cached_property
    def text_types(self) -> dict[str, Any]:
        return {str(column): pa.string() for column in self.plan.used}

    @cached_property
    def types(self) -> dict[str, Any]:
        types = self.text_types | {str(column): pa.float64() for column in self.plan.values}
        return types if self.plan.time is None else types | {str(self.plan.time): self.time_type}

    @cached_property
    def header_rows(self) -> list[list[str]]:
        rows = self.outline.header_rows
        return [*rows, *(["\ufeff" + row[0], *row[1:]] for row in rows)]

    @cached_property
    def least_cells(self) -> int:
        """The fewest cells that a whole row has. It is 1 if even the first row is short."""
        names = self.outline.names or self.first_row
        named = max(column for column, name in enumerate(names) if name) + 1
        return named if len(self.first_row) >= named and not self.plan.blocks else 1

    @property
    def regular(self) -> bool:
        """Whether Arrow may parse whole blocks. A time or an asset must mark rows of data."""
        labelled = self.plan.time is not None or self.plan.labels is None
        return labelled and self.outline.delimiter != " "


def find_dialect(block: bytes, options: ReadOptions, path: str, label: str) -> Dialect | None:
    """The dialect of the file that starts with `block`. None if it has no rows of data."""
    header, _, row = block[:2000].partition(b"\n")
    shape = re.sub(rb"\d+", b"0", re.sub(rb"[A-Za-z]+", b"a", row.partition(b"\n")[0]))
    key = options, header, shape, path_kind(path)
    if dialect := _known.get(key):
        return dialect
    dialect = _detect_dialect(block, options, path, label)
    if dialect and dialect.plan.by_name and dialect.start == len(header) + 1:
        plain = dialect.outline.delimiter == "," or dialect.plan.decimal == "."
        if dialect.outline.names and plain and b'"' not in row and len(_known) < 1000:
            _known[key] = dialect
    return dialect


def _detect_dialect(block: bytes, options: ReadOptions, path: str, label: str) -> Dialect | None:
    skip = options.skip_rows or 0
    for count in (_SAMPLE_ROWS, limits.PREAMBLE_LINES + _SAMPLE_ROWS):
        raw = [match[0] for match in islice(_LINE.finditer(block), skip + count)]
        lines = list(map(_decoded, raw))
        found = outline(lines, options, label)
        if len(lines) < skip + count or (found and found.start < len(lines) - 10):
            break
    if (found is None or found.delimiter == " ") and is_fixed_width(lines):
        cure = "cut its fields with pandas.read_fwf, and pass the DataFrame"
        raise unread_error(label, "a file of fixed-width records", cure)
    if found is None:
        _require_empty(lines[skip:], block, path, label)
        return None
    start = sum(map(len, raw[: found.start]))
    rows = _sample_rows(block, start, found)
    if not rows:
        return None
    sample = TableSample(
        label,
        found.width,
        found.names,
        found.fields,
        lambda column: [row[column] if column < len(row) else "" for row in rows],
        delimiter=found.delimiter,
        day=day_in(path),
        path=path,
        header=tuple(row + [""] * (found.width - len(row)) for row in found.header_rows),
    )
    plan = plan_columns(sample, options)
    time_type = pa.string()
    if plan.time is not None and not options.time_format:
        cell = sample.cells(plan.time)[0]
        if _ISO.fullmatch(cell):
            time_type = pa.timestamp("ns")
        elif cell.isdigit():
            time_type = pa.int64()
    return Dialect(found, plan, start, rows[0], time_type)


def _sample_rows(block: bytes, start: int, found: TableOutline) -> list[list[str]]:
    """The first rows, some from further down, and any that share the first row's date."""
    count = max(min(_SAMPLE_ROWS, 100_000 // found.width), 5)
    lines = [match[0] for match in islice(_LINE.finditer(block, start), count)]
    end = start + sum(map(len, lines))
    places = list(range(end, len(block), max((len(block) - end) // 8, 1)))
    cells = split(_decoded(lines[0]), found.delimiter) if lines else []
    stamp = next((c for c in cells[:12] if re.match(r"\d+[-/.]\d+[-/.]\d|\d{8}", c)), None)
    if stamp and (again := block.find(stamp.encode(), end)) > 0:
        places.append(block.rfind(b"\n", 0, again))
    later = (_LINE.match(block, after) for p in places if (after := block.find(b"\n", p) + 1))
    lines += dict.fromkeys(match[0] for match in later if match)
    rows = [split(_decoded(line), found.delimiter) for line in lines]
    rows = [row for row in rows if any(row)]
    # A damaged first row is no guide to the others.
    while len(rows) > 2 and len(rows[0]) != len(rows[1]) == len(rows[2]) == found.width:
        del rows[0]
    return rows[:1] + [
        row
        for row in rows[1:]
        if len(row) == len(rows[0]) and row not in found.header_rows and _has_digits(row) > 1
    ]


def _decoded(line: bytes) -> str:
    return re.sub(r"\r\n?", "\n", line.decode(errors="replace")).rstrip("\n")


def _has_digits(row: list[str]) -> int:
    return sum(bool(re.search(r"\d", cell)) for cell in filter(None, row[:200]))


def _holds_nothing(line: str) -> bool:
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", line)[1:]]
    return bool(cells) and is_missing(cells[-1])


def _require_empty(lines: list[str], block: bytes, path: str, label: str) -> None:
    """Raise unless a file with no data is plainly empty: a header, a title or a short notice."""
    if b"\0" in block[:4096] or block.startswith((b"{", b"[")):
        raise unread_error(label, *by_extension(path) or ("of an unknown format",))
    filled = [line for line in lines if line.strip(' \t,;|"')]
    dated = [line for line in filled if re.match(r'"?\d+[-/.]\d+[-/.]\d', line)]
    rows_of_nothing = len(dated) > 0 and all(map(_holds_nothing, dated))
    long = len(lines) > limits.PREAMBLE_LINES
    if (len(filled) > 4 or dated or (long and not block.isspace())) and not (
        rows_of_nothing and not long
    ):
        problem = (
            f"{label}: found no rows with a time and a number in the first "
            f"{limits.PREAMBLE_LINES:,} lines: pass `delimiter`, `time_format` or `skip_rows`"
        )
        if what := path_kind(path) or kind_of_text(filled):
            raise NoPrices(label, what, problem)
        raise InputError(problem)


class CannotSplit(Exception):
    """A file that was split among tasks has text between its rows, so one task must read it."""


@dataclass
class _Line:
    """A line that is not data. What follows it decides whether it is a footer or a fault."""

    offset: int
    number: int
    cells: list[str]


class TextTable:
    """Reads the rows of one delimited table, and tells them from footers and repeated headers."""

    def __init__(
        self,
        dialect: Dialect,
        context: ReadContext,
        path: str,
        label: str,
        lines_before: Callable[[int], int],
    ) -> None:
        """`lines_before` counts the lines above an offset into the blocks, for messages."""
        self._dialect, self._plan, self._label = dialect, dialect.plan, label
        self._converter = BarConverter(dialect.plan, context, path, label)
        self._notes, self._lines_before = context.notes, lines_before
        self._aside: list[_Line] = []
        self._gap = False
        self.ended_early = False

    def read(self, first: bytes, rest: Iterator[bytes], start: int) -> Iterator[Bars]:
        """The bars from byte `start` of the first block onwards."""
        offset = start
        for block in chain([first[start:]], rest):
            yield from self._block(block, offset)
            offset += len(block)
            if self.ended_early:
                self._notes.guess("of several stacked tables, the first is read (`skip_rows`)")
                return
        self._notes.drop("lines of text below a table", len(self._aside))

    @property
    def has_footer(self) -> bool:
        return bool(self._aside)

    def _block(self, block: bytes, offset: int) -> Iterator[Bars]:
        if not block or block.isspace():
            return
        if not self._aside and self._dialect.regular:
            for end in _ends(block):
                for types in (self._dialect.types, self._dialect.text_types):
                    try:
                        bars = self._converter.convert(self._parse(block[:end], types))
                    except (pa.ArrowInvalid, BadCell):
                        continue
                    yield from bars
                    if end < len(block):
                        yield from self._by_line(block[end:], offset + end)
                    return
        yield from self._by_line(block, offset)

    def _parse(self, block: bytes, types: dict[str, Any]) -> dict[int, Any]:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(
                column_names=self._dialect.keys, use_threads=False, block_size=len(block) + 1
            ),
            arrow_csv.ParseOptions(
                delimiter=self._dialect.outline.delimiter, newlines_in_values=b'"' in block
            ),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=MISSING,
                decimal_point=self._plan.decimal,
                check_utf8=False,
            ),
        )
        return {
            int(key): column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for key, column in zip(types, table.columns, strict=True)
        }

    def _by_line(self, block: bytes, offset: int) -> list[Bars]:
        used, width = self._plan.used, self._dialect.outline.width
        rows, numbers = [], []
        for number, cells in self._rows(block, offset):
            if not any(cells):
                self._gap = True
            elif not self._is_data(cells):
                self._set_aside(_Line(offset, number, cells))
            else:
                if self._aside and not self._goes_on(cells):
                    self.ended_early = True
                    self._require_second_table()
                    break
                if len(cells) < self._dialect.least_cells or any(cells[width:]):
                    problem = f"there are {len(cells)} cells where the table has {width}"
                    raise self._error(offset, number, problem)
                cells += [""] * (width - len(cells))
                rows.append([cells[column] for column in used])
                numbers.append(number)
                self._gap = False
        if not rows:
            return []
        columns = (pa.array(cells, pa.string()) for cells in zip(*rows, strict=True))
        try:
            return self._converter.convert(dict(zip(used, columns, strict=True)))
        except BadCell as bad:
            raise self._error(offset, numbers[bad.row], bad.problem) from None

    def _rows(self, block: bytes, offset: int) -> Iterator[tuple[int, list[str]]]:
        text = block.decode(errors="replace").rstrip("\x1a\0")
        try:
            yield from csv_rows(text, self._dialect.outline.delimiter)
        except BadCell as bad:
            raise self._error(offset, bad.row, bad.problem) from None

    def _is_data(self, cells: list[str]) -> bool:
        plan = self._plan
        if cells[0].startswith("#") and plan.asset != 0:
            return False
        key = next((c for c in (plan.time, plan.clock, plan.labels) if c is not None), None)
        label = cells[key] if key is not None and key < len(cells) else ""
        later = [cells[b.time] for b in plan.blocks if b.time is not None and b.time < len(cells)]
        if plan.time is not None and any(is_time(cell, True) for cell in (label, *later)):
            return True
        if cells in self._dialect.header_rows or _SUMMARY.fullmatch(next(filter(None, cells))):
            return False
        if len(cells) < self._dialect.least_cells and not label[:1].isdigit():
            return False
        # A damaged time beside good numbers is data, and is refused as such.
        values = [cells[column] for column in plan.values if column < len(cells)]
        if plan.time is None and len(values) == len(plan.values) and all(map(is_missing, values)):
            return plan.asset is not None or bool(re.fullmatch(r"\w+ ?\d+", label))
        return any(map(is_number, values)) or (
            len(cells) > 1 and label[:1].isdigit() and any(values)
        )

    def _set_aside(self, line: _Line) -> None:
        if line.cells in self._dialect.header_rows and not self._aside and not self._gap:
            self._notes.drop("repeated headers")
        elif not line.cells[0].startswith("#"):
            self._aside.append(line)

    def _goes_on(self, cells: list[str]) -> bool:
        """Whether the table continues after a repeated header, as where two files were joined."""
        plan, first = self._plan, self._dialect.first_row
        keys = [c for c in (plan.time, plan.clock, plan.labels, plan.asset) if c is not None]
        restarts = all(cells[c : c + 1] == first[c : c + 1] for c in keys)
        if restarts or any(line.cells not in self._dialect.header_rows for line in self._aside):
            return False
        self._notes.drop("repeated headers")
        self._aside.clear()
        return True

    def _require_second_table(self) -> None:
        """Raise unless the text between rows of data ends in the header of a second table."""
        last = self._aside[-1]
        named = sum(not is_missing(cell) for cell in last.cells) > 1
        if not (
            last.cells in self._dialect.header_rows
            or (named and (self._gap or len(self._aside) > 1))
        ):
            line = self._aside[0]
            text = quoted(self._dialect.outline.delimiter.join(line.cells))
            raise self._error(line.offset, line.number, f"{text} is not a row of the table")

    def _error(self, offset: int, number: int, problem: str) -> InputError:
        return InputError(f"{self._label}, line {self._lines_before(offset) + number}: {problem}")


def _ends(block: bytes) -> Iterator[int]:
    """Where Arrow might read to: the end, or short of a footer."""
    yield len(block)
    end = len(block)
    for _ in range(_TAIL_LINES):
        end = max(block.rfind(b"\n", 0, end), 0)
    if end and not block.count(b'"', end) % 2:
        yield end + 1
