"""Says how the readers would read a table, without a panel and without solving anything."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.cells import is_number
from mvdask.notices import collecting
from mvdask.options.mandate import Constraints
from mvdask.options.table import Table, path_of, table_in
from mvdask.tables.change_logs import change_in
from mvdask.tables.dated import Dated, is_stamp
from mvdask.tables.dated_tables import dated
from mvdask.tables.figures import is_blank
from mvdask.tables.folders import dated_files, file_name
from mvdask.tables.headings import meaning_of, words_of
from mvdask.tables.labels import TOTAL_ROW, as_text, flat
from mvdask.tables.membership import dated_universe, listed
from mvdask.tables.model_tables import read_part
from mvdask.tables.names import Names, names_in
from mvdask.tables.orders import read_figures
from mvdask.tables.read_once import TablesReadOnce
from mvdask.tables.reader import OF_ONE_DATE, Tables
from mvdask.tables.readings import Reading, recording
from mvdask.tables.spells import side_of
from mvdask.tables.statement import named_columns

ROWS_SHOWN, MOST_PASSED_OVER = 5, 20
Reader = Callable[[Any, str, Tables], Any]
_VALUES = "expected_returns trading_cost impact borrow_cost max_trade max_active_weight"
_VALUES += " min_position risk_budgets min_weight max_weight"
_BY_NAME = "group_limits active_group_limits factor_limits active_factor_limits"
_MODEL = "exposures factor_covariance specific_variance"
_FAMILIES: dict[str, Reader] = {
    _VALUES: lambda table, what, tables: tables.values(table, what),
    "previous_weights benchmark market_weights": lambda t, what, tables: tables.weights(t, what),
    f"bounds {_BY_NAME}": lambda table, what, tables: tables.limits(table, what),
    "linear": lambda table, what, tables: tables.limits(table, what, others=True),
    "groups": lambda table, what, tables: tables.groups(Constraints(groups=table)),
    "universe": lambda table, what, tables: pd.DataFrame(index=listed(table, tables)),
    "views": lambda table, what, tables: tables.frame(table, what),
    "prices lot_size previous_shares": read_figures,
    _MODEL: read_part,
}
_READERS = {what: reader for family, reader in _FAMILIES.items() for what in family.split()}
# A table's kind is the first whose words are among its headings, or else in its file's name.
_KINDS = {
    "views": r"\b(versus|views?)\b",
    "factor_covariance": r"covar|\bfactor 2\b|\bcov\b",
    "exposures": r"exposure|loading",
    "specific_variance": r"\bspec(ific)? (risk|var|vol)|idio|\b(variance|srisk)\b",
    "bounds": r"\b(min|max|lower|upper|bounds)\b",
    "expected_returns": r"\b(pred\w*|forecast|expected|alpha|score|signal|mu)\b",
    "benchmark": r"benchmark",
    "previous_weights": r"weight|market value|\b(holdings?|positions?|cash|quantity|qty)\b",
    "universe": r"\b(add|added|removed?|members?|universe|constituents|tickers|instruments)\b",
    "trading_cost": r"\b(costs?|commission)\b",
    "groups": r"\b(sectors?|industry|country|groups?)\b",
    "prices": r"\b(prices?|closes?)\b",
}


def inspect_table(
    table: Any,
    what: str | None = None,
    assets: Iterable[Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Read a table as the option `what` would, and say what was made of it.

    `table` is a path, a flag's text, a `Table` or a pandas object. Without `what` the kind is
    guessed, and without `assets` the table's own names stand for the panel's. It raises
    `InputError` where a run would. The result is ready for JSON:

    - kind: the option's name.
    - columns: each one's name, role and unit. One that is not used has the role "passed over".
    - dates: None if the table is plain, or else its form, entries, first and last.
    - passed_over: the columns, lines, sheets and files that are not used, as text.
    - rows: the first few as read, of a dated table's last entry. `count` is how many there are.
    - warnings, notices: what a run would say.
    """
    table = table_in(table) if isinstance(table, str) else table
    what = what and what.lstrip("-").replace("-", "_")
    if what is not None and what not in _READERS:
        nearest = get_close_matches(what, _READERS, 1, cutoff=0)[0]
        raise InputError(f"{what!r} takes no table: the nearest that does is {nearest!r}")
    probe = TablesReadOnce(pd.Index([], dtype=object), storage_options)
    with collecting(is_muted=True):
        grid = _grid(table, probe, what or "table") if what is None or assets is None else []
    what = what or _guessed_kind(table, grid)
    names = pd.Index(_guessed_names(table, grid) if assets is None else list(assets), dtype=object)
    tables, notices = TablesReadOnce(names, storage_options), _Notices()
    with collecting() as warnings, recording() as reading, notices:
        history = _history(table, what, tables)
        place = history.place(None) if history else 0
        if history and history.ages:
            tables.dates[what] = history.label(place)
        with tables.about(what):
            found = _READERS[what](history.entry(place) if history else table, what, tables)
    columns = _columns(reading)
    unused = [f"the column {each['name']!r}" for each in columns if each["role"] == "passed over"]
    return {
        "kind": what,
        "columns": columns,
        "dates": history and _dates(history, reading),
        "passed_over": _some(unused) + _some(reading.passed_over),
        "rows": _rows(found, reading),
        "count": len(found),
        "warnings": list(warnings),
        "notices": notices.messages,
    }


