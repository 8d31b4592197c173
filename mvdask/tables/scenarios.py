"""Reads the scenarios of an analysis: named past periods, and shocks to factors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import warn
from mvdask.tables.figures import is_blank, scaled
from mvdask.tables.labels import as_text, refuse_repeats, some
from mvdask.tables.names import Names
from mvdask.tables.reader import Tables

_NAME_HEADINGS = ("name", "period", "scenario")
_ENDS = {"start": ("start", "from", "begin", "first"), "end": ("end", "to", "until", "last")}


def read_periods(given: Any, tables: Tables) -> dict[str, tuple[Any, Any]]:
    """Each period's first and last date. One date, month or year may stand for both."""
    what = "stress_periods"
    if isinstance(given, Mapping):
        rows = {str(name): _ends(name, ends) for name, ends in given.items()}
    else:
        frame = _frame(given, tables, what)
        rows = {name: _ends(name, row.to_dict()) for name, row in frame.iterrows()}
    return {str(name): (_bound(start), _bound(end)) for name, (start, end) in rows.items()}


def _ends(name: Any, given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        cells = {str(key).lower().replace("date", "").strip(" _"): v for key, v in given.items()}
        given = [next((cells[w] for w in words if w in cells), None) for words in _ENDS.values()]
    ends = list(given) if isinstance(given, list | tuple) else [given, given]
    if len(ends) != 2 or any(map(is_blank, ends)):
        raise InputError(f"stress_periods: {name!r} needs a start and an end: give both")
    return ends


def _bound(cell: Any) -> Any:
    """A table holds a date as its midnight, and means the whole day."""
    if isinstance(cell, np.datetime64) or hasattr(cell, "hour"):
        moment = pd.Timestamp(cell)
        is_date = moment.tz is None and moment == moment.normalize()
        return moment.date().isoformat() if is_date else moment
    return cell if isinstance(cell, pd.Period) else as_text(cell)


def read_shocks(given: Any, tables: Tables, factors: list[str]) -> pd.DataFrame:
    """A row for each scenario and a column for each factor, with NaN where none is given."""
    what = "shocks"
    if isinstance(given, Mapping | pd.Series):
        rows = dict(given)
        if not any(isinstance(each, Mapping | pd.Series) for each in rows.values()):
            rows = {"shock": rows}
        if not all(isinstance(each, Mapping | pd.Series) for each in rows.values()):
            raise InputError(
                '`shocks` needs factors for each name: give {"name": {"factor": -0.1}}'
            )
        given = pd.DataFrame([dict(each) for each in rows.values()], list(map(str, rows)))
    frame = _frame(given, tables, what)
    if frame.index.name in factors:
        raise InputError("shocks has no column of names: add one, before the factors")
    if len(unknown := frame.columns.difference(factors)):
        raise InputError(
            f"shocks names {some(unknown)}, not among the factors ({some(pd.Index(factors))}): "
            "give a row for each scenario, and a column for each factor that moves"
        )
    names, divisor = list(frame.columns), tables.open(given, what, Names(())).divisor
    shocks = scaled(frame, names, what, names, divisor)[0]
    if np.isinf(shocks.to_numpy(float)).any():
        raise InputError("shocks has an infinite figure: correct it")
    if divisor is None and (largest := shocks.abs().max(axis=None)) >= 2:
        warn(f"a shock of {largest:g} is a return of {largest:.0%}: for 5%, give 0.05")
    return shocks.reindex(columns=factors)


def _frame(given: Any, tables: Tables, what: str) -> pd.DataFrame:
    """A table whose rows have names of the user's own."""
    if isinstance(given, pd.DataFrame):
        is_unnamed = isinstance(given.index, pd.RangeIndex) and given.shape[1] > 1
        first = given.iloc[:, 0] if is_unnamed else None
        is_key = first is not None and not pd.api.types.is_numeric_dtype(first)
        frame = given.set_index(given.columns[0]) if is_key else given
        frame = frame.rename(index=str, columns=str)
    else:
        frame = tables.frame(given, what, names=Names(()))
        key = next((n for n in frame.columns if n.lower() in _NAME_HEADINGS), None)
        if key and str(frame.index.name).lower() not in _NAME_HEADINGS:
            frame = tables.frame(given, what, names=Names(()), key=(key, what))
    if frame.empty or any(map(is_blank, frame.index)):
        raise InputError(f"{what} needs rows, and a name for each in its first column: add them")
    refuse_repeats(frame.index, what)
    refuse_repeats(frame.columns, what)
    return frame
