"""Users' own Zarr, xarray and Dask arrays, in either dimension order and any chunking."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvdask.errors import InputError
from mvdask.notices import warn
from mvdask.panel import encoded
from mvdask.panel.arrays import ArrayReader, check_labels, filled_source, is_empty_row, kept_rows
from mvdask.panel.layout import ATTRIBUTE
from mvdask.panel.location import Location
from mvdask.panel.source import Source, rows_per_block

TIME_NAMES = {"time", "date", "dates", "datetime", "timestamp", "period", "bar"}
ASSET_NAMES = {"asset", "assets", "symbol", "symbols", "ticker", "tickers", "instrument", "code"}
# One read takes at most this much, even where a chunk spans all of time.
SLAB_BYTES = 64_000_000
# A larger array is searched for empty rows only if some of `PROBES` spread slabs have one.
SEARCHED_BYTES = 2_000_000_000
PROBES = 16
# Picks the variable of prices or returns by its name.
Chooser = Callable[[Sequence[str]], str]


@dataclass(frozen=True)
class SlabReader:
    """Reads a lazy (time, asset) variable inside the task, a slab of rows at a time."""

    variable: xr.Variable
    slab_rows: int
    # Where it is stored, if we opened it.
    location: Location | None = None
    # The variable's row for each of the reader's, if some are left out.
    rows: np.ndarray | None = None

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        rows = np.arange(start, stop) if self.rows is None else self.rows[start:stop]
        for own in np.split(rows, np.flatnonzero(np.diff(rows // self.slab_rows)) + 1):
            if len(own):
                slab = self._read(int(own[0]), int(own[-1]) + 1)
                slab = slab if len(slab) == len(own) else slab[own - own[0]]
                yield from ArrayReader(slab).blocks(0, len(slab))

    def is_empty(self, start: int, stop: int, width: int) -> np.ndarray:
        """Which of the variable's rows have no value. The first `width` columns may settle all."""
        is_empty = is_empty_row(self._read(start, stop, slice(width)))
        if is_empty.any() and width < self.variable.shape[1]:
            is_empty &= is_empty_row(self._read(start, stop, slice(width, None)))
        return is_empty

    def _read(self, start: int, stop: int, columns: slice = slice(None)) -> np.ndarray:
        read = partial(self.variable[start:stop, columns].compute, scheduler="synchronous")
        if self.location:
            read = partial(self.location.retried, f"[{start}:{stop}]", read)
        return read().values


def open_zarr(location: Location, choose: Chooser, is_zipped: bool = False) -> xr.DataArray:
    try:
        node = encoded.zarr_node(location, is_zipped)
        data = encoded.from_zarr(node, location.name)
    except InputError:
        raise
    except (RecursionError, json.JSONDecodeError):
        raise InputError(
            f"the metadata of {location.name} is damaged or nested too deeply: save it again"
        ) from None
    except (ValueError, TypeError, KeyError, ArithmeticError) as error:
        raise InputError(
            f"the metadata of {location.name} is damaged ({str(error)[:200]}): save it again"
        ) from None
    panel = labelled(data, choose)
    if is_zipped and (zone := node.attrs.get(ATTRIBUTE, {}).get("timezone")):
        panel = panel.assign_coords(
            time=panel.get_index("time").tz_localize("UTC").tz_convert(zone)
        )
    panel.encoding["location"] = location
    return panel


def labelled(data: Any, choose: Chooser) -> xr.DataArray:
    """Any two-dimensional array, or a group's, as a DataArray with dimensions (time, asset)."""
    if type(data).__module__.startswith("zarr"):
        data = encoded.from_zarr(data, "the Zarr")
    if isinstance(data, xr.Dataset):
        data = _with_labels(encoded.decoded(data))
        tables = {str(name): array for name, array in data.data_vars.items() if array.ndim == 2}
        if not tables and len(data.data_vars) == 1:
            tables = _by_field(*data.data_vars.values())
        if not tables:
            raise InputError(
                "no array in it has 2 dimensions, time and asset: select one with xarray, and pass "
                "that"
            )
        data = tables[choose(list(tables))]
    if data.ndim != 2:
        raise InputError(f"a panel has 2 dimensions, time and asset, and this has {data.ndim}")
    encoded.check_size("the array", data.shape)
    if not isinstance(data, xr.DataArray):
        data = xr.DataArray(data, dims=("time", "asset")).rename(None)
    elif data.encoding.get("_FillValue") == 0 and "add_offset" not in data.encoding:
        warn(
            "xarray has read every 0 in this array as missing, as it does in a Zarr 2 array with "
            "the default fill value: if zeros are values, pass the Zarr's path in place of it"
        )
    data = encoded.decoded(data)
    if data.dtype.kind not in "fiu":
        raise InputError(f"the panel holds {data.dtype} values: convert them to numbers")
    for dim in data.dims:
        if data.get_index(dim).inferred_type == "bytes":
            data = data.assign_coords({dim: data.get_index(dim).str.decode("utf-8", "replace")})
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


