"""Reads a mandate's small tables from files, dicts and pandas objects, with labels as text."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.formats.tables import read_cells
from mvdask.ingestion.notes import BadCell
from mvdask.ingestion.parsing.vocabulary import role_of
from mvdask.notices import collecting, inform, warn
from mvdask.options.mandate import Constraints
from mvdask.panel.location import Location
from mvdask.tables.dates import refuse_dated_rows
from mvdask.tables.figures import has_numbers, has_percent_sign, in_unit, is_blank, numeric
from mvdask.tables.groupings import group_names, groupings
from mvdask.tables.headings import chosen, headed, meaning, meaning_of, unit_of
from mvdask.tables.labels import TOTAL_ROW, labelled, refuse_repeats, some
from mvdask.tables.names import Names
from mvdask.tables.rows import find_table
from mvdask.tables.weight_lists import weights_of

LIMITS = ["min", "max"]
# The option that chooses the columns of each table of weights.
_WEIGHTS = {"benchmark": "benchmark_columns", "previous_weights": "previous_columns"}
_WEIGHTS["market_weights"] = "market_columns"
# What the column of each other table of values is called, as `headings` sorts them.
_VALUES = {"trading_cost": "cost", "expected_returns": "return"}
_VALUES |= {"max_trade": "max", "max_active_weight": "max"}
_VALUES |= {"impact": "impact", "borrow_cost": "borrow_cost"}


class Tables:
    """Reads the tables of one mandate. The panel's assets show which column holds the names."""

    def __init__(self, assets: pd.Index, storage_options: Mapping[str, Any] | None) -> None:
        self.assets = assets if assets.inferred_type == "string" else assets.map(str)
        self.names = Names(self.assets.tolist())
        self._storage_options = storage_options
        # By option, the date of each table that is an entry of a dated one.
        self.dates: dict[str, str] = {}

    @contextmanager
    def about(self, what: str) -> Iterator[None]:
        """Add the entry's date to any refusal of this option's table."""
        try:
            yield
        except InputError as error:
            if what not in self.dates:
                raise
            raise InputError(f"in the entry of {self.dates[what]}, {error}") from None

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
        if isinstance(table, str | os.PathLike):
            table = self.read(table, what, names)
        if isinstance(table, Mapping):
            rows = {name: _row(row, columns, what) for name, row in table.items()}
            table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), dtype=object))
        elif isinstance(table, pd.DataFrame):
            if self._has_column_of_names(table):
                table = table.set_index(table.columns[0])
        elif (series := labelled(table)) is not None:
            # Unlike a column's heading, a Series' name says nothing of its unit.
            table = series.to_frame(series.name if what == "groups" or columns else 0)
            table = table.rename(columns={None: 0})
        else:
            raise InputError(f"{what} has no asset names: give a file, a dict, or a pandas object")
        table = _keyed(table.set_axis(table.columns.map(str), axis=1), names, key)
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
        option, column = _WEIGHTS[what], None
        frame = self.frame(table, what)
        # A job puts the weights that it carries, as a dict, in place of the file.
        if columns and list(frame.columns) != ["0"]:
            *keys, column = chosen(columns, _headings(frame), option)
            if len(keys) > 1 or (not keys and column not in frame):
                raise InputError(f"`{option}` takes the weights' column, or the assets' and that")
            if keys:
                frame = self.frame(frame, what, key=(keys[0], option))
        if len(frame) == 0:
            if isinstance(table, str | os.PathLike) and what == "previous_weights":
                inform("previous_weights: the file has no rows, so all is cash")
            return pd.Series([], pd.Index([], dtype=object), float)
        refuse_dated_rows(frame, what)
        if list(frame.columns[:3]) == ["previous", "weight", "trade"]:
            warn(
                f"{what} is a list of trades, which leaves out what was not traded: give the "
                "file of weights instead"
            )
        frame = frame.set_axis(_numbered(frame.columns), axis=1)
        is_invested = what != "previous_weights"
        return weights_of(frame, self.names, what, option, column, is_invested=is_invested)

    def values(self, table: Any, what: str) -> pd.Series:
        """One finite number for each label."""
        if (plain := self._plain(table)) is not None:
            return plain
        frame = _without_totals(self.frame(table, what), self.names)
        if len(frame) == 0:
            return pd.Series([], pd.Index([], dtype=object), float)
        refuse_dated_rows(frame, what)
        refuse_repeats(frame.index, what)
        found = list(frame.columns)
        if len(found) > 1:
            frame = frame.set_axis(_numbered(frame.columns), axis=1)
            numbers = [name for name in frame.columns if has_numbers(frame[name])]
            unknown = [name for name in numbers if not meaning_of(name) or name == "value"]
            found = headed(frame, what) or meaning(frame, _VALUES.get(what, "weight"))
            found = found or unknown * (len(numbers) == 1)
            if len(found) != 1:
                raise InputError(
                    f"{what} has the columns {some(frame.columns, 12)} besides the assets' names: "
                    f"give one, or head just one {_VALUES.get(what, 'weight')!r}"
                )
            _say_taken(what, frame, found)
        values = _scaled(frame, found, what).iloc[:, 0]
        if len(faulty := values.index[~np.isfinite(values)]):
            raise InputError(f"{what} has no finite number for {some(faulty)}: give one")
        return values

    def groups(self, constraints: Constraints) -> pd.DataFrame:
        """A column of names for each grouping, empty where an asset has no group."""
        column = constraints.group_asset_column
        key = (column, "group_asset_column") if column else None
        frame = self.frame(constraints.groups, "groups", key=key)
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
        else:
            is_capped = (constraints.max_group_weight or 1) < 1
            limited = self._limited_groups(constraints, frame)
            found = groupings(frame, self.assets, limited, is_capped)
        # An asset may be listed once for each lot, and rows such as cash may share a label.
        frame = frame[found]
        rows = pd.MultiIndex.from_arrays([frame.index, *frame.to_numpy(object).T])
        frame = frame[~rows.duplicated()]
        refuse_repeats(frame.index[frame.index.isin(self.assets)], "groups")
        return frame[~frame.index.duplicated()]

    def limits(
        self, table: Any, what: str, others: bool = False, labels: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """With the columns `min` and `max`, NaN for no limit, and `others` if they are allowed.

        `labels` are what the rows may be called, if not assets.
        """
        names = Names(labels or ()) if others or labels is not None else self.names
        frame = self.frame(table, what, LIMITS, names)
        if others and not isinstance(table, Mapping) and self._has_terms_first(frame):
            frame = _named_by_text(frame)
        frame = frame if others else _without_totals(frame, names)
        refuse_repeats(frame.columns, what)
        headings = [name for name in frame.columns if name not in self.names.exact or not others]
        found = {
            side: [side] if side in frame else [n for n in headings if meaning_of(n) == side]
            for side in LIMITS
        }
        taken = {names[0]: side for side, names in found.items() if len(names) == 1}
        rest = frame.columns.drop(list(taken))
        is_unclear = not taken or any(len(names) > 1 for names in found.values())
        if len(frame) and (is_unclear or (len(rest) and not others and isinstance(table, Mapping))):
            raise InputError(
                f"{what} has the columns {some(frame.columns, 5)} after its names: it needs a "
                "header with min, max or both"
            )
        terms = [n for n in rest if n not in headings or has_numbers(frame[n])] if others else []
        if unused := list(rest.drop(terms)):
            refuse_dated_rows(frame[unused], what)
            _say_taken(what, frame, list(taken))
            if len(taken) == 1:
                _warn_of_lost_limits(frame, unused, what)
        refuse_repeats(frame.index, what)
        frame = _scaled(frame, [*taken, *terms], what, taken).rename(columns=taken)
        frame = frame.reindex(columns=[*LIMITS, *terms])
        is_void = (frame["min"] > frame["max"]) | (frame["min"] == np.inf)
        if len(void := frame.index[is_void | (frame["max"] == -np.inf)]):
            raise InputError(f"{what} has min above max for {some(void)}: correct it")
        return frame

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

    def _has_column_of_names(self, table: pd.DataFrame) -> bool:
        """Whether the first column has the labels, and the index only counts rows."""
        if table.shape[1] < 2 or table.index.name is not None or table.index.dtype.kind != "i":
            return False
        first = table.iloc[:, 0]
        names_assets = first.map(str).isin(self.assets).any()
        index_names_assets = table.index.map(str).isin(self.assets).all()
        if first.dtype.kind in "OU":
            return isinstance(table.index, pd.RangeIndex) or names_assets or not index_names_assets
        if first.dtype.kind not in "iu" or meaning_of(str(first.name)) in LIMITS:
            return False
        is_named = role_of(str(first.name)) == "asset" or first.name == "group"
        return is_named or (names_assets and first.is_unique and not index_names_assets)

    def cells(self, path: str | os.PathLike[str], what: str) -> Any:
        """A file's contents, as `read_cells` gives them."""
        location = Location(path)
        if location.is_local and os.path.isdir(location.url):
            raise InputError(f"{what}: {location.name} is a folder: give a file")
        folder, _, name = location.url.rpartition("/")
        with _reading(path, what):
            data = Location(folder or "/", self._storage_options).read(name)
            return read_cells(data, location.name)

    def read(self, path: str | os.PathLike[str], what: str, names: Names | None = None) -> Any:
        """The table in a file: a DataFrame or a dict."""
        table = self.cells(path, what)
        if isinstance(table, list):
            with _reading(path, what):
                return find_table(table, names or self.names, Location(path).name)
        # A result that mvdask saved as JSON.
        is_result = isinstance(table, dict) and isinstance(table.get("weights"), dict)
        return table["weights"] if is_result else table


@contextmanager
def _reading(path: str | os.PathLike[str], what: str) -> Iterator[None]:
    name = Location(path).name
    try:
        yield
    except BadCell as bad:
        raise InputError(f"{what}: {name}, line {bad.row}: {bad.problem}") from None
    except FileNotFoundError:
        is_figure = re.fullmatch(r"[\d.,]+ ?(%|bps?)?", str(path))
        cure = ": write a number as a plain fraction, such as 0.001" if is_figure else ""
        raise InputError(f"{what}: {name} does not exist{cure}") from None
    except (OSError, ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{what}: cannot read {name}: {cause}") from None


def _keyed(table: pd.DataFrame, names: Names, key: tuple[str, str] | None) -> pd.DataFrame:
    """Index the table by the column that has the most names, as text."""
    index = table.index
    if isinstance(index, pd.MultiIndex) and not names.exact & {*map(str, index)}:
        levels = [name or f"level {place}" for place, name in enumerate(index.names)]
        table = table.rename_axis(levels).reset_index(levels[1:], allow_duplicates=True)
    heading = table.index.name
    if heading is None and isinstance(table.index, pd.DatetimeIndex):
        heading = "date"
    headings = [str(heading or ""), *table.columns]

    def cells(place: int) -> list[str]:
        column = table.iloc[:, place - 1] if place else table.index
        is_code = column.dtype.kind == "f"  # Codes become floats beside gaps.
        return [_label(cell, is_code) for cell in column.tolist()]

    def count(place: int) -> int:
        return sum(cell in names for cell in set(cells(place)))

    if key:
        place = headings.index(chosen([key[0]], headings, key[1])[0])
    else:
        others = [at for at in range(1, len(headings)) if headings[at] not in names.exact]
        named = [at for at in others if meaning_of(headings[at]) == "name"]
        place = max([0, *named], key=count)
        if not count(place):
            texts = [at for at in others if not has_numbers(table.iloc[:, at - 1])]
            place = max([0, *texts], key=count)
            if not count(place) and meaning_of(headings[0]) in (*LIMITS, "date", "remark"):
                place = next(iter(named + texts), 0)
    labels = pd.Index(cells(place), object, name=headings[place] or None)
    if place:
        first, table = table.index, table.iloc[:, np.arange(table.shape[1]) != place - 1].copy()
        if headings[0]:
            table.insert(0, headings[0], first, allow_duplicates=True)
    return table.set_axis(labels)


def _named_by_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Take the index for a column, and label rows by the first column of text, or by number."""
    frame = frame.reset_index(allow_duplicates=True)
    for place, name in enumerate(frame.columns):
        cells = frame.iloc[:, place]
        if meaning_of(name) not in LIMITS and not (has_numbers(cells) or all(map(is_blank, cells))):
            return frame.set_index(name)
    return frame.set_axis([f"row {row + 1}" for row in range(len(frame))])


def _label(cell: Any, is_code: bool) -> str:
    if not isinstance(cell, str) and is_blank(cell):
        return ""
    return str(int(cell) if is_code and cell.is_integer() else cell)


def _headings(frame: pd.DataFrame) -> list[str]:
    return [*filter(None, [frame.index.name]), *frame.columns]


def _numbered(headings: pd.Index) -> list[str]:
    """Tell repeated headings apart, as an export may have some among those that are not used."""
    repeats = enumerate(zip(headings, headings.duplicated(), strict=True))
    return [f"{name} ({place + 2})" if is_repeat else name for place, (name, is_repeat) in repeats]


def _without_totals(frame: pd.DataFrame, names: Names) -> pd.DataFrame:
    is_total = [label not in names and bool(TOTAL_ROW.fullmatch(label)) for label in frame.index]
    return frame[~np.array(is_total, bool)]


def _scaled(
    frame: pd.DataFrame, columns: list[str], what: str, with_units: Iterable[str] | None = None
) -> pd.DataFrame:
    """These columns as fractions, if a heading such as "max (%)" gives another unit."""
    values = numeric(frame[columns], what, frame)
    for name in columns if with_units is None else with_units:
        if (unit := unit_of(name)) == 1:
            continue
        bare = values[name][~has_percent_sign(frame[name])].abs()
        message = f"{what}: {name!r} is read in {'percent' if unit == 100 else 'basis points'}"
        # A workbook holds 5% as 0.05, under any heading. Costs are that small in earnest.
        if 0 < bare.max() < 1 and what not in ("trading_cost", "borrow_cost"):
            warn(
                f"{message}, so {bare.max():g} is {bare.max() / unit:g}: if it holds fractions, "
                "take the unit out of its heading",
                ("unit", what, name),
            )
        elif bare.any():
            inform(message)
        values[name] = in_unit(values[name], frame[name], unit)
    return values


def _say_taken(what: str, frame: pd.DataFrame, taken: list[str]) -> None:
    key = f"names from {frame.index.name!r} and " if frame.index.name else ""
    inform(f"{what}: {key}figures from {some(pd.Index(taken))}")


def _warn_of_lost_limits(frame: pd.DataFrame, unused: list[str], what: str) -> None:
    """Beside only one of min and max, an unknown column of numbers may be the other."""
    if lost := [name for name in unused if not meaning_of(name) and has_numbers(frame[name])]:
        warn(
            f"{what}: the numbers in {some(pd.Index(lost))} are not used: if they are limits, "
            "head them min or max",
            ("unused", what),
        )


def _row(row: Any, columns: list[str] | None, what: str) -> dict[Any, Any]:
    if isinstance(row, Mapping):
        return dict(row)
    cells = list(row) if isinstance(row, list | tuple) else [row]
    if columns and len(cells) != len(columns):
        raise InputError(f"{what} has {row!r} where it needs a pair: give [min, max]")
    return dict(zip(columns or range(len(cells)), cells, strict=True))
