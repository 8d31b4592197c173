"""`Bars`, the values that every reader yields, and how they are sorted and merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.ingestion.notes import CONFLICTS, Notes, quoted
from mvdask.ingestion.options import DAY
from mvdask.ingestion.parsing.times import NAIVE, UNDATED

REPEATS = "repeated values"
# A matrix is worth holding if it has at most this many cells for each value.
_SPARSEST = 4


@dataclass(frozen=True)
class Bars:
    """Wide, with `values[row, asset]`; or long, with `values[row]` of asset `codes[row]`.

    Tidy bars are sorted by time and hold no time and asset twice.
    """

    times: np.ndarray
    assets: Sequence[Any]
    values: np.ndarray
    codes: np.ndarray | None = None
    # On a coarser grid, when each value was really seen.
    seen: np.ndarray | None = None
    zone: str = NAIVE
    label: str = ""
    # What the table itself says of its values.
    kind: str | None = None
    percent: bool | None = None
    # The assets are a table's columns, whose order is worth keeping.
    ordered: bool = False
    # Fed from Python, where -99.99 is just a number and returns are never in percent.
    from_python: bool = False
    # Until the bars are in the panel's zone: the times as written, if they had offsets.
    clock: np.ndarray | None = None
    # See `ColumnPlan`.
    finer_names: tuple[str, ...] = ()
    unadjusted: tuple[str, ...] = ()
    log: bool = False
    # The times are the bars' starts; and each bar's length, if the table gives its end.
    starts: bool = False
    lengths: np.ndarray | None = None

    def take(self, rows: Any) -> Bars:
        return replace(
            self,
            times=self.times[rows],
            values=self.values[rows],
            codes=None if self.codes is None else self.codes[rows],
            seen=None if self.seen is None else self.seen[rows],
            clock=None if self.clock is None else self.clock[rows],
            lengths=None if self.lengths is None else self.lengths[rows],
        )

    def long(self) -> Bars:
        """The same bars in long form, without missing values."""
        present = ~np.isnan(self.values)
        if self.codes is not None:
            return self if present.all() else self.take(present)
        rows, codes = np.nonzero(present)
        seen = None if self.seen is None else self.seen[present]
        return replace(
            self, times=self.times[rows], values=self.values[present], codes=codes, seen=seen
        )

    def cell(self, flat: int) -> tuple[Any, int]:
        """The asset and time of `values.flat[flat]`."""
        if self.codes is not None:
            return self.assets[self.codes[flat]], int(self.times[flat])
        row, column = divmod(flat, len(self.assets))
        return self.assets[column], int(self.times[row])


class ConflictingValues(Exception):
    """Two different values for one asset and time. The caller finds their files for the message."""

    def __init__(self, asset: Any, time: int, first: float, second: float) -> None:
        super().__init__(asset, time, first, second)
        self.asset, self.time, self.first, self.second = asset, time, first, second


def time_index(times: np.ndarray, zone: str) -> pd.Index:
    if zone == UNDATED:
        return pd.RangeIndex(len(times), name="time")
    index = pd.DatetimeIndex(times.view("M8[ns]"), name="time")
    return index if zone == NAIVE else index.tz_localize("UTC").tz_convert(zone)


def wall_clock(times: np.ndarray, zone: str) -> np.ndarray:
    """The times as the zone's own clock shows them, in nanoseconds."""
    if zone in (NAIVE, UNDATED, "UTC"):
        return times
    return time_index(times, zone).tz_localize(None).asi8


def local_days(times: np.ndarray, zone: str) -> np.ndarray:
    """The local date of each time, in days since 1970."""
    return wall_clock(times, zone) // DAY


def show_time(time: int, zone: str) -> str:
    if zone == UNDATED:
        return f"row {time + 1}"
    return str(time_index(np.array([time], np.int64), zone)[0]).removesuffix(" 00:00:00")


def union(times: Sequence[np.ndarray]) -> np.ndarray:
    """The sorted distinct times."""
    distinct = [t for i, t in enumerate(times) if not (i and np.array_equal(t, times[i - 1]))]
    if not distinct:
        return np.empty(0, np.int64)
    joined = np.concatenate(distinct)
    return joined if (joined[1:] > joined[:-1]).all() else np.sort(pd.unique(joined))


