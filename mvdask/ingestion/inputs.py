"""Turns whatever `optimize` was given into a source that passes can read."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.kind import looks_like_gross_returns, looks_like_prices
from mvdask.ingestion.load import load
from mvdask.ingestion.options import ReadOptions
from mvdask.panel.arrays import array_source
from mvdask.panel.layout import ATTRIBUTE
from mvdask.panel.location import Location
from mvdask.panel.source import Source
from mvdask.panel.store import Store, root_document

if TYPE_CHECKING:
    import xarray as xr

SAMPLE_ROWS = 256


@contextmanager
def open_source(
    data: Any, read: ReadOptions, storage_options: Mapping[str, Any] | None = None
) -> Iterator[Source]:
    """Arrays of returns are read in place. Files, frames and prices go through ingestion."""
    opened = _opened(data, read, storage_options)
    if isinstance(opened, Source):
        # Only ingestion applies these, and to ignore one would be a silent wrong answer.
        asked = [
            name for name, value in vars(read).items() if value != getattr(ReadOptions(), name)
        ]
        if unused := [name for name in asked if name != "kind" or read.kind != "returns"]:
            flags = ", ".join("--" + name.replace("_", "-") for name in unused)
            raise InputError(
                f"this panel already holds returns, and {flags} applies when files or prices are "
                "read: leave it out, or give it to `mvdask ingest`"
            )
        yield opened
        return
    with load(opened, read, storage_options) as source:
        yield source


def _opened(data: Any, read: ReadOptions, storage_options: Mapping[str, Any] | None) -> Any:
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.DatetimeIndex | pd.PeriodIndex) and not isinstance(
            data.index, pd.DatetimeIndex | pd.PeriodIndex
        ):
            raise InputError("the DataFrame has a column for each date: pass its transpose, .T")
        return data
    if hasattr(data, "to_dask_array"):
        raise InputError("a Dask DataFrame is not a panel: give its files' path, or compute() it")
    if isinstance(data, str | os.PathLike):
        return _at_path(data, read, storage_options)
    if isinstance(data, list | tuple) and all(isinstance(item, str | os.PathLike) for item in data):
        return _at_path(data[0], read, storage_options) if len(data) == 1 else data
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "fiu":
        if _holds_prices(data[-SAMPLE_ROWS:], read):
            return pd.DataFrame(data)
        return array_source(
            np.asarray(data), pd.RangeIndex(len(data)), pd.RangeIndex(data.shape[1])
        )
    if not (hasattr(data, "ndim") or hasattr(data, "data_vars")):
        raise InputError(
            f"a {type(data).__name__} is not a panel: give a path, a pandas DataFrame, or a NumPy, "
            "Dask, Zarr or xarray array"
        )
    from mvdask.panel.foreign import labelled

    if hasattr(data, "chunksizes") and hasattr(data, "ndim"):
        from mvdask.panel.lazy import store_behind

        if store := store_behind(data):
            return store.source()
    return _from_array(labelled(data), read)


def _at_path(
    path: str | os.PathLike[str], read: ReadOptions, storage_options: Mapping[str, Any] | None
) -> Any:
    location = Location(path, storage_options)
    if (location.is_local and not os.path.isdir(location.url)) or "*" in location.url:
        return path
    document = root_document(location)
    if document is not None and ATTRIBUTE in document.get("attributes", {}):
        return Store.open(path, storage_options).source()
    if document is None and not _is_zarr_2(location):
        return path
    from mvdask.panel.foreign import open_zarr

    return _from_array(open_zarr(location), read)


def _is_zarr_2(location: Location) -> bool:
    for key in (".zgroup", ".zarray"):
        try:
            return bool(location.read(key))
        except FileNotFoundError:
            continue
    return False


def _from_array(panel: xr.DataArray, read: ReadOptions) -> Source | xr.DataArray:
    from mvdask.panel.foreign import foreign_source

    if read.kind is None:
        is_prices = _holds_prices(panel[-SAMPLE_ROWS:, :SAMPLE_ROWS].values, read)
        return panel if is_prices else foreign_source(panel)
    return panel if read.kind == "prices" else foreign_source(panel)


def _holds_prices(sample: np.ndarray, read: ReadOptions) -> bool:
    if read.kind is None and looks_like_gross_returns(sample):
        raise InputError(
            "cannot tell whether the array holds prices or returns: pass --kind prices or --kind "
            "returns (returns are such as 0.01, not 1.01)"
        )
    return read.kind == "prices" or (read.kind is None and looks_like_prices(sample))