def _by_field(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """A table for each field of a (field, time, asset) array, in any order of dimensions."""
    dims = [dim for dim in array.dims if str(dim).lower() not in TIME_NAMES | ASSET_NAMES]
    if array.ndim != 3 or len(dims) != 1 or dims[0] not in array.indexes:
        return {}
    fields = enumerate(map(str, array.get_index(dims[0])))
    return {name: array.isel({dims[0]: at}, drop=True).rename(name) for at, name in fields}


def _with_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Label each unnamed dimension by the one list of dates or names that is as long."""
    for dim in [dim for dim in dataset.dims if str(dim).startswith("phony_dim")]:
        lists = {name: each for name, each in dataset.data_vars.items() if each.dims == (dim,)}
        named = [name for name in lists if str(name).lower() in TIME_NAMES | ASSET_NAMES]
        found = named or [name for name, each in lists.items() if each.dtype.kind in "OSUM"]
        if len(found) > 1:
            raise InputError(
                f"any of {', '.join(map(str, found))} may label a side of the panel, as the arrays "
                "have no dimension names: save them with names, as xarray does"
            )
        if found:
            dataset = dataset.swap_dims({dim: found[0]})
    return dataset


def foreign_source(panel: xr.DataArray) -> Source:
    """`panel` comes from `labelled`. Rows with no value are left out, as a DataFrame's are."""
    times, assets = panel.get_index("time"), panel.get_index("asset")
    if panel.variable._in_memory:
        return filled_source(panel.values, times, assets)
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
    if len(empty := _empty_rows(reader, max(chunk_columns, 16))):
        kept = kept_rows(empty, len(times))
        reader, times = replace(reader, rows=kept), times[kept]
    return Source(reader, times, assets, min(chunk_rows, rows), itemsize, read_overhead=overhead)


def _empty_rows(reader: SlabReader, width: int) -> np.ndarray:
    variable = reader.variable
    if variable.dtype.kind != "f" or not len(variable):
        return np.empty(0, int)
    spans = list(pairwise([*range(0, len(variable), reader.slab_rows), len(variable)]))
    if variable.nbytes > SEARCHED_BYTES:
        places = np.unique(np.linspace(0, len(spans) - 1, PROBES).astype(int))
        found = _search(reader, width, probes := [spans[place] for place in places])
        if len(found) == sum(stop - start for start, stop in probes):
            raise InputError(
                f"the array has no value in any of {len(places)} stretches, from its first rows to "
                "its last: save it with its values, or pass the part that has them"
            )
        # An empty first row, as from a difference of prices, says nothing of the others.
        if not found.any():
            return found
    return _search(reader, width, spans)


def _search(reader: SlabReader, width: int, spans: list[tuple[int, int]]) -> np.ndarray:
    """The empty rows within these spans, found on whichever Dask scheduler is current."""
    import dask

    if reader.variable.chunks:
        # The chunks may be on a cluster's workers, where only its own graph finds them.
        is_empty = np.isnan(reader.variable.data).all(axis=1)
        flags = dask.compute(*(is_empty[start:stop] for start, stop in spans))
    else:
        jobs = (partial(reader.is_empty, *span, width) for span in spans)
        flags = dask.compute(*(dask.delayed(job, pure=False)() for job in jobs))
    pairs = zip(spans, flags, strict=True)
    return np.concatenate([start + np.flatnonzero(each) for (start, _), each in pairs])


def _dimensions(data: xr.DataArray) -> tuple[Any, Any]:
    first, second = data.dims

    def timeliness(name: Any) -> int:
        is_dated = _as_dates(data.get_index(name)) is not None
        return 2 * is_dated + (str(name).lower() in TIME_NAMES) - (str(name).lower() in ASSET_NAMES)

    is_unnamed = all(str(dim).startswith(("dim_", "phony_dim")) for dim in data.dims)
    if timeliness(first) == timeliness(second) and not is_unnamed:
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
    is_compact = (
        index.dtype.kind in "iu"
        and len(index)
        and 19000101 <= index.min() <= index.max() < 22000000
    )
    if is_compact and not (days := pd.to_datetime(index, format="%Y%m%d", errors="coerce")).hasnans:
        return days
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