def tidy(bars: Bars, duplicates: str | None, notes: Notes) -> Bars:
    """Sort by time and keep one value for each time and asset. `duplicates` settles conflicts."""
    if bars.codes is None and bars.seen is None:
        if (bars.times[1:] > bars.times[:-1]).all():
            return bars
        order = np.argsort(bars.times, kind="stable")
        if np.diff(bars.times[order]).all():
            return bars.take(order)
    bars = bars.long()
    assert bars.codes is not None
    rows, times = pd.factorize(bars.times, sort=True)
    cells = rows * len(bars.assets) + bars.codes
    dense = len(times) * len(bars.assets) <= _SPARSEST * len(cells)
    if dense and bars.seen is None:
        matrix = _scatter(bars.values, cells, (len(times), len(bars.assets)), np.nan)
        if matrix.size - np.count_nonzero(np.isnan(matrix)) == len(cells):
            return replace(bars, times=times, values=matrix, codes=None)
    winners = _winning_rows(bars, cells, duplicates, notes)
    bars, cells = bars.take(winners), cells[winners]
    if not dense:
        return bars
    shape = len(times), len(bars.assets)
    seen = None if bars.seen is None else _scatter(bars.seen, cells, shape, 0)
    values = _scatter(bars.values, cells, shape, np.nan)
    return replace(bars, times=times, values=values, codes=None, seen=seen)


def _scatter(
    values: np.ndarray, cells: np.ndarray, shape: tuple[int, int], fill: float
) -> np.ndarray:
    matrix = np.full(shape, fill, values.dtype)
    matrix.reshape(-1)[cells] = values
    return matrix


def _winning_rows(
    bars: Bars, cells: np.ndarray, duplicates: str | None, notes: Notes
) -> np.ndarray:
    """The row whose value is kept for each time and asset, in the order of `cells`."""
    seen = bars.times if bars.seen is None else bars.seen
    order = np.argsort(cells, kind="stable") if bars.seen is None else np.lexsort((seen, cells))
    if not len(order):
        return order
    again = (np.diff(cells[order]) == 0) & (np.diff(seen[order]) == 0)
    differs = again & ~_same(bars.values[order[1:]], bars.values[order[:-1]])
    if differs.any() and duplicates not in ("first", "last"):
        first, second = order[differs.argmax() :][:2]
        raise ConflictingValues(
            bars.cell(first)[0], int(seen[first]), *bars.values[[first, second]]
        )
    if differs.any():
        earlier, later = order[:-1][differs], order[1:][differs]
        _warn_if_spliced(bars, later, bars.values[earlier], notes)
    notes.drop(REPEATS, again.sum() - differs.sum())
    notes.drop(CONFLICTS, differs.sum())
    order = order[np.append(~again, True) if duplicates == "last" else np.append(True, ~again)]
    return order[np.append(np.diff(cells[order]) != 0, True)]