class _Notices(logging.Filter):
    """Keeps the notices that are logged inside, in place of showing them."""

    def __enter__(self) -> None:
        self.messages: list[str] = []
        self._logger = logging.getLogger("mvdask")
        self._level = self._logger.level
        self._logger.setLevel(logging.INFO)
        self._logger.addFilter(self)

    def __exit__(self, *error: object) -> None:
        self._logger.removeFilter(self)
        self._logger.setLevel(self._level)

    def filter(self, record: logging.LogRecord) -> bool:
        self.messages.append(record.getMessage())
        return False


def _history(table: Any, what: str, tables: Tables) -> Dated | None:
    if what == "universe":
        return dated_universe(table, tables)
    is_unnamed = what in f"{_BY_NAME} exposures factor_covariance".split()
    return (
        None
        if what in OF_ONE_DATE
        else dated(table, what, tables, Names(()) if is_unnamed else None)
    )


def _grid(table: Any, tables: Tables, what: str) -> list[list[str]]:
    """The table's cells as text, headings and all."""
    data = table.path if isinstance(table, Table) else table
    if path := path_of(table):
        if files := dated_files(tables.location(table), path, what):
            last = files[max(files)]
            table = replace(table, path=last) if isinstance(table, Table) else last
        data = tables.cells(table, what)
        if isinstance(data, list):
            return [[cell.strip() for cell in cells] for _, lines in data for _, cells in lines]
    if isinstance(data, Mapping):
        data = data["weights"] if isinstance(data.get("weights"), Mapping) else data
        if all(map(is_stamp, data)):
            return [["asset"], *([as_text(name)] for each in data.values() for name in each)]
        return [["asset"], *([as_text(name)] for name in data)]
    with suppress(AttributeError):
        data = data.to_pandas()
    rows = (
        flat(pd.DataFrame(data))
        if isinstance(data, pd.DataFrame | pd.Series)
        else pd.DataFrame(data)
    )
    # Rows from all through a long table, and all of its end, name nearly every asset.
    rows = pd.concat(
        [rows[:: len(rows) // 5000 + 1], rows[-20_000 if rows.shape[1] < 50 else -5 :]]
    )
    cells = rows.map(
        lambda c: ",".join(map(str, c)) if pd.api.types.is_list_like(c) else as_text(c)
    )
    return [list(map(str, rows.columns)), *cells.to_numpy(object).tolist()]


def _is_heading(cell: str) -> bool:
    return bool(meaning_of(cell) or side_of(cell)) and not (cell.isupper() and len(cell) < 5)


def _header(grid: list[list[str]]) -> int:
    """The row with the most known headings, or -1 if the first rows are all data."""
    has_dates = [[is_stamp(cell) for cell in row[1:50]] for row in grid[:2]]
    if len(grid) > 1 and has_dates[0] and all(has_dates[0]) and not any(has_dates[1]):
        return 0  # A column for each date.
    counts = [
        sum(map(_is_heading, row[:50])) * (len(row) > 1 or at == 0)
        for at, row in enumerate(grid[:30])
    ]
    if any(counts):
        return counts.index(max(counts))
    wide = next((at for at, row in enumerate(grid[:30]) if any(row[1:])), None)
    return -1 if wide is None or any(is_number(c) or is_stamp(c) for c in grid[wide]) else wide


def _guessed_kind(table: Any, grid: list[list[str]]) -> str:
    top = _header(grid)
    header, body = grid[top] if top >= 0 else [], grid[top + 1 : top + 200]
    if isinstance(table, Table):
        header = [*header, *named_columns(table)]
    if {"start"} < {side_of(cell) for cell in header} - {None}:
        return "universe"
    for text in (" , ".join(map(words_of, header[:50])), words_of(file_name(path_of(table) or ""))):
        if kind := next((k for k, words in _KINDS.items() if re.search(words, text)), None):
            has_dates = len({c for row in body for c in row[:3] if is_stamp(c)}) > 1
            return "benchmark" if kind == "previous_weights" and has_dates else kind
    has_figures = any(is_number(c) and not c.isdigit() for row in body for c in row)
    return "expected_returns" if has_figures else "universe"


def _guessed_names(table: Any, grid: list[list[str]]) -> list[str]:
    """What the panel's assets would be: the table's column of names, or a wide table's header."""
    top = _header(grid)
    header, body = grid[top] if top >= 0 else [], [row for row in grid[top + 1 :] if any(row)]
    width = max(map(len, body[:100]), default=0)
    header = header + [""] * (width - len(header))

    def cells(place: int, most: int | None = None) -> list[str]:
        found = dict.fromkeys(row[place] for row in body[:most] if place < len(row))
        return [cell for cell in found if cell and not TOTAL_ROW.fullmatch(cell)]

    def rank(place: int) -> tuple[bool, ...]:
        heading, sample = header[place], cells(place, 200)
        is_stated = isinstance(table, Table) and str(table.asset or table.name) in (
            heading,
            str(place + 1),
        )
        is_ticker = re.search(r"(?i)ticker|symbol|code|代码", heading) is not None
        return is_stated, len(sample) > 1, is_ticker, meaning_of(heading) == "name"

    def names_rows(place: int) -> bool:
        sample = cells(place, 200)
        is_change = change_in(header[place], False) and not any(map(is_stamp, sample))
        is_list = any(re.search(r"\d{4},\d{4}", cell) for cell in sample)
        if rank(place)[0] or meaning_of(header[place]) == "name" or is_change or is_list:
            return bool(sample)
        return 2 * sum(not (is_number(c) or is_stamp(c) or is_blank(c)) for c in sample) > len(
            sample
        )

    if not (places := [place for place in range(width) if names_rows(place)]):
        return [
            cell for cell in header if cell and not _is_heading(cell) and cell.lower() != "cash"
        ]
    best = max(places, key=rank)
    is_log = [
        at
        for at in places
        if re.search("(?i)add|remov|delet", header[at]) and rank(at)[2] >= rank(best)[2]
    ]
    is_ragged = top < 0 or is_stamp(header[best])
    found = [cell for at in {best, *is_log, *(places if is_ragged else ())} for cell in cells(at)]
    found = [
        name for cell in found for name in (names_in(cell, Names(())) if "," in cell else [cell])
    ]
    return [
        name for name in dict.fromkeys(found) if not re.search(r"(?i)\bcash\b|^\[|\*\*$|^-+$", name)
    ]


def _columns(reading: Reading) -> list[dict[str, Any]]:
    headings = reading.headings or list(reading.columns)
    is_counted = all(map(str.isdigit, headings))
    # A wide table's figures are read one row at a time, under no heading.
    whole = reading.columns.get("0", ("value", None)) if not is_counted else None
    found = []
    for name in headings:
        role, unit = reading.columns.get(name, ("passed over", None))
        unit = unit or (whole[1] if whole and role == "value" else None)
        found.append(
            {"name": f"column {int(name) + 1}" if is_counted else name, "role": role, "unit": unit}
        )
    return found


def _dates(history: Dated, reading: Reading) -> dict[str, Any]:
    places = [at for at, stamp in enumerate(history.stamps) if stamp.year > 1700] or [0]
    first, last = history.label(places[0]), history.label(places[-1])
    return {"form": reading.form, "entries": len(places), "first": first, "last": last}


def _rows(found: pd.Series | pd.DataFrame, reading: Reading) -> list[dict[str, Any]]:
    rows = found.to_frame("value") if isinstance(found, pd.Series) else found
    rows = rows.iloc[:ROWS_SHOWN, :12].astype(object)
    return [
        {"name": str(name), **{str(key): _plain(cell) for key, cell in row.items()}}
        for name, row in rows.iterrows()
    ]


def _plain(cell: Any) -> Any:
    if isinstance(cell, float):
        return float(cell) if abs(cell) < float("inf") else None
    return as_text(cell)


def _some(texts: list[str]) -> list[str]:
    more = len(texts) - MOST_PASSED_OVER
    return texts[:MOST_PASSED_OVER] + [f"and {more:,} more"] * (more > 0)
