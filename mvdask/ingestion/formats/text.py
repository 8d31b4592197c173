"""Delimited text. Arrow parses clean blocks; the rest are read a line at a time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from mvdask.errors import InputError
from mvdask.ingestion.formats.dialect import Dialect
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.cells import MISSING, is_missing, is_number
from mvdask.ingestion.parsing.converter import BarConverter
from mvdask.ingestion.parsing.sniff import csv_rows
from mvdask.ingestion.parsing.times import is_time

_TAIL_LINES = 12
_SUMMARY = re.compile(r"(?i)(grand )?totals?|sum|summe|average|mean|count|rows|合计|总计")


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
            yield from filter(None, self._block(block, offset))
            offset += len(block)
            if self.ended_early:
                self._notes.guess("of several stacked tables, the first is read (`skip_rows`)")
                return
        self._notes.drop("lines of text below a table", len(self._aside))

    @property
    def has_footer(self) -> bool:
        return bool(self._aside)

    def _block(self, block: bytes, offset: int) -> Iterator[Bars | None]:
        if not block or block.isspace():
            return
        if not self._aside and self._dialect.regular:
            for end in _ends(block):
                for types in (self._dialect.types, self._dialect.text_types):
                    try:
                        bars = self._converter.convert(self._parse(block[:end], types))
                    except (pa.ArrowInvalid, BadCell):
                        continue
                    yield bars
                    if end < len(block):
                        yield self._by_line(block[end:], offset + end)
                    return
        yield self._by_line(block, offset)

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

    def _by_line(self, block: bytes, offset: int) -> Bars | None:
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
            return None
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
        if plan.time is not None and is_time(label, True):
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
