"""Finds the table among a file's rows: below its titles, and above its footers."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, partial
from statistics import median
from typing import Any, NamedTuple

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.cells import from_cell, is_number
from mvdask.ingestion.parsing.sniff import unwrap
from mvdask.ingestion.parsing.vocabulary import is_saved_index
from mvdask.notices import inform, warn
from mvdask.options.table import stating
from mvdask.tables.dates import refuse_dated_sections
from mvdask.tables.headings import folded, meaning_of, unit_of
from mvdask.tables.labels import TOTAL_ROW, as_text, flat, some
from mvdask.tables.names import Names
from mvdask.tables.readings import note_column, note_form, note_headings, note_passed_over

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|(in )?(%|percent|pct|bps?|basis points|fraction|decimal|ratio|units?|text"
    r"|string|str|float|number|[$€£¥]|usd|eur|gbp|chf|jpy|cny)( (p\.? ?a\.?|of \w+))?|[-–—=:]+"
)
_NOTE = re.compile(
    r"(?i).*:|(source|note|as of|date|generated|exported|created|printed|downloaded|page|count"
    r"|rows?|records?|number of|end of)\b.*"
)
# How far down a file its header may be.
MOST_TITLES = 30
Sheet = list[tuple[int, list[str]]]


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def headings(self) -> int:
        """How many of its cells are known names of columns."""
        return sum(len(cell) < 50 and meaning_of(cell) is not None for cell in self.filled)

    @property
    def is_header(self) -> bool:
        return not self.has_number and self.headings > 1


def find_table(
    sheets: list[tuple[str, Sheet]],
    names: Names,
    label: str,
    is_headed: bool | None = None,
    stated: Sequence[str] = (),
) -> pd.DataFrame:
    """The table's cells, indexed by its first column. `names` are those its rows may have.

    The user may have said whether it `is_headed`, and `stated` some of its columns.
    """
    title, rows, others = _first_table(sheets, names)
    top, has_header = _stated_top(rows, is_headed, stated) or _top(rows, names)
    for row in rows[:top]:
        _pass_over(row)
    for name, _ in others:
        note_passed_over(f"the sheet {name!r}")
    if alike := [name for name, each in others if rows[top].filled in (r.filled for r in each)]:
        warn(
            f"{label}: only the sheet {title!r} is read, and not {some(pd.Index(alike))} with the "
            "same columns: choose one, as in "
            f"{stating(sheet=alike[0])}, or put their rows on one sheet"
        )
    elif others:
        inform(f"{label}: the sheet {title!r} is read, of {len(others) + 1}")
    header, start = [str(place) for place in range(len(rows[top].cells))], top
    if has_header:
        header, start = _header(rows, top, names)
    body = _body(rows, top, start, len(header), names, label)
    if not body and not rows[top].headings and re.search(r"[:{]", "".join(rows[top].cells)):
        raise ValueError("it is neither a table nor JSON: remove what stands around the data")
    columns = [
        (heading, cells)
        for heading, *cells in zip(header, *body, strict=True)
        # Columns that are stated by number are counted as the file has them.
        if any(cells) or (heading and has_header) or any(map(str.isdecimal, stated))
    ]
    if len(columns) < 2 - bool(stated):
        raise ValueError("it needs a column of names, and one or more of values")
    headings = [heading if has_header else str(at) for at, (heading, _) in enumerate(columns)]
    if len(columns) > 2 and not stated and _is_row_counter(headings, columns[0][1], names):
        del columns[0], headings[0]
    headings = [heading or str(place) for place, heading in enumerate(headings)]
    index = pd.Index(columns[0][1], object, name=headings[0])
    cells = list(zip(*(cells for _, cells in columns[1:]), strict=True))
    return pd.DataFrame(cells or None, index, headings[1:], dtype=object)


def _stated_top(
    rows: list[_Row], is_headed: bool | None, stated: Sequence[str]
) -> tuple[int, bool] | None:
    """Where the table starts and whether with a header, if what the user stated shows it."""
    if wanted := {folded(name) for name in stated if not name.isdecimal()}:
        for at, row in enumerate(rows[:MOST_TITLES]):
            if wanted <= set(map(folded, row.cells)):
                return at, True
    if is_headed is None:
        return None
    return next((at for at, row in enumerate(rows) if any(row.cells[1:])), 0), is_headed


def _pass_over(row: _Row) -> None:
    note_passed_over(f"line {row.line}: {' '.join(row.filled)[:60]}")


def one_row(contents: Any, names: Names, what: str) -> pd.Series | None:
    """The figures by asset of a table that has a column for each asset. It must have one row."""
    if isinstance(contents, list) and contents and isinstance(contents[0], tuple):
        lines = [cells for _, cells in contents[0][1][:MOST_TITLES] if any(cells[1:])]
        rows = [[cell_text(cell, names) for cell in cells] for cells in lines]
    elif isinstance(contents, pd.DataFrame) and contents.shape[1] > 1:
        table = flat(contents[:MOST_TITLES])
        rows = [list(table.columns), *table.astype(object).map(as_text).to_numpy().tolist()]
    else:
        return None
    top = next((at for at, row in enumerate(rows) if any(cell in names for cell in row)), len(rows))
    # Less any row of units, and a total.
    body = [r for r in rows[top + 1 :] if any(map(is_number, r)) and not TOTAL_ROW.fullmatch(r[0])]
    if not body:
        return None
    header = rows[top]
    places = [at for at, cell in enumerate(header[: len(body[0])]) if cell in names]
    is_headed = len(places) > 1 or (places and "cash" in map(str.lower, header))
    if not is_headed or any(is_number(cell) and cell not in names for cell in header):
        return None
    is_figure = [is_number(body[0][at]) and body[0][at] not in names for at in places]
    if not any(is_figure) or any(
        c in names and not c.isdigit() for row in rows[top + 1 :] for c in row
    ):
        return None
    if len(body) > 1:
        raise InputError(
            f"{what}: cannot tell which row applies, of a table with a column for each asset: "
            f"choose one, as in {stating(where={header[0] or '1': body[-1][0]})}"
        )
    note_form("one row, with a column for each asset")
    note_headings(header)
    pairs = [
        (name, cell)
        for name, cell in zip(header, body[0], strict=False)
        if cell and (name in names or (is_number(cell) and meaning_of(name) != "date"))
    ]
    pairs = [(n, cell) for n, cell in pairs if not is_saved_index(n) and not n.startswith("level ")]
    for name, _ in pairs:
        note_column(name, "value")
    return pd.Series([cell for _, cell in pairs], [name for name, _ in pairs], object)


def _first_table(
    sheets: list[tuple[str, Sheet]], names: Names
) -> tuple[str, list[_Row], list[tuple[str, list[_Row]]]]:
    """The title and rows of the first sheet that is no cover page, and the other sheets."""
    # A long table repeats its dates and names.
    found, text = [], lru_cache(2**16)(partial(cell_text, names=names))
    for title, lines in sheets:
        rows = [_Row(line, list(map(text, cells))) for line, cells in lines]
        rows = [r for r in rows if r.filled and (r.cells[0] in names or r.cells[0][:2] != "# ")]
        if any(len(row.filled) > 1 or _is_named(row, names) for row in rows):
            found.append((title, rows))
    if not found:
        raise ValueError("it needs a column of names, and one or more of values")
    # A table with no rows is one too: an empty list of holdings must not give way to another.
    is_table = [
        len(rows) == 1 or any(_is_named(row, names) for row in rows) or rows[0].is_header
        for _, rows in found
    ]
    return *found.pop(is_table.index(True) if any(is_table) else 0), found


def cell_text(cell: str, names: Names) -> str:
    """A cell as written if it is a known name, or else trimmed."""
    known = (name for name in (from_cell(cell), cell) if name in names.exact)
    trimmed = unwrap(unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b\x1a"))
    if len(trimmed) > 1 and trimmed[0] == trimmed[-1] == '"':  # Quoted after a space.
        trimmed = trimmed[1:-1]
    return next(known, from_cell(trimmed))


def _is_named(row: _Row, names: Names) -> bool:
    return any(cell in names for cell in row.filled)


def _top(rows: list[_Row], names: Names) -> tuple[int, bool]:
    """Where the table starts, and whether that row is a header."""
    counts = Counter(at for row in rows for at, cell in enumerate(row.cells) if cell in names)
    key = counts.most_common(1)[0][0] if counts else 0
    named = [
        at
        for at, row in enumerate(rows)
        if key < len(row.cells) and row.cells[key] in names and not row.is_header
    ]
    # A title may name an asset too, as a fund's names the fund, but it has fewer cells.
    usual = median(len(rows[at].filled) for at in named) if named else 0
    first = next((at for at in named if 2 * len(rows[at].filled) > usual), len(rows))
    above = [
        (row.headings, len(row.filled), -at)
        for at, row in enumerate(rows[:first])
        if any(row.cells[1:]) and row.headings > row.has_number and len(row.cells) >= usual / 2
    ]
    if above:
        return -max(above)[2], True
    wide = [at for at, row in enumerate(rows) if any(row.cells[1:]) or row.cells[0] in names]
    texts = [at for at in wide if at < first and not rows[at].has_number]
    widest = max(texts, key=lambda at: len(rows[at].filled), default=wide[0])
    is_titled = named and len(rows[wide[0]].cells) < len(rows[widest].filled)
    top = widest if is_titled else wide[0]
    cells = rows[top].filled
    is_pair = len(cells) == 2 and is_number(cells[1])
    return top, not (top in named or is_pair)


def _header(rows: list[_Row], top: int, names: Names) -> tuple[list[str], int]:
    """The headings, with what a second row or a row of units adds, and where the data starts."""
    header, start = list(rows[top].cells), top + 1
    repeated = {cell for cell, count in Counter(header).items() if count > 1}

    def add(row: _Row, is_above: bool) -> None:
        for place, cell in enumerate(row.cells[: len(header)]):
            own = header[place]
            if own and _UNIT.fullmatch(cell):
                header[place] += f" ({cell.strip('()[]')})" if unit_of(cell) > 1 else ""
                continue
            joined = " ".join(filter(None, (cell, own) if is_above else (own, cell)))
            # "Cost" above "Value" changes its meaning, and "Limits" above "Max" does not.
            is_changed = meaning_of(joined) not in (None, meaning_of(own))
            if not own or own in repeated or is_changed or unit_of(cell) > unit_of(own):
                header[place] = joined
            elif meaning_of(cell) and not meaning_of(own):
                header[place] = cell

    over = rows[top - 1]
    if top and over.line == rows[top].line - 1 and not over.has_number and any(over.cells[1:]):
        is_title = over.cells[0] and _NOTE.fullmatch(over.cells[0])
        if not is_title and (not over.cells[0] or len(over.cells) == len(header)):
            add(over, is_above=True)
    for row in rows[start : start + 2]:
        if row.has_number or _is_named(row, names) or row.cells == rows[top].cells:
            break
        cells = [cell for cell in row.cells[1:] if cell]
        is_units = cells and all(_UNIT.fullmatch(cell) for cell in cells)
        is_second = row.cells[0] == "" or meaning_of(row.cells[0]) == "name" or row.is_header
        if not (is_units or is_second):
            break
        add(row, is_above=False)
        start += 1
    return [each if each in names.exact else " ".join(each.split()) for each in header], start


def _body(
    rows: list[_Row], top: int, start: int, width: int, names: Names, label: str
) -> list[list[str]]:
    """The rows of data, at one width: less section titles, repeated headers and footers."""
    titles = [" ".join(row.filled) for row in rows[:top]]
    repeats = [row.filled for row in rows[top:start]]
    rows = [row for row in rows[start:] if row.filled not in repeats]
    has_numbers = any(row.has_number for row in rows)
    for at, row in enumerate(rows):
        if at and has_numbers and row.is_header and not _is_named(row, names):
            starts_table = row.line > rows[at - 1].line + 1 or len(rows[at - 1].filled) == 1
            if starts_table and any(later.has_number for later in rows[at:]):
                _say_unread(row, label)
                rows = rows[:at]
                break
    while rows and _is_footer(rows[-1], width, names):
        _pass_over(rows.pop())
    last = max((row.line for row in rows if _is_named(row, names)), default=0)
    texts = [row for row in rows if row.line < last and len(row.filled) < 3 and not row.has_number]
    # A row whose own columns hold a name and a date is data, though the panel lacks that name.
    named = (row for row in rows if texts and _is_named(row, names))
    is_shaped = {tuple(map(bool, row.cells)) for row in named}
    texts = [r for r in texts if len(r.filled) == 1 or tuple(map(bool, r.cells)) not in is_shaped]
    sections = [(row.line, " ".join(row.filled)) for row in texts if not _is_named(row, names)]
    refuse_dated_sections(titles, sections)
    body = []
    for row in rows:
        if len(row.filled) == 1 and not _is_named(row, names) and not row.has_number:
            if _is_unsplit(row.filled[0], names):
                raise ValueError(f"line {row.line} has another separator than the others")
            _pass_over(row)
            continue
        if any(row.cells[width:]):
            raise ValueError(f"line {row.line} has more cells than the first")
        body.append((row.cells + [""] * width)[:width])
    return body


def _say_unread(header: _Row, label: str) -> None:
    note_passed_over(f"a second table, from line {header.line}")
    message = f"{label}: a second table starts at line {header.line}, and is not read"
    if re.search("(?i)transaction|settlement", " ".join(header.filled)):
        inform(message)
    else:
        cure = "if its rows belong to the first, put them under one header"
        cure += f"; to read it instead, give {stating(skip_rows=header.line - 1)}"
        warn(f"{message}: {cure}")


def _is_footer(row: _Row, width: int, names: Names) -> bool:
    first, *rest = row.filled
    if not rest or _is_named(row, names):
        return False
    if row.has_number:
        # With no names to go by, as in a table of linear limits, any row of numbers is data.
        return bool(names.exact) and len(rest) == 1 and _NOTE.fullmatch(first) is not None
    is_prose = any(cell.count(" ") > 3 for cell in row.filled) and len(row.cells) != width
    return is_prose or _NOTE.fullmatch(first) is not None


def _is_unsplit(cell: str, names: Names) -> bool:
    """Whether a lone cell is a row of data, such as "AAPL;0.2" among commas."""
    name, *rest = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", cell) else r"\s+", cell)
    is_short = bool(rest) and len(cell.split()) <= len(rest) + 3 and " " not in name.strip()
    has_number = any(is_number(each.strip()) for each in rest)
    if name.strip() in names:
        return is_short and (has_number or len(rest) == 1)
    return is_short and has_number and re.search(r"[;\t|]", cell) is not None


def _is_row_counter(headings: list[str], cells: list[str], names: Names) -> bool:
    """The index that pandas saves unless told not to."""
    if not is_saved_index(headings[0]) or not all(map(str.isdigit, cells)):
        return False
    return headings[1].lower() in ("asset", "group", "name") or (
        meaning_of(headings[1]) == "name" and not names.exact.issuperset(cells)
    )
