"""Applies what a `Table` states: its file's conventions, its rows, and its columns' roles."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.options.table import FILE_OPTIONS, PERIODS, ROLES, UNITS, Table, statements
from mvdask.tables.dated import stamps_of
from mvdask.tables.dates import holds_dates, joined_dates
from mvdask.tables.headings import folded, numbered
from mvdask.tables.labels import as_text, flat, some
from mvdask.tables.readings import note_column, note_headings, note_passed_over, unit_name

NOTHING = Table({})
_DATED = "date start end roll"
_LIMITS = f"name min max unit {_DATED}"
# What may be stated of each option's table, besides `where` and its file's conventions.
_KEYS = {
    "previous_weights": "asset value unit date",
    "weights": "asset value unit date",
    "trades": "asset value unit",
    "stress_periods": "name",
    "shocks": "name unit",
    "previous_shares": "asset value date",
    "lot_size": "asset value date",
    "prices": "asset value unit date",
    "expected_returns": f"asset value unit per {_DATED}",
    "borrow_cost": f"asset value unit per {_DATED}",
    "groups": f"asset value {_DATED}",
    "universe": f"asset value added removed change joins base {_DATED}",
    "bounds": f"asset min max unit {_DATED}",
    "linear": "name min max unit date",
    "views": f"asset name value versus confidence unit per {_DATED}",
    "exposures": f"asset value factor unit {_DATED}",
    "factor_covariance": f"value factor unit per {_DATED}",
    "specific_variance": f"asset value unit per kind {_DATED}",
}
_TAKE_SEVERAL = ("groups", "exposures", "factor_covariance")
_TAKE_AMOUNTS = ("weights", "previous_weights", "benchmark", "market_weights")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)((?: .*)?)")


@dataclass(frozen=True, eq=False)
class Stated:
    """A table for a reader: its rows or its file, and what the user has stated of it."""

    data: Any
    table: Table = NOTHING
    # The headings in `data` of each role that is stated.
    columns: dict[str, list[str]] = field(default_factory=dict)

    def column(self, role: str) -> str | None:
        return self.columns.get(role, [None])[0]

    @property
    def key(self) -> str | None:
        """The column that labels the rows."""
        return self.column("asset") or self.column("name")

    @property
    def divisor(self) -> float | None:
        """What the figures must be divided by, if their unit is stated."""
        unit = self.table.unit
        return UNITS[unit] if isinstance(unit, str) else unit and 1 / unit

    @property
    def periods(self) -> float:
        """How many of the figures' period make a year."""
        per = self.table.per
        return PERIODS[per] if isinstance(per, str) else per or 1.0

    def unit_text(self, divisor: float) -> str:
        per = self.table.per
        period = f" per {per}" if isinstance(per, str) else f", {per:g} to a year" if per else ""
        return unit_name(divisor) + period

    def of(self, entry: Any) -> Any:
        """One date's entry of this table, under the same statement."""
        return entry if entry is None or self.table is NOTHING else replace(self, data=entry)


def check_statement(table: Table, what: str) -> None:
    """Raise if a `Table` states something that this option would ignore."""
    keys = _KEYS.get(what, _LIMITS if what.endswith("limits") else f"asset value unit {_DATED}")
    for key in statements(table).keys() - {*keys.split(), *FILE_OPTIONS, "where"}:
        raise InputError(
            f"{what}: its table takes no {key}: state any of {', '.join(keys.split())} and where"
        )
    if table.joins is not None and table.change is None:
        raise InputError(f"{what}: joins is a word in the column of changes: state change too")
    if table.unit == "amount" and what not in _TAKE_AMOUNTS:
        raise InputError(f"{what}: only holdings are amounts: state another unit")


def named_columns(table: Table) -> list[str]:
    """Every column that a table's statement names."""
    given = [_listed(getattr(table, role)) for role in ROLES]
    return [each for columns in given for each in columns] + list(map(str, table.where or ()))


def _listed(given: Any) -> list[str]:
    if given is None or given is False:
        return []
    return [str(each) for each in (given if isinstance(given, list | tuple) else [given])]


