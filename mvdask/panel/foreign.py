"""Users' own Zarr, xarray and Dask arrays, in either dimension order and any chunking."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvdask.errors import InputError
from mvdask.panel.arrays import ArrayReader, array_source, check_labels
from mvdask.panel.location import Location
from mvdask.panel.source import Source, rows_per_block

TIME_NAMES = {"time", "date", "dates", "datetime", "timestamp", "period", "bar"}
ASSET_NAMES = {"asset", "assets", "symbol", "symbols", "ticker", "tickers", "instrument", "code"}
# One read takes at most this much, even where a chunk spans all of time.
SLAB_BYTES = 64_000_000


@dataclass(frozen=True)
class SlabReader:
    """Reads a lazy (time, asset) variable inside the task, a slab of rows at a time."""

    variable: xr.Variable
    slab_rows: int
    # Where it is stored, if we opened it.
    location: Location | None = None

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        rows = self.slab_rows
        for edge in range(start // rows * rows, stop, rows):
            first, last = max(edge, start), min(edge + rows, stop)
            read = partial(self.variable[first:last].compute, scheduler="synchronous")
            if self.location:
                read = partial(self.location.retried, f"[{first}:{last}]", read)
            slab = read().values
            yield from ArrayReader(slab).blocks(0, len(slab))


def open_zarr(location: Location) -> xr.DataArray:
    try:
        panel = _open_zarr(location)
    except (RecursionError, json.JSONDecodeError):
        raise InputError(
            f"the metadata of {location.name} is damaged or nested too deeply: save it again"
        ) from None
    panel.encoding["location"] = location
    return panel


def _open_zarr(location: Location) -> xr.DataArray:
    import zarr

    options = location.storage_options if not location.is_local else None
    node = zarr.open(location.url, mode="r", storage_options=options or None)
    if isinstance(node, zarr.Array):
        return labelled(node)
    try:
        dataset = xr.open_zarr(
            location.url, chunks=None, consolidated=False, storage_options=options or None
        )
    except (KeyError, ValueError):
        raise InputError(
            f"{location.name} is a Zarr group whose arrays have no dimension names: give the path "
            "of the array of returns inside it"
        ) from None
    return labelled(dataset)


def labelled(data: Any) -> xr.DataArray:
    """Any two-dimensional array, as a DataArray with dimensions (time, asset)."""
    if isinstance(data, xr.Dataset):
        tables = [name for name, array in data.data_vars.items() if array.ndim == 2]
        if "returns" not in tables and len(tables) != 1:
            raise InputError(
                f"cannot tell which of the variables {tables} holds the returns: pass that one, "
                'or name it "returns"'
            )
        data = data["returns" if "returns" in tables else tables[0]]
    if data.ndim != 2:
        raise InputError(f"a panel has 2 dimensions, time and asset, and this has {data.ndim}")
    if not isinstance(data, xr.DataArray):
        names = None
        if type(data).__module__.startswith("zarr"):
            import dask.array as da

            names = getattr(data.metadata, "dimension_names", None)
            names, data = names or data.attrs.get("_ARRAY_DIMENSIONS"), da.from_zarr(data)
        data = xr.DataArray(data, dims=names or ("time", "asset"))
    if data.dtype.kind not in "fiu":
        raise InputError(f"the panel holds {data.dtype} values: convert them to numbers")
    time, asset = _dimensions(data)
    panel = data.reset_coords(drop=True).transpose(time, asset)
    panel = panel.rename({time: "_time", asset: "_asset"}).rename(_time="time", _asset="asset")
    times = _as_dates(panel.get_index("time"))
    if times is not None:
        panel = panel.assign_coords(time=times)
        check_labels(times, panel.get_index("asset"))
        if not times.is_monotonic_increasing:
            panel = panel.isel(time=times.argsort())
    stored = data.encoding.get("preferred_chunks", {})
    panel.encoding = {"chunks": (stored.get(time, 1), stored.get(asset, 1))}
    return panel


def foreign_source(panel: xr.DataArray) -> Source:
    """`panel` comes from `labelled`."""
    times, assets = panel.get_index("time"), panel.get_index("asset")
    if panel.variable._in_memory:
        return array_source(panel.values, times, assets)
    check_labels(times, assets)
    itemsize = 4 if panel.dtype == np.float32 else 8
    if panel.chunks:
        chunk_rows, chunk_columns = (max(sizes) for sizes in panel.chunks)
    else:
        chunk_rows, chunk_columns = panel.encoding.get("chunks", (1, 1))
    row_bytes = len(assets) * itemsize
    chunk_rows = max(chunk_rows, 1)
    rows = max(rows_per_block(len(assets), itemsize) // chunk_rows, 1) * chunk_rows
    rows = max(min(rows, SLAB_BYTES // row_bytes), 1)
    overhead = 2 * rows * row_bytes + 2 * chunk_rows * chunk_columns * panel.dtype.itemsize
    reader = SlabReader(panel.variable, rows, panel.encoding.get("location"))
    return Source(reader, times, assets, min(chunk_rows, rows), itemsize, read_overhead=overhead)


def _dimensions(data: xr.DataArray) -> tuple[Any, Any]:
    first, second = data.dims

    def timeliness(name: Any) -> int:
        is_dated = _as_dates(data.get_index(name)) is not None
        return 2 * is_dated + (str(name).lower() in TIME_NAMES) - (str(name).lower() in ASSET_NAMES)

    if timeliness(first) == timeliness(second) and data.dims != ("dim_0", "dim_1"):
        raise InputError(
            f'cannot tell which of the dimensions {first!r} and {second!r} is time: name it "time"'
        )
    return (first, second) if timeliness(first) >= timeliness(second) else (second, first)


def _as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.CategoricalIndex):
        return _as_dates(index.astype(index.categories.dtype))
    is_text = index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()
    if is_text or index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        try:
            return pd.to_datetime(index.astype(object), format="ISO8601")
        except ValueError:
            raise InputError(
                f"the times from {index[0]} on have several offsets, or one is no date: convert "
                "them with pandas.to_datetime, and tz_convert to the market's zone"
            ) from None
    return None
