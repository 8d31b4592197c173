"""Reads a mandate's small tables from files, dicts and pandas objects, with labels as text."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.formats.table_sizes import MOST_ROWS
from mvdask.ingestion.formats.tables import read_cells
from mvdask.ingestion.notes import BadCell
from mvdask.ingestion.options import ReadOptions
from mvdask.notices import collecting, inform, warn
from mvdask.options.mandate import Constraints
from mvdask.options.table import FILE_OPTIONS, Table, path_of, statements, stating
from mvdask.panel.location import Location, file_in
from mvdask.tables.dates import refuse_dated_rows
from mvdask.tables.figures import has_numbers, is_blank, scaled
from mvdask.tables.groupings import group_names, groupings
from mvdask.tables.headings import LIMITS, chosen, meaning_of, numbered
from mvdask.tables.keys import has_column_of_names, keyed, named_by_text, refuse_repeated_rows
from mvdask.tables.labels import TOTAL_ROW, labelled, refuse_repeats, some
from mvdask.tables.names import Names
from mvdask.tables.readings import note_column, note_headings, note_passed_over
from mvdask.tables.rows import find_table, one_row
from mvdask.tables.statement import (
    Stated,
    applied,
    check_statement,
    in_plain_forms,
    named_columns,
)
from mvdask.tables.values import check_sizes, value_column
from mvdask.tables.weight_lists import refuse_transactions, weights_of

# The option that chooses the columns of each table of weights.
_WEIGHTS = {"benchmark": "benchmark_columns", "previous_weights": "previous_columns"}
_WEIGHTS |= {"market_weights": "market_columns", "weights": "weight_columns"}
# What an account holds, in which any remainder is cash.
_BOOKS = ("previous_weights", "weights")
# These have no history, and so are held to a lower limit on size.
OF_ONE_DATE = (*_BOOKS, "trades", "previous_shares", "lot_size", "linear")


class Tables:
    """Reads the tables of one mandate. The panel's assets show which column holds the names."""

    def __init__(self, assets: pd.Index, storage_options: Mapping[str, Any] | None) -> None:
        self.assets = assets if assets.inferred_type == "string" else assets.map(str)
        self.names = Names(self.assets.tolist())
        self._storage_options = storage_options
        # By option, the date of each table that is an entry of a dated one.
        self.dates: dict[str, str] = {}
        # False where the user counts a bar as a year, so that daily figures are in order.
        self.is_annual = True

    @contextmanager
    def about(self, what: str) -> Iterator[None]:
        """Add the entry's date to any refusal of this option's table."""
        try:
            yield
        except InputError as error:
            if what not in self.dates:
                raise
            raise InputError(f"in the entry of {self.dates[what]}, {error}") from None

    def open(self, table: Any, what: str, names: Names | None = None) -> Stated:
        """The table with what a `Table` states of it applied. Any other is left as it is."""
        if not isinstance(table, Table):
            return table if isinstance(table, Stated) else Stated(table)
        check_statement(table, what)
        has_columns, is_file = named_columns(table) or table.date is False, path_of(table)
        if is_file and not has_columns:
            given = {k: v for k, v in statements(table).items() if k in FILE_OPTIONS}
            return Stated(Table(table.path, **given), table)
        data = self.read(table, what, names) if is_file else table.path
        if not is_file and isinstance(data, pd.DataFrame):
            data = in_plain_forms(data, table)
        return applied(table, data, what) if has_columns else Stated(data, table)

    def frame(
        self,
        table: Any,
        what: str,
        columns: list[str] | None = None,
        names: Names | None = None,
        key: tuple[str, str] | None = None,
    ) -> pd.DataFrame:
        """Every row and column, indexed by labels that may repeat, as in a table of many dates.

        `columns` names the values of a dict of lists. `names` are what the labels may be, if not
        assets. `key` is the labels' column, and the option that chose it.
        """
        names = names or self.names
        stated = self.open(table, what, names)
        table = self.read(stated.data, what, names) if path_of(stated.data) else stated.data
        if isinstance(table, Mapping):
            rows = {name: _row(row, columns, what) for name, row in table.items()}
            table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), dtype=object))
        elif isinstance(table, pd.DataFrame):
            if has_column_of_names(table, self.assets):
                table = table.set_index(table.columns[0])
        elif (series := labelled(table)) is not None:
            # Unlike a column's heading, a Series' name says nothing of its unit.
            table = series.to_frame(series.name if what == "groups" or columns else 0)
            table = table.rename(columns={None: 0})
        else:
            raise InputError(f"{what} has no asset names: give a file, a dict, or a pandas object")
        if len(table) > MOST_ROWS and what not in ("exposures", "factor_covariance"):
            raise InputError(
                f"{what} has more than {MOST_ROWS:,} rows, the limit for one date: check that it "
                f"is the right table, or state its column of dates, as in {stating(date='COLUMN')}"
            )
        table = table.set_axis(table.columns.map(str), axis=1)
        note_headings(_headings(table))
        if stated.key in _headings(table):
            key = key or (str(stated.key), what)
        table = keyed(table, names, key)
        note_column(table.index.name, "name" if re.search("limits|linear|covar", what) else "asset")
        if respelled := names.respelled(table.index):
            label, name = next(iter(respelled.items()))
            more = f", and {len(respelled) - 1:,} more likewise" if len(respelled) > 1 else ""
            inform(f"{what}: {label!r} is taken for {name!r}{more}", ("respelled", what))
            table = table.rename(index=respelled)
        return table

    def weights(
        self, table: Any, what: str, columns: str | Sequence[str] | None = None
    ) -> pd.Series:
        """Shares of wealth by asset, from a list of holdings as it comes. Cash is left out."""
        if (plain := self._plain(table)) is not None:
            return plain
        option = _WEIGHTS[what]
        stated = self.open(table, what)
        if stated.columns and columns:
            raise InputError(f"`{option}` and the table both state its columns: keep one")
        frame = self._by_asset(stated, what)
        column = stated.column("value")
        # A job puts the weights that it carries, as a dict, in place of the file.
        if columns and list(frame.columns) != ["0"]:
            *keys, column = chosen(columns, _headings(frame), option)
            if len(keys) > 1 or (not keys and column not in frame):
                raise InputError(f"`{option}` takes the weights' column, or the assets' and that")
            if keys:
                frame = self.frame(frame, what, key=(keys[0], option))
        if len(frame) == 0:
            if path_of(table) and what in _BOOKS:
                inform(f"{what}: the file has no rows, so all is cash")
            return pd.Series([], pd.Index([], dtype=object), float)
        refuse_dated_rows(frame, what)
        if what in _BOOKS and not column:
            refuse_transactions(frame, what)
        if list(frame.columns[:3]) == ["previous", "weight", "trade"]:
            warn(
                f"{what} is a list of trades, which leaves out what was not traded: give the "
                "file of weights instead"
            )
        frame = frame.set_axis(numbered(frame.columns), axis=1)
        is_invested = what not in _BOOKS
        return weights_of(frame, self.names, what, option, column, stated, is_invested=is_invested)

    def values(self, table: Any, what: str) -> pd.Series:
        """One finite number for each label."""
        stated, column = self.open(table, what), ""
        if (values := self._plain(table)) is None:
            frame = _without_totals(self._by_asset(stated, what), self.names)
            if len(frame) == 0:
                return pd.Series([], pd.Index([], dtype=object), float)
            refuse_dated_rows(frame, what)
            refuse_repeated_rows(frame, what)
            frame = frame.set_axis(numbered(frame.columns), axis=1)
            column = stated.column("value") or value_column(frame, what)
            if frame.shape[1] > 1 and not stated.column("value"):
                _say_taken(what, frame, [column])
            if what in self.dates and frame.shape[1] > 1 and what == "expected_returns":
                frame = frame[~frame[column].map(is_blank).to_numpy(bool)]
            values = _figures(frame, {column: "value"}, what, stated).iloc[:, 0] * stated.periods
            if len(faulty := values.index[~np.isfinite(values)]):
                raise InputError(f"{what} has no finite number for {some(faulty)}: give one")
        if self.is_annual:
            check_sizes(values, what, column, stated)
        return values

    def groups(self, constraints: Constraints) -> pd.DataFrame:
        """A column of names for each grouping, empty where an asset has no group."""
        column = constraints.group_asset_column
        key = (column, "group_asset_column") if column else None
        stated = self.open(constraints.groups, "groups")
        frame = self.frame(stated, "groups", key=key)
        if len(frame) == 0:
            raise InputError("groups has no rows: add one for each asset")
        if not frame.index.isin(self.assets).any():
            raise InputError(
                f"groups names {some(frame.index)}, and the assets are {some(self.assets)}: "
                "give it a column of the assets' names"
            )
        refuse_repeats(frame.columns, "groups")
        frame = group_names(_without_totals(frame, self.names))
        ours = frame[frame.index.isin(self.assets)]
        if ours.index.has_duplicates:
            refuse_dated_rows(ours, "groups")
        if constraints.group_by:
            found = chosen(constraints.group_by, list(frame.columns), "group_by")
        elif "value" in stated.columns and set(stated.columns["value"]) <= {*frame.columns}:
            found = stated.columns["value"]
        else:
            is_capped = (constraints.max_group_weight or 1) < 1
            limited = self._limited_groups(constraints, frame)
            found = groupings(frame, self.assets, limited, is_capped)
        for name in found:
            note_column(name, "grouping")
        # An asset may be listed once for each lot, and rows such as cash may share a label.
        rows = pd.MultiIndex.from_arrays([frame.index, *frame[found].to_numpy(object).T])
        frame = frame[~rows.duplicated()]
        refuse_repeated_rows(frame[frame.index.isin(self.assets)], "groups")
        return frame.loc[~frame.index.duplicated(), found]

    def limits(
        self, table: Any, what: str, others: bool = False, labels: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """With the columns `min` and `max`, NaN for no limit, and `others` if they are allowed.

        `labels` are what the rows may be called, if not assets.
        """
        names = Names(labels or ()) if others or labels is not None else self.names
        stated = self.open(table, what, names)
        frame = self.frame(stated, what, LIMITS, names)
        if others and not isinstance(table, Mapping) and self._has_terms_first(frame):
            frame = named_by_text(frame)
        frame = frame if others else _without_totals(frame, names)
        refuse_repeats(frame.columns, what)
        headings = [name for name in frame.columns if name not in self.names.exact or not others]
        found = {
            side: [side] if side in frame else [n for n in headings if meaning_of(n) == side]
            for side in LIMITS
        }
        if is_stated := bool(stated.columns.keys() & LIMITS):
            free = [n for n in frame if [n] not in stated.columns.values()]
            found = {s: stated.columns.get(s) or [n for n in found[s] if n in free] for s in LIMITS}
        taken = {names[0]: side for side, names in found.items() if len(names) == 1}
        rest = frame.columns.drop(list(taken))
        is_unclear = not taken or any(len(names) > 1 for names in found.values())
        if len(frame) and (is_unclear or (len(rest) and not others and isinstance(table, Mapping))):
            raise InputError(
                f"{what} has the columns {some(frame.columns, 5)} after its names: it needs a "
                f"header with min, max or both, or {stating(max=_last(frame))}"
            )
        terms = [n for n in rest if n not in headings or has_numbers(frame[n])] if others else []
        if unused := list(rest.drop(terms)):
            refuse_dated_rows(frame[unused], what)
            _say_taken(what, frame, list(taken))
            if len(taken) == 1 and not is_stated:
                _warn_of_lost_limits(frame, unused, what)
        refuse_repeated_rows(frame, what)
        frame = _figures(frame, taken, what, stated, terms).rename(columns=taken)
        frame = frame.reindex(columns=[*LIMITS, *terms])
        is_void = (frame["min"] > frame["max"]) | (frame["min"] == np.inf)
        if len(void := frame.index[is_void | (frame["max"] == -np.inf)]):
            raise InputError(f"{what} has min above max for {some(void)}: correct it")
        return frame

    def _by_asset(self, stated: Stated, what: str) -> pd.DataFrame:
        """As `frame`, where the table may also be one row with a column for each asset."""
        data = stated.data
        contents = self.cells(data, what) if path_of(data) else data
        is_wide = not (stated.key or stated.column("value"))
        if is_wide and (row := one_row(contents, self.names, what)) is not None:
            return self.frame(row, what)
        table = self._table_in(contents, data, what, self.names) if path_of(data) else data
        return self.frame(replace(stated, data=table), what)

    def _plain(self, table: Any) -> pd.Series | None:
        """A Series of finite numbers under the assets' own names needs no reading row by row."""
        if not isinstance(table, pd.Series) or table.dtype != float or table.empty:
            return None
        labels = table.index
        is_ours = labels.inferred_type == "string" and self.names.exact.issuperset(labels.tolist())
        if not (is_ours and labels.is_unique and np.isfinite(table).all()):
            return None
        return pd.Series(table.to_numpy(copy=True), labels.astype(object))

    def _limited_groups(self, constraints: Constraints, groups: pd.DataFrame) -> Collection[str]:
        if constraints.group_limits is None or groups.shape[1] == 1:
            return ()
        names = Names(group for column in groups for group in groups[column] if group)
        with collecting(is_muted=True):  # They come when it is read in earnest.
            return list(self.frame(constraints.group_limits, "group_limits", LIMITS, names).index)

    def _has_terms_first(self, frame: pd.DataFrame) -> bool:
        return frame.index.name in self.names.exact and has_numbers(frame.index.to_series())

    def cells(self, file: Any, what: str) -> Any:
        """The contents of a path's or a `Table`'s file, as `read_cells` gives them."""
        table = file if isinstance(file, Table) else Table(file)
        location = self.location(table)
        if location.is_local and os.path.isdir(location.url):
            raise InputError(f"{what}: {location.name} is a folder: give a file")
        given = {key: getattr(table, key) for key in ("delimiter", "encoding", "skip_rows")}
        given["sheet"] = table.sheet and str(table.sheet)
        options = ReadOptions(**{key: each for key, each in given.items() if each is not None})
        folder, name = file_in(location)
        with _reading(location.name, what):
            contents = read_cells(folder.read(name), location.name, options, what in OF_ONE_DATE)
        return in_plain_forms(contents, table)

    def location(self, file: Any) -> Location:
        return Location(str(path_of(file)), self._storage_options)

    def read(self, file: Any, what: str, names: Names | None = None) -> Any:
        """The table in a path's or a `Table`'s file: a DataFrame or a dict."""
        return self._table_in(self.cells(file, what), file, what, names or self.names)

    def _table_in(self, table: Any, file: Any, what: str, names: Names) -> Any:
        if isinstance(table, list):
            stated = file if isinstance(file, Table) else Table(file)
            with _reading(label := self.location(file).name, what):
                return find_table(table, names, label, stated.header, named_columns(stated))
        # A result that mvdask saved as JSON.
        is_result = isinstance(table, dict) and isinstance(table.get("weights"), dict)
        return table["weights"] if is_result else table


@contextmanager
def _reading(name: str, what: str) -> Iterator[None]:
    try:
        yield
    except BadCell as bad:
        raise InputError(f"{what}: {name}, line {bad.row}: {bad.problem}") from None
    except FileNotFoundError:
        is_figure = re.fullmatch(r"[\d.,]+ ?(%|bps?)?", name)
        cure = ": write a number as a plain fraction, such as 0.001" if is_figure else ""
        raise InputError(f"{what}: {name} does not exist{cure}") from None
    except (OSError, ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{what}: cannot read {name}: {cause}") from None


def _headings(frame: pd.DataFrame) -> list[str]:
    return [*filter(None, [frame.index.name]), *frame.columns]


def _without_totals(frame: pd.DataFrame, names: Names) -> pd.DataFrame:
    is_total = [label not in names and bool(TOTAL_ROW.fullmatch(label)) for label in frame.index]
    for label in frame.index[is_total]:
        note_passed_over(f"the row {label!r}, a total")
    return frame[~np.array(is_total, bool)]


def _figures(
    frame: pd.DataFrame, roles: dict[str, str], what: str, stated: Stated, terms: Sequence[str] = ()
) -> pd.DataFrame:
    """The columns that have `roles` as fractions, and the `terms` as they are."""
    values, units = scaled(frame, [*roles, *terms], what, roles, stated.divisor)
    for name, role in roles.items():
        note_column(name, role, stated.unit_text(units[name]))
    for name in terms:
        note_column(name, "coefficient")
    return values


def _last(frame: pd.DataFrame) -> str | int:
    """The last column, as users would name it."""
    name = frame.columns[-1] if frame.shape[1] else "max"
    return int(name) + 1 if name.isdigit() else name


def _say_taken(what: str, frame: pd.DataFrame, taken: list[str]) -> None:
    key = f"names from {frame.index.name!r} and " if frame.index.name else ""
    inform(f"{what}: {key}figures from {some(pd.Index(taken))}")


def _warn_of_lost_limits(frame: pd.DataFrame, unused: list[str], what: str) -> None:
    """Beside only one of min and max, an unknown column of numbers may be the other."""
    if lost := [name for name in unused if not meaning_of(name) and has_numbers(frame[name])]:
        warn(
            f"{what}: the numbers in {some(pd.Index(lost))} are not used: if they are limits, "
            f"head them min or max, or give {stating(min=lost[0])}",
            ("unused", what),
        )


def _row(row: Any, columns: list[str] | None, what: str) -> dict[Any, Any]:
    if isinstance(row, Mapping):
        return dict(row)
    cells = list(row) if isinstance(row, list | tuple) else [row]
    if columns and len(cells) != len(columns):
        raise InputError(f"{what} has {row!r} where it needs a pair: give [min, max]")
    return dict(zip(columns or range(len(cells)), cells, strict=True))
