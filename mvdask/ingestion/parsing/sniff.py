"""Where the table in a text file begins, what separates its cells, and what its header is."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.notes import BadCell
from mvdask.ingestion.options import ReadOptions, separator
from mvdask.ingestion.parsing.cells import is_missing, is_number
from mvdask.ingestion.parsing.times import is_clock, is_time
from mvdask.ingestion.parsing.vocabulary import role_of

# In order of preference: a comma beside a semicolon is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_FIELDS = ("price", "return", "bar", "other", "value", "percent")
# Unnamed times are looked for among this many columns at each end.
_REACH = 12
Row = list[str]


@dataclass(frozen=True)
class TableOutline:
    delimiter: str
    # The number of lines above the first row of data.
    start: int
    width: int
    names: Row | None
    # Under a two-row header, each column's field; `names` then holds the assets.
    fields: Row | None
    # Every line of the header, to know it when it comes again.
    header_rows: tuple[Row, ...] = ()


def split(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [unwrap(cell.strip()) for cell in cells]


def csv_rows(text: str, delimiter: str, verbatim: bool = False) -> Iterator[tuple[int, Row]]:
    """Each row's line number and cells. They lose padding and ="..." unless `verbatim`."""
    lines = io.StringIO(text, newline="" if verbatim else None)
    if not verbatim and (delimiter == " " or '"' not in text):
        yield from enumerate((split(line, delimiter) for line in lines), 1)
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=not verbatim), 1
    try:
        for cells in reader:
            yield number, cells if verbatim else [unwrap(cell.strip()) for cell in cells]
            number = reader.line_num + 1
    except csv.Error:
        raise BadCell(number, "a quote is never closed") from None


def commonest_delimiter(lines: list[str]) -> str:
    """The delimiter on the most lines, for tables that may have no times or numbers to go by."""
    return max(_DELIMITERS[:-1], key=lambda mark: sum(mark in line for line in lines))


def unwrap(cell: str) -> str:
    """Exports write ="000001" to keep a code's zeros in Excel."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def outline(lines: list[str], options: ReadOptions, label: str) -> TableOutline | None:
    """Find the delimiter, the first row of data and the header. None if there is no data."""
    skip = options.skip_rows or 0
    lines = [""] * skip + lines[skip:]
    delimiters = [separator(options.delimiter)] if options.delimiter else list(_DELIMITERS)
    delimiters = [d for d in delimiters if any(d in line for line in lines)]
    for delimiter in delimiters:
        limits.check_width(label, max(line.count(delimiter) for line in lines) + 1)
    found: list[tuple[bool, int, int, str]] = []
    for finder in (_dated_start, _undated_start):
        for rank, delimiter in enumerate(delimiters):
            if delimiter == " " and found:
                break
            if hit := finder(_Rows(lines, delimiter), options):
                found.append((not hit[1], rank, hit[0], delimiter))
        if found:
            *_, start, delimiter = min(found)
            return _with_header(_Rows(lines, delimiter), start, options, label)
    return None


class _Rows:
    """Lines, split only when they are looked at."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.lines, self.delimiter = lines, delimiter
        self._split: dict[int, Row] = {}

    def __getitem__(self, index: int) -> Row:
        if index not in self._split:
            self._split[index] = split(self.lines[index], self.delimiter)
        return self._split[index]

    def after(self, index: int) -> Row | None:
        rows = (self[i] for i in range(index + 1, len(self.lines)))
        return next((row for row in rows if any(row) and not row[0].startswith("#")), None)


def _dated_start(rows: _Rows, options: ReadOptions) -> tuple[int, bool] | None:
    """The first row with a time and a number, and whether the next row is like it."""
    named: set[int] = set()
    lone = None
    wanted = (options.time_column or "").lower().split(",")

    def timed(cells: Row, column: int) -> bool:
        cell = cells[column] if column < len(cells) else ""
        if column in named:
            patterned = options.time_format and re.search(r"\d", cell)
            return bool(patterned) or is_time(cell, True) or is_clock(cell)
        return is_time(cell, False) and (column < 2 or not is_number(cell))

    for index, line in enumerate(rows.lines):
        if rows.delimiter not in line:
            continue
        row = rows[index]
        if row[0].startswith("#") and any(map(is_number, row)):
            continue
        reach = sorted({*range(min(len(row), _REACH)), len(row) - 1, *named})

        column = next((c for c in reach if timed(row, c)), None)
        if column is None:
            named.update(c for c in reach if c < len(row) and role_of(row[c]) == "time")
            named.update(c for c, cell in enumerate(row) if cell and cell.lower() in wanted)
        elif any(is_number(cell) for c, cell in enumerate(row) if c != column):
            following = rows.after(index)
            start = index
            while start and len(rows[start - 1]) == len(row) and timed(rows[start - 1], column):
                start -= 1
            if following and timed(following, column):
                alike = len(following) == len(row)
                if not alike and index and len(rows[index - 1]) == len(following):
                    continue  # The header sides with the next row, so this one is damaged.
                return start, alike
            more_data = following and len(following) >= len(row) and _numeric(following)
            if lone is None and not more_data:
                lone = start, False
            elif lone is None and named:
                # The next row's time is damaged, which its reader will say.
                return start, False
    return lone


def _numeric(row: Row) -> bool:
    cells = [cell for cell in row[1:] if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) >= len(cells) > 0


