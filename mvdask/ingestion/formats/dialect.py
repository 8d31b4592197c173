"""Detects a text file's dialect from its first lines: delimiter, header, columns and types."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import pyarrow as pa

from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.discovery.paths import day_in
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.cells import is_missing
from mvdask.ingestion.parsing.columns import plan_columns
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample
from mvdask.ingestion.parsing.sniff import TableOutline, outline, split

_SAMPLE_ROWS = 40
# A line, with any short quoted cell that runs over into the next ones.
_LINE = re.compile(
    rb'(?s:(?=.))(?:[^\r\n"]++|(?<![^,;\t|\r\n])"[^"]{0,2000}+"(?![^,;\t|\r\n"])|")*+(?:\r\n|\r|\n|\Z)'
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?")
# Thousands of files from one vendor share a header, and working it out takes longer than parsing.
_known: dict[Any, Dialect] = {}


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
        return named if len(self.first_row) >= named else 1

    @property
    def regular(self) -> bool:
        """Whether Arrow may parse whole blocks. A time or an asset must mark rows of data."""
        labelled = self.plan.time is not None or self.plan.labels is None
        return labelled and self.outline.delimiter != " "


def find_dialect(block: bytes, options: ReadOptions, path: str, label: str) -> Dialect | None:
    """The dialect of the file that starts with `block`. None if it has no rows of data."""
    header, _, row = block[:2000].partition(b"\n")
    shape = re.sub(rb"\d+", b"0", re.sub(rb"[A-Za-z]+", b"a", row.partition(b"\n")[0]))
    key = options, header, shape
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
    if found is None:
        _require_empty(lines[skip:], block, label)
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
    return " ".join(line.decode(errors="replace").replace("\r", "\n").rstrip("\n").split("\n"))


def _has_digits(row: list[str]) -> int:
    return sum(bool(re.search(r"\d", cell)) for cell in filter(None, row[:200]))


def _holds_nothing(line: str) -> bool:
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", line)[1:]]
    return bool(cells) and is_missing(cells[-1])


def _require_empty(lines: list[str], block: bytes, label: str) -> None:
    """Raise unless a file with no data is plainly empty: a header, a title or a short notice."""
    if b"\0" in block[:4096] or block.startswith((b"\xd0\xcf", b"%PDF", b"{", b"[", b"<!", b"<h")):
        raise InputError(f"{label} is not a CSV, TSV, Parquet or xlsx file: save it as one")
    filled = [line for line in lines if line.strip(' \t,;|"')]
    dated = [line for line in filled if re.match(r'"?\d+[-/.]\d+[-/.]\d', line)]
    rows_of_nothing = len(dated) > 0 and all(map(_holds_nothing, dated))
    long = len(lines) > limits.PREAMBLE_LINES
    if (len(filled) > 4 or dated or (long and not block.isspace())) and not (
        rows_of_nothing and not long
    ):
        raise InputError(
            f"{label}: found no rows with a time and a number in the first "
            f"{limits.PREAMBLE_LINES:,} lines: pass `delimiter`, `time_format` or `skip_rows`"
        )
