"""DataFrames and xarray arrays as parts to read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.discovery.paths import file_stem
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.side_tables import side_columns
from mvdask.ingestion.parsing.times import NAIVE, UNDATED, is_time, parse_times
from mvdask.ingestion.parsing.vocabulary import names_log_returns, role_of
from mvdask.panel.arrays import check_labels

_SLAB_BYTES = 32_000_000


@dataclass(frozen=True)
class FramePart:
    frame: pd.DataFrame
    label: str = "the DataFrame"
    # The file that it came from, if any, and its name there.
    path: str = ""
    name: str = ""

    @property
    def text_bytes(self) -> int:
        return 8 * self.frame.size

    def read(self, context: ReadContext) -> Iterator[Bars]:
        frame = self.frame
        # A file's columns get the scrutiny that they would in any other format.
        is_table = (
            self.path and frame.shape[1] <= 100 and not isinstance(frame.index, pd.RangeIndex)
        )
        if is_table or not is_matrix(frame, context):
            yield from self._as_table(context)
            return
        if not context.options.layout:
            frame = self._assets_only(context)
        index = frame.index
        if context.options.duplicates in ("first", "last"):
            index = index[:0]
        check_labels(index, frame.columns)
        times, zone = self._times(context)
        values = frame.to_numpy(np.float64, na_value=np.nan)
        assets = list(frame.columns)
        if context.watch:
            time = [(str(frame.index.name or "index"), "time")] if zone != UNDATED else []
            context.watch(self.label, time + [(str(asset), "asset") for asset in assets])
        yield _wide_bars(times, assets, values, zone, self.label, self.path, self.name)

    def _assets_only(self, context: ReadContext) -> pd.DataFrame:
        names = [str(name) for name in self.frame.columns]
        side = side_columns(names, lambda place: (self.frame.iloc[:, place] < 0).any())
        if not side or len(side) == len(names):
            return self.frame
        shown = ", ".join(quoted(names[place]) for place in list(side)[:8])
        context.notes.guess(f"these columns are no assets: {shown} (`layout`)")
        return self.frame.iloc[:, [place for place in range(len(names)) if place not in side]]

    def _times(self, context: ReadContext) -> tuple[np.ndarray, str]:
        index = self.frame.index
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pd.DatetimeIndex):
            return nanoseconds(index, self.label)
        first = str(index[0]) if len(index) and not isinstance(index, pd.RangeIndex) else ""
        named = role_of(str(index.name)) == "time"
        # A bare number is a row's label unless the index says otherwise.
        if not is_time(first, named) or (first.isdigit() and len(first) != 8 and not named):
            return np.arange(len(index)), UNDATED
        import pyarrow as pa

        try:
            cells = pa.array([str(label) for label in index], pa.string())
            return parse_times(cells, None, context, self.label)[:2]
        except BadCell as bad:
            raise InputError(f"{self.label}, row {bad.row + 1}: {bad.problem}") from None

    def _as_table(self, context: ReadContext) -> Iterator[Bars]:
        import pyarrow as pa

        from mvdask.ingestion.formats.typed import read_batches

        frame = self.frame
        columns = [(str(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
        if not isinstance(frame.index, pd.RangeIndex):
            levels = enumerate(frame.index.names)
            columns[:0] = [(str(name or ""), frame.index.get_level_values(i)) for i, name in levels]
        arrays = []
        for _, cells in columns:
            if cells.dtype == object or isinstance(cells.dtype, pd.PeriodDtype):
                cells = cells.astype(str).where(~cells.isna(), None)
            arrays.append(pa.array(cells, from_pandas=True))
        table = pa.Table.from_arrays(arrays, [name for name, _ in columns]).combine_chunks()
        own = [name for name, _ in columns if role_of(name) == "price"][-1:] or [columns[-1][0]]
        for bars in read_batches(table.to_batches(), self.path, self.label, context):
            bars = replace(bars, log=True) if names_log_returns(self.name) else bars
            assets = own if bars.assets == [""] else bars.assets
            yield replace(bars, from_python=not self.path, assets=assets)


def _wide_bars(
    times: np.ndarray,
    assets: list[Any],
    values: np.ndarray,
    zone: str,
    label: str,
    path: str,
    name: str,
) -> Bars:
    """`path` is the file that the values are from, if any, and `name` is theirs."""
    is_log = names_log_returns(name) or names_log_returns(file_stem(path))
    bars = Bars(times, assets, values, zone=zone, label=label, ordered=True, from_python=not path)
    return replace(bars, kind="returns", log=True) if is_log else bars


def is_matrix(frame: pd.DataFrame, context: ReadContext) -> bool:
    """Whether every column is an asset, and the index the time."""
    options = context.options
    if frame.index.nlevels > 1 or options.value_column or options.time_column:
        return False
    if frame.columns.nlevels > 1:
        levels = frame.columns.remove_unused_levels().levels
        roles = [{role_of(str(name)) for name in level} for level in levels]
        if len(roles) == 2 and ({"price", "bar"} <= roles[0] | roles[1] or {"price"} in roles):
            return False
    elif len(frame.columns) and str(frame.columns[0]).lower() in ("date", "time", "timestamp"):
        return isinstance(frame.index, pd.DatetimeIndex)
    elif len(frame.columns) <= 12 and options.layout != "wide":
        # One asset's bars. LOW and OPEN are tickers too, so it takes several fields.
        fields = [role_of(str(name)) for name in frame.columns]
        if "price" in fields and fields.count("bar") >= 3:
            return False
    return all(dtype.kind in "fiu" for dtype in set(frame.dtypes))


@dataclass(frozen=True)
class SlabPart:
    """Some rows of a lazy (time, asset) variable."""

    variable: Any
    times: np.ndarray
    assets: list[Any]
    zone: str
    label: str
    path: str
    name: str

    @property
    def text_bytes(self) -> int:
        return 8 * self.variable.size

    def read(self, context: ReadContext) -> Iterator[Bars]:
        values = np.asarray(self.variable.compute(scheduler="synchronous").values, np.float64)
        if context.watch:
            time = [("time", "time")] if self.zone != UNDATED else []
            context.watch(self.label, time + [(str(asset), "asset") for asset in self.assets])
        yield _wide_bars(
            self.times, self.assets, values, self.zone, self.label, self.path, self.name
        )


def slabs(array: Any, label: str = "the array", path: str = "") -> list[SlabPart]:
    """An xarray DataArray, in either order of dimensions."""
    from mvdask.panel.encoded import check_size, decoded
    from mvdask.panel.foreign import ASSET_NAMES, TIME_NAMES

    if array.ndim != 2:
        raise InputError(f"the array has dimensions {array.dims}: give it two, time and asset")
    check_size(label, array.shape)
    array = decoded(array)
    first, second = array.dims
    dated = [isinstance(array.get_index(dim), pd.DatetimeIndex) for dim in array.dims]
    named = str(second).lower() in TIME_NAMES or str(first).lower() in ASSET_NAMES
    if not dated[0] and (dated[1] or named):
        array = array.transpose()
    index, assets = (array.get_index(dim) for dim in array.dims)
    check_labels(index, assets)
    times, zone = np.arange(len(index)), UNDATED
    if isinstance(index, pd.DatetimeIndex):
        times, zone = nanoseconds(index, "the array")
    rows, names = max(_SLAB_BYTES // (8 * len(assets)), 1), list(assets)
    about = names, zone, label, path, str(array.name or "")
    spans = (slice(start, start + rows) for start in range(0, len(index), rows))
    return [SlabPart(array.variable[span], times[span], *about) for span in spans]


def nanoseconds(index: pd.DatetimeIndex, label: str) -> tuple[np.ndarray, str]:
    if index.hasnans:
        raise InputError(f"a row of {label} has no timestamp: drop it")
    try:
        times = index.as_unit("ns").asi8
    except ValueError:
        raise InputError(f"{label} has a date outside the years 1678 to 2261") from None
    if index.tz is None:
        return times, NAIVE
    try:
        index[:0].tz_convert(zone := str(index.tz))
    except (KeyError, ValueError):
        raise InputError(f"time zone {quoted(zone)} has no name: use tz_convert first") from None
    return times, zone