def _undated_start(rows: _Rows, options: ReadOptions) -> tuple[int, bool] | None:
    for index, line in enumerate(rows.lines):
        if rows.delimiter not in line or not _numeric(row := rows[index]):
            continue
        following = rows.after(index)
        if following and not (_numeric(following) and len(following) == len(row)):
            continue
        if following and options.header is not False and _codes_above(row, following):
            continue
        if following or (index and len(rows[index - 1]) == len(row)):
            return index, True
    return None


def _codes_above(row: Row, following: Row) -> bool:
    """Whether the row is a header of whole numbers, such as 0,1,2 or 600004,600005."""
    whole = all(cell.isdigit() for cell in row[1:])
    return whole and not all(cell.isdigit() for cell in following[1:])


def _with_header(rows: _Rows, start: int, options: ReadOptions, label: str) -> TableOutline:
    first = rows[start]
    width = len(first)
    start = _damaged_start(rows, start)
    above: list[Row] = []
    for index in range(start - 1, -1, -1):
        row = _header_row(rows, index, first)
        if row and any(row) and not all(re.fullmatch(r"[-=:+ ]*", cell) for cell in row):
            above.insert(0, row)
        elif above or (row is None and index < start - 3):
            break
        if len(above) == 3:
            break
    if options.header and not above:
        if start == (options.skip_rows or 0):
            return TableOutline(rows.delimiter, start + 1, width, first, None, (first,))
        raise InputError(f"{label}: no line above line {start + 1} has its {width} columns")
    if options.header is False or not above:
        previous = rows[start - 1] if start else []
        if options.header is None and sum(map(bool, previous)) > 2 and role_of(previous[0]):
            raise InputError(
                f"{label}, line {start + 1}: there are {width} cells under a header of "
                f"{len(previous)}: check the `delimiter` and `decimal` mark"
            )
        return TableOutline(rows.delimiter, start, width, None, None)
    names, fields = _levels(above)
    if sum(map(bool, names)) < 2 < sum(map(bool, first)) and not role_of(names[0]):
        # A title that a spreadsheet padded to the table's width.
        return TableOutline(rows.delimiter, start, width, None, None)
    return TableOutline(rows.delimiter, start, len(names), names, fields, tuple(above))


def _damaged_start(rows: _Rows, start: int) -> int:
    """Move the start up over damaged rows of numbers, so that they are reported and not skipped."""
    width = len(rows[start])
    for index in range(start - 1, max(start - 20, -1), -1):
        row = rows[index]
        named = any(role_of(cell) == "time" for cell in row[:_REACH])
        numbers = [cell for cell in row if is_number(cell) and not cell.isdigit()]
        if named or not (numbers or any(is_time(cell, False) for cell in row[:2])):
            fits = len(row) == width and sum(map(bool, row)) > 1
            return index + 1 if fits else start
    return start


def _header_row(rows: _Rows, index: int, first: Row) -> Row | None:
    """The line as a header for the row `first`; empty if it is blank, None if it does not fit."""
    line = re.sub(r"^# [# ]*", "", rows.lines[index])
    if not line.strip():
        return []
    used = max(c for c, cell in enumerate(first) if cell) + 1
    for delimiter in dict.fromkeys((rows.delimiter, *_DELIMITERS)):
        row = split(line, delimiter)
        known = sum(bool(role_of(cell)) for cell in row[:_REACH])
        if delimiter != rows.delimiter and known < 2:
            continue
        if len(row) == len(first) or (len(row) >= used and (known or not row[-1] or not first[-1])):
            return row + [""] * (len(first) - len(row))
        if len(row) == len(first) - 1 > 1 and _has_row_names(row, first):
            return ["", *row]
    return None


def _has_row_names(row: Row, first: Row) -> bool:
    """R writes no header for its row names."""
    if role_of(row[0]) == "time":
        return is_time(first[1], True) and not is_time(first[0], False)
    return all(row) and not any(" " in cell for cell in row)


def _levels(above: list[Row]) -> tuple[Row, Row | None]:
    """The row that names the columns and, in a two-row header, the row of fields."""
    full = [row for row in above if any(row[1:])] or above
    corner = next((row[0] for row in reversed(above) if role_of(row[0]) == "time"), "")
    for fields, names in zip(full[-2:], full[-2:][::-1], strict=True):
        kinds = [cell for cell in _filled(fields)[1:] if cell]
        if fields is names or 2 * sum(role_of(c) in _FIELDS for c in kinds) <= len(kinds):
            continue
        pairs = list(zip(_filled(fields)[1:], _filled(names)[1:], strict=False))
        labelled = role_of(names[0]) == "asset" and role_of(fields[0]) != "asset"
        several = len(set(kinds)) < len(kinds) and all(name for _, name in pairs)
        if len(set(pairs)) == len(pairs) and (labelled or several):
            return [corner, *_filled(names)[1:]], ["", *_filled(fields)[1:]]

    def merit(row: Row) -> tuple[int, bool]:
        return len(set(row) - {""}), any(role_of(cell) == "time" for cell in row[:_REACH])

    # Of rows that name about as many columns, the one that names the time; then the lowest.
    most = max(merit(row)[0] for row in full)
    names = max(reversed(full), key=lambda row: (merit(row)[0] >= most - 1, *merit(row)[::-1]))
    return ([corner, *names[1:]] if corner and not merit(names)[1] else names), None


def _filled(row: Row) -> Row:
    """Merged cells are saved as one name and then blanks."""
    filled = row[:2]
    for cell in row[2:]:
        filled.append(cell or filled[-1])
    return filled
