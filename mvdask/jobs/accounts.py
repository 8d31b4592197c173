"""Splits one table of holdings, long or wide, into each account's own."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.jobs.sections import Key, Section
from mvdask.jobs.step import digest
from mvdask.notices import inform
from mvdask.options.table import Table, statements
from mvdask.tables.figures import has_numbers, is_blank
from mvdask.tables.labels import some
from mvdask.tables.reader import Tables
from mvdask.tables.statement import check_statement

_ACCOUNT = re.compile(r"(account|acct|portfolio|fund|client)[ _.-]*(id|name|no|number|code)?", re.I)
_FIGURE = re.compile(r"\W*(weights?|(market[ _]?)?value|shares|quantity|price)\W*", re.I)
_STATE = 'state the column of accounts, as in { path = "FILE", account = "COLUMN" }'


@dataclass(frozen=True)
class Account:
    """An account's rows, as its previous weights, and a checksum of those rows alone."""

    holdings: Table
    checksum: str


def read_accounts(section: Section, storage_options: Mapping[str, Any]) -> dict[str, Account]:
    """The accounts of a section's `accounts` key, by name, in the table's order."""
    given, column = section.values["accounts"], None
    if isinstance(given, dict):
        column = section.expanded(given.get("account"))
        given = {key: value for key, value in given.items() if key != "account"}
    own = replace(section, values={"accounts": given})
    table = own.arguments({"accounts": Key(str | Mapping | Table)})["accounts"]
    if isinstance(table, dict):
        raise section.error("accounts is a file of holdings: give its path")
    table = table if isinstance(table, Table) else Table(table)
    with section.locating_errors():
        check_statement(table, "previous_weights")
        rows = _rows(table, storage_options)
        if column is None:
            found = [name for name in rows if _ACCOUNT.fullmatch(name.strip())]
            if len(found) > 1:
                raise InputError(f"accounts could be named by {some(pd.Index(found))}: {_STATE}")
            column = found[0] if found else None
        books = _wide(rows, table) if column is None else _long(rows, table, column)
        if not books:
            raise InputError("accounts has no holdings: add each account's rows, or its column")
    return {name: Account(book, _checksum(book)) for name, book in books.items()}


def _rows(table: Table, storage_options: Mapping[str, Any]) -> pd.DataFrame:
    """Every column under its heading. The panel, which may not exist yet, has no say."""
    tables = Tables(pd.Index([], dtype=object), storage_options)
    rows = tables.read(replace(table, header=True), "accounts")
    if isinstance(rows, dict):
        raise InputError("accounts must be a table with headings: give it as CSV or Parquet")
    rows = rows.reset_index(drop=isinstance(rows.index, pd.RangeIndex) and not rows.index.name)
    rows = rows.set_axis(rows.columns.map(str), axis=1)
    if len(twice := rows.columns[rows.columns.duplicated()]):
        raise InputError(f"accounts has the column {twice[0]!r} twice: keep one")
    return rows


def _heading(rows: pd.DataFrame, column: Any) -> str:
    if isinstance(column, int) and 0 < column <= rows.shape[1]:
        return rows.columns[column - 1]
    if str(column) not in rows:
        raise InputError(f"accounts has no column {column!r}: give one of {some(rows.columns, 20)}")
    return str(column)


def _long(rows: pd.DataFrame, table: Table, column: Any) -> dict[str, Table]:
    column = _heading(rows, column)
    if rows[column].map(_is_empty).any():
        raise InputError(f"accounts has a row with no {column!r}: name each row's account")
    # Columns that are stated by number would move when that of the accounts is dropped.
    roles = {key: getattr(table, key) for key in ("asset", "value", "date")}
    stated: dict[str, Any] = {k: _heading(rows, v) for k, v in roles.items() if type(v) is int}
    names = rows.pop(column).map(lambda cell: str(cell).strip())
    return {
        str(name): replace(table, path=own.reset_index(drop=True), **stated)
        for name, own in rows.groupby(names.to_numpy(), sort=False)
    }


def _wide(rows: pd.DataFrame, table: Table) -> dict[str, Table]:
    if table.where or table.date:
        raise InputError(
            f"accounts takes where and date only with a row for each holding: {_STATE}"
        )
    asset = _heading(rows, table.asset or 1)
    assets = rows.pop(asset)
    if table.value is not None or any(map(_FIGURE.fullmatch, rows.columns)):
        raise InputError(f"accounts has no column that names the accounts: {_STATE}")
    books = {}
    for name, cells in rows.items():
        is_held = ~cells.map(is_blank).to_numpy(bool)
        if is_held.any() and not any(has_numbers(cells[at : at + 1]) for at in range(len(cells))):
            inform(f"accounts: the column {name!r} has no number, so it is not an account")
            continue
        if not (name := str(name).strip()):
            if is_held.any():
                raise InputError("accounts has a column with no heading: name its account")
            continue
        own = pd.DataFrame({"asset": assets, "weight": cells})[is_held].reset_index(drop=True)
        books[name] = replace(table, path=own, asset="asset", value="weight")
    return books


def _is_empty(cell: Any) -> bool:
    return pd.isna(cell) or not str(cell).strip()


def _checksum(book: Table) -> str:
    cells = sorted(book.path.astype(str).to_numpy().tolist(), key=str)
    return digest([list(book.path.columns), cells, statements(book)])
