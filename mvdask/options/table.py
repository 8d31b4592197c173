"""`Table`: a table with its columns and units stated, and how flags and job files spell one."""

from __future__ import annotations

import csv
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeAlias

from mvdask.errors import InputError

Column: TypeAlias = str | int
# What each unit's figures are divided by. Amounts are divided by their total.
UNITS = {"fraction": 1.0, "percent": 100.0, "bps": 10_000.0, "amount": 1.0}
PERIODS = {"year": 1.0, "quarter": 4.0, "month": 12.0, "week": 52.0, "day": 252.0}
ROLES: tuple[str, ...] = ("asset", "name", "value", "date", "min", "max", "factor")
ROLES += ("start", "end", "added", "removed", "change", "versus", "confidence")
# These say how a file becomes cells.
FILE_OPTIONS = ("sheet", "skip_rows", "header", "delimiter", "encoding", "decimal", "date_order")
_SEVERAL = {"value": math.inf, "date": 3, "factor": 2}
_CHOICES = {
    "kind": ("variance", "volatility"),
    "roll": ("preceding",),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
    "header": (True, False),
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table with its columns and units stated, for any option that takes a table.

    What is left out is detected. A column is a heading, or a number from 1. As a flag, this is
    `signal.csv,value=score,unit=percent`, and in a job file
    `{ path = "signal.csv", value = "score", unit = "percent" }`.

    Parameters
    ----------
    path : path, URL, DataFrame, Series, dict or xarray object
        The table.
    asset : column, optional
        The assets' names.
    name : column, optional
        The rows' names, in a table of limits on groups or factors, `linear` limits or views.
    value : column or list of them, optional
        The weights, returns, costs, prices, variances or flags of membership. Of `groups` and of
        exposures, every column to take.
    date : column, list of them, or False, optional
        When each row was known. A list is the year, the month and perhaps the day. False says
        that no column dates the rows.
    min, max : column, optional
        The limits.
    factor : column or pair of them, optional
        In a risk model with a row for each pair, the factor or the two factors.
    start, end : column, optional
        The first and the last day on which a row holds.
    added, removed : column, optional
        The day on which an asset joins a universe, and its first day out. In a log of changes,
        the names that join and leave.
    change : column, optional
        In a log of changes, whether the row's asset is added or removed.
    joins : str, optional
        What `change` has for an asset that is added, if it is in other words. All else removes.
    base : table, optional
        The members on any one date, for a log that does not begin with all of them.
    versus, confidence : column, optional
        Those of `views`.
    where : dict, optional
        Take only the rows that have these values, by column.
    unit : {"fraction", "percent", "bps", "amount"} or float, optional
        Amounts are holdings in money. Variances in percent are in squared percent. A number is
        what 1 in the table stands for.
    per : {"year", "quarter", "month", "week", "day"} or float, optional
        The period of returns, variances or borrowing rates, or how many of it make a year. A year
        has 252 days.
    kind : {"variance", "volatility"}, optional
        What a risk model's specific risks are.
    roll : {"preceding"}, optional
        Count an entry that is dated on a weekend or holiday from the last bar before it.
    sheet, skip_rows, header, delimiter, encoding, decimal, date_order : optional
        As in `ReadOptions`. `date_order` is "dmy" or "mdy".

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"id": ["A", "B"], "model 1": [4.0, 9.0], "model 2": [6.0, 2.0]})
    >>> signal = mvdask.Table(rows, asset="id", value="model 2", unit="percent")
    >>> returns = pd.DataFrame({"A": [0.01, -0.01] * 20, "B": [0.01, 0.01, -0.01, -0.01] * 10})
    >>> best = mvdask.optimize(returns, estimates=mvdask.Estimates(expected_returns=signal))
    >>> round(best.annual_return, 4)
    0.04
    """

    path: Any
    _: KW_ONLY
    asset: Column | None = None
    name: Column | None = None
    value: Column | Sequence[Column] | None = None
    date: Column | Sequence[Column] | bool | None = None
    min: Column | None = None
    max: Column | None = None
    factor: Column | Sequence[Column] | None = None
    start: Column | None = None
    end: Column | None = None
    added: Column | None = None
    removed: Column | None = None
    change: Column | None = None
    joins: str | int | None = None
    base: Any = None
    versus: Column | None = None
    confidence: Column | None = None
    where: Mapping[Column, Any] | None = None
    unit: str | float | None = None
    per: str | float | None = None
    kind: str | None = None
    roll: str | None = None
    sheet: str | int | None = None
    skip_rows: int | None = None
    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.path is None or isinstance(self.path, Table | Real):
            raise InputError("a Table starts with a path, a pandas object or a dict: give one")
        for key, given in statements(self).items():
            if wanted := _fault(key, given):
                raise InputError(f"a table's {key} is {given!r}: give {wanted}")

    def __repr__(self) -> str:
        is_path = isinstance(self.path, str | os.PathLike)
        source = repr(os.fspath(self.path)) if is_path else f"<{type(self.path).__name__}>"
        return f"Table({', '.join([source, *(f'{k}={v!r}' for k, v in statements(self).items())])})"


KEYS = [each.name for each in fields(Table)][1:]


def statements(table: Table) -> dict[str, Any]:
    """The keyword arguments that a table was given."""
    return {key: given for key in KEYS if (given := getattr(table, key)) is not None}


def path_of(table: Any) -> str | None:
    """The file that a table is in, stated or not. None if it is in memory."""
    source = table.path if isinstance(table, Table) else table
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def _fault(key: str, given: Any) -> str | None:
    """What this argument should have been, if it is wrong."""
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if key in ROLES:
        columns = given if isinstance(given, list | tuple) else [given]
        is_sound = 0 < len(columns) <= _SEVERAL.get(key, 1) and all(map(_is_column, columns))
        is_sound |= key == "date" and given is False
        return None if is_sound else "a column's heading, or its number from 1"
    if key in ("unit", "per"):
        words = UNITS if key == "unit" else PERIODS
        is_sound = 0 < given < math.inf if is_number else isinstance(given, str) and given in words
        return None if is_sound else f"{', '.join(words)} or a number above 0"
    if key in _CHOICES:
        is_sound = isinstance(given, str | bool) and given in _CHOICES[key]
        return None if is_sound else " or ".join(map(repr, _CHOICES[key]))
    if key == "where":
        is_sound = isinstance(given, Mapping) and all(map(_is_column, given))
        return None if is_sound else "columns, each with the value that it must have"
    if key == "skip_rows":
        return (
            None if is_number and isinstance(given, Integral) and int(given) >= 0 else "0 or more"
        )
    if key == "delimiter":
        is_sound = isinstance(given, str) and (len(given) == 1 or given in ("tab", "space"))
        return None if is_sound else "one character, tab or space"
    is_sound = (
        key == "base" or isinstance(given, str) or (key in ("sheet", "joins") and _is_column(given))
    )
    return None if is_sound else "its name"


def _is_column(given: Any) -> bool:
    return isinstance(given, str | Integral) and not isinstance(given, bool) and given != ""


def table_of(path: Any, given: Mapping[str, Any]) -> Table:
    """A `Table` from keys that a user typed."""
    for key in given.keys() - KEYS:
        nearest = get_close_matches(key.lower(), KEYS, 1, cutoff=0)[0]
        raise InputError(f"a table's key {key!r} is unknown: the nearest is {nearest!r}")
    return Table(path, **given)


def tables_in(text: str) -> list[str | Table]:
    """The tables in a flag: paths between commas, each followed by any KEY=VALUE of its own."""
    if "=" not in text or os.path.exists(text):
        return [text]
    found: list[tuple[str, dict[str, Any]]] = []
    for piece in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True)):
        key, _, value = piece.partition("=")
        key = key.replace("-", "_")
        # A URL's query may have commas and equals signs of its own.
        is_key = key in KEYS or ("://" not in text and re.fullmatch(r"\w+", key))
        if not (found and "=" in piece and is_key) or os.path.exists(piece):
            found.append((piece, {}))
        elif key == "where":
            column, has_colon, wanted = value.partition(":")
            if not has_colon:
                raise InputError(f"a table's where is {value!r}: give COLUMN:VALUE")
            found[-1][1].setdefault(key, {})[column] = wanted
        elif key in found[-1][1]:
            raise InputError(f"a table's {key} is given twice: keep one, or join columns with +")
        else:
            found[-1][1][key] = _typed(key, value)
    if not any(given for _, given in found):
        return [text]
    return [table_of(path, given) if given else path for path, given in found]


def table_in(text: str) -> str | Table:
    """The one table in a flag."""
    first, *others = tables_in(text)
    if others:
        raise InputError(
            "a table is one path and then KEY=VALUE, between commas: put double quotes around a "
            "part that has a comma of its own"
        )
    return first


def _typed(key: str, text: str) -> Any:
    if key in ("date", "header") and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if key in ("unit", "per", "skip_rows"):
        try:
            return int(text) if key == "skip_rows" else float(text)
        except ValueError:
            return text
    return text.split("+") if key in _SEVERAL and "+" in text else text


def stating(**given: Any) -> str:
    """How a message tells users to state these. `as_flag` and `as_key` respell it."""
    return f"`Table(path, {', '.join(f'{key}={value!r}' for key, value in given.items())})`"


def as_flag(given: Mapping[str, Any]) -> str:
    """These statements as a flag's value."""
    import shlex

    pieces = ["FILE"]
    for key, value in given.items():
        if isinstance(value, dict):
            pieces += [f"{key}={column}:{wanted}" for column, wanted in value.items()]
        elif isinstance(value, list):
            pieces.append(f"{key}={'+'.join(value)}")
        else:
            pieces.append(f"{key}={str(value).lower() if isinstance(value, bool) else value}")
    quoted = ['"' + p.replace('"', '""') + '"' if re.search('[,"]', p) else p for p in pieces]
    return shlex.quote(",".join(quoted))


def as_key(given: Mapping[str, Any]) -> str:
    """These statements as a job key's value."""
    import json

    def toml(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, separators=(", ", " = "))

    return f'{{ path = "FILE", {", ".join(f"{k} = {toml(v)}" for k, v in given.items())} }}'