def far_apart(first: Any, second: Any) -> Any:
    """Whether two values are too different for two prices of one asset. Returns are too small."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    return (low > 0) & (high > 1) & (high > 1.5 * low)


def _warn_if_spliced(bars: Bars, cells: np.ndarray, rivals: np.ndarray, notes: Notes) -> None:
    """Warn if `duplicates` chooses between values that seem to be of two assets."""
    values = bars.values.flat[cells]
    # One wild value is a bad price that was corrected.
    if (far := far_apart(values, rivals)).sum() > 1:
        at = far.argmax()
        notes.warn(
            f"`duplicates` chose between values as far apart as {rivals[at]:.7g} and "
            f"{values[at]:.7g} for {quoted(bars.cell(int(cells[at]))[0])}: if these are two "
            "assets, leave it out and tell them apart with `asset_column` or `value_column`",
            topic="duplicates",
        )


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    # A spreadsheet keeps 15 digits of the 17 that it was given.
    return np.abs(first - second) <= 1e-14 * np.abs(first)


class BarMatrix:
    """A (time, asset) matrix that is filled from tidy bars, in the order that they were read."""

    def __init__(
        self,
        times: np.ndarray,
        width: int,
        duplicates: str | None,
        notes: Notes,
        by_column: bool = False,
    ) -> None:
        self.times, self._duplicates, self._notes = times, duplicates, notes
        self.values = np.full((len(times), width), np.nan, order="F" if by_column else "C")
        self.seen: np.ndarray | None = None

    def place(self, bars: Bars, columns: np.ndarray) -> None:
        """Write bars in. `columns` has each asset's column. Every time must have a row."""
        if not bars.values.size:
            return
        same = bars.codes is None and np.array_equal(bars.times, self.times)
        rows: Any = slice(None) if same else np.searchsorted(self.times, bars.times)
        if bars.codes is not None:
            where = rows, columns[bars.codes]
        elif columns[-1] - columns[0] == len(columns) - 1 and (np.diff(columns) == 1).all():
            where = rows, slice(columns[0], columns[-1] + 1)
        else:
            where = (rows if same else rows[:, None]), columns
        if bars.seen is not None and self.seen is None:
            self.seen = np.zeros_like(self.values, np.int64)
        values, seen, old = bars.values, bars.seen, self.values[where]
        if not np.isnan(old).all():
            old_seen = None if self.seen is None else self.seen[where]
            stays = self._stays(bars, old, old_seen)
            values = np.where(stays, old, values)
            seen = None if seen is None else np.where(stays, old_seen, seen)  # type: ignore[arg-type]
        self.values[where] = values
        if self.seen is not None:
            self.seen[where] = seen

    def _stays(self, bars: Bars, old: np.ndarray, old_seen: np.ndarray | None) -> np.ndarray:
        """Where the value already in the matrix is kept in place of the new one."""
        absent = np.isnan(bars.values)
        both = ~np.isnan(old) & ~absent
        stays = absent
        if old_seen is not None:
            stays = absent | (both & (old_seen > bars.seen))
            both &= old_seen == bars.seen
        differs = both & ~_same(old, bars.values)
        if differs.any() and self._duplicates not in ("first", "last"):
            flat = int(differs.argmax())
            asset, time = bars.cell(flat)
            time = time if bars.seen is None else int(bars.seen.flat[flat])
            raise ConflictingValues(asset, time, old.flat[flat], bars.values.flat[flat])
        if differs.any():
            _warn_if_spliced(bars, np.flatnonzero(differs), old[differs], self._notes)
        self._notes.drop(REPEATS, both.sum() - differs.sum())
        self._notes.drop(CONFLICTS, differs.sum())
        return stays if self._duplicates == "last" else stays | both


def combine(pieces: Sequence[Bars], duplicates: str | None, notes: Notes) -> Bars:
    """Merge tidy bars into one tidy whole, with the assets in the order first seen."""
    if len(pieces) == 1:
        return pieces[0]
    places: dict[Any, int] = {}
    columns = [
        np.array([places.setdefault(asset, len(places)) for asset in piece.assets], np.int64)
        for piece in pieces
    ]
    whole = replace(pieces[0], assets=list(places), ordered=all(p.ordered for p in pieces))
    times = union([piece.times for piece in pieces])
    if len(times) * len(places) <= _SPARSEST * sum(piece.values.size for piece in pieces):
        grid = BarMatrix(
            times, len(places), duplicates, notes, by_column=len(pieces[0].assets) == 1
        )
        for piece, where in zip(pieces, columns, strict=True):
            grid.place(piece, where)
        return replace(whole, times=times, values=grid.values, codes=None, seen=grid.seen)
    longs = [piece.long() for piece in pieces]
    whole = replace(
        whole,
        times=np.concatenate([piece.times for piece in longs]),
        values=np.concatenate([piece.values for piece in longs]),
        codes=np.concatenate([where[p.codes] for p, where in zip(longs, columns, strict=True)]),
        seen=None if whole.seen is None else np.concatenate([piece.seen for piece in longs]),
    )
    return tidy(whole, duplicates, notes)