def applied(table: Table, data: Any, what: str) -> Stated:
    """The rows that the statement keeps, with its columns found and its dates in one column."""
    if hasattr(data, "data_vars") and table.value in data.data_vars:
        return Stated(data[table.value], table)
    rows = _rows(data, what)
    note_headings(headings := list(rows.columns))
    columns = {
        role: _found(given, headings, what, role)
        for role in ROLES
        if (given := _listed(getattr(table, role)))
    }
    if len(columns.get("value", ())) > 1 and what not in _TAKE_SEVERAL:
        raise InputError(f"{what}: its value is one column: choose one")
    used = [name for names in columns.values() for name in names]
    if twice := [name for name in used if used.count(name) > 1]:
        raise InputError(f"{what}: {twice[0]!r} is stated for two roles: keep one")
    for heading, wanted in (table.where or {}).items():
        (name,) = _found([str(heading)], headings, what, "where")
        is_kept = _matches(rows[name], wanted, what)
        note_column(name, "chooses the rows")
        note_passed_over(f"{(~is_kept).sum():,} rows whose {name!r} is not {wanted!r}")
        rows = rows[is_kept]
    if table.date is not None or {"start", "end"} <= columns.keys():
        rows = rows.drop(columns=[n for n in rows if n not in used and holds_dates(n, rows[n])])
    if len(parts := columns.get("date", [])) > 1:
        rows = joined_dates(rows, parts)
        columns["date"] = ["+".join(parts)]
    stated = Stated(rows, table, columns)
    return replace(stated, data=rows.set_index(stated.key or rows.columns[0]))


def _rows(data: Any, what: str) -> pd.DataFrame:
    """With every column under a heading of its own."""
    if isinstance(data, Mapping) and all(isinstance(each, Mapping) for each in data.values()):
        data = pd.DataFrame.from_dict(dict(data), orient="index")
    elif isinstance(data, Mapping) and all(isinstance(each, list) for each in data.values()):
        with suppress(ValueError):
            data = pd.DataFrame(dict(data))
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise InputError(f"{what} has no columns to choose among: state only its units")
    # Rows that were picked from a larger frame keep their old numbers.
    is_counted = data.index.dtype.kind == "i" and data.index.name is None and data.ndim > 1
    first = data.iloc[:, :2].dtypes if is_counted else []
    has_labels = any(dtype.kind in "OUM" for dtype in first)
    rows = flat(data.reset_index(drop=True) if has_labels else pd.DataFrame(data))
    if list(rows.columns) == [str(place) for place in range(rows.shape[1])]:
        return rows.set_axis([f"column {place + 1}" for place in range(rows.shape[1])], axis=1)
    return rows.set_axis(numbered(rows.columns, 1), axis=1)


def _found(given: list[str], headings: list[str], what: str, role: str) -> list[str]:
    if "+".join(given) in headings:  # A flag's + was the heading's own.
        return ["+".join(given)]
    found = []
    for name in given:
        alike = [each for each in headings if each == name]
        alike = alike or [each for each in headings if folded(each) == folded(name)]
        if not alike and name.isdecimal() and 0 < int(name) <= len(headings):
            alike = [headings[int(name) - 1]]
        if len(alike) != 1:
            raise InputError(
                f"{what}: its {role} is stated as {name!r}, which is {'twice' if alike else 'not'} "
                f"among its columns ({some(pd.Index(headings), 20)}): correct it"
            )
        found += alike
    return found


def _matches(cells: pd.Series, wanted: Any, what: str) -> np.ndarray:
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    texts = pd.Index([as_text(each) for each in values], dtype=object)
    choices = [as_text(each) for each in (wanted if isinstance(wanted, list | tuple) else [wanted])]
    is_wanted = texts.str.casefold().isin([each.casefold() for each in choices])
    if not is_wanted.any():
        with suppress(InputError):  # The same day, written another way.
            is_wanted = stamps_of(texts, what).isin(stamps_of(choices, what))
    if not is_wanted.any():
        raise InputError(
            f"{what} has no row whose {cells.name!r} is {wanted!r}: it has {some(texts, 8)}"
        )
    return is_wanted[codes]


def in_plain_forms(contents: Any, table: Table) -> Any:
    """A file's cells or a frame, with dates and numbers that are no longer ambiguous."""
    if table.decimal is None and table.date_order is None:
        return contents
    mark, group = table.decimal or ".", "." if table.decimal == "," else ","
    number = re.compile(rf"[-+($€£ ]*(\d{{1,3}}([{group}]\d{{3}})+|\d*)([{mark}]\d+)?[ %)]*")

    def plain(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        if table.date_order and (found := _DAY_AND_MONTH.fullmatch(cell.strip())):
            day, month = found.group(1, 3) if table.date_order == "dmy" else found.group(3, 1)
            year = int(found[4])
            year += 0 if year > 99 else 2000 if year < 69 else 1900
            return f"{year}-{month:0>2}-{day:0>2}{found[5]}"
        if table.decimal and number.fullmatch(cell):
            return cell.replace(group, "").replace(mark, ".")
        return cell

    if isinstance(contents, pd.DataFrame):
        return contents.map(plain).rename(index=plain, columns=plain)
    if not isinstance(contents, list):
        return contents
    return [
        (title, [(line, [plain(cell) for cell in cells]) for line, cells in lines])
        for title, lines in contents
    ]
