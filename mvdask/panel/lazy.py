"""A store as a lazy xarray array."""

from __future__ import annotations

import os
import uuid
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from mvdask.panel.chunks import ChunkReader
from mvdask.panel.store import Store

if TYPE_CHECKING:
    import xarray as xr

# The key of `Store.first_prices` in an array's encoding, which selecting keeps and masking drops.
FIRST_PRICES = "first_prices"
HIDDEN_BY_VIEW = "hidden_by_view"
# By the name of the Dask array made from it, for as long as that array lives.
_OPENED: WeakValueDictionary[str, _Returns] = WeakValueDictionary()


class _Returns:
    """The array that Dask slices. Unlike Zarr's, it raises on an absent chunk."""

    ndim = 2
    dtype = np.dtype(np.float32)

    def __init__(self, store: Store) -> None:
        self.store: Store | None = store
        self.shape = (store.layout.periods, store.layout.assets)
        self._reader = ChunkReader(store.location, store.layout)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "store": None}  # Workers need no labels.

    def __getitem__(self, index: tuple[Any, Any]) -> np.ndarray:
        wanted = np.arange(self.shape[0])[index[0]]
        first, stop = (int(wanted.min()), int(wanted.max()) + 1) if wanted.size else (0, 0)
        values, row = np.empty((stop - first, self.shape[1]), np.float32), 0
        for block in self._reader.blocks(first, stop):
            values[row : row + len(block)] = block[:, : self.shape[1]]
            row += len(block)
        if wanted.ndim == 0 or not np.array_equal(wanted, np.arange(first, stop)):
            values = values[wanted - first]
        return values[..., index[1]]


def open_panel(
    store: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> xr.DataArray:
    """Open a store's returns as a lazy xarray array, backed by Dask.

    Parameters
    ----------
    store : path or URL
        A store written by `ingest` or `synth`.
    storage_options : mapping, optional
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.DataArray, shape (periods, assets)
        Float32 returns per bar, as fractions, with dimensions ("time", "asset") and NaN where
        missing. Bars appended to the store later are not seen.

    Raises
    ------
    InputError
        If `store` is not a panel store, or on reading a chunk that is damaged or absent.

    Examples
    --------
    >>> mvdask.synth("to_open.zarr", assets=5, periods=96)
    >>> returns = mvdask.open_panel("to_open.zarr")
    >>> returns.dims, returns.shape
    (('time', 'asset'), (96, 5))
    >>> returns.std("time").to_pandas().shape
    (5,)
    """
    import dask.array as da
    import xarray as xr

    opened = Store.open(store, storage_options)
    returns = _Returns(opened)
    name = f"read-{uuid.uuid4().hex}"
    _OPENED[name] = returns
    chunks = (opened.layout.chunk_rows, -1)
    meta = np.empty((0, 0), np.float32)
    values = da.from_array(returns, chunks, name=name, fancy=False, meta=meta)
    coords = {"time": opened.times, "asset": opened.assets.to_numpy(object)}
    panel = xr.DataArray(values, coords, dims=("time", "asset"), name="returns")
    if opened.first_prices is not None:
        panel.encoding[FIRST_PRICES] = opened.first_prices
    if any(opened.hidden_by_view.values()):
        panel.encoding[HIDDEN_BY_VIEW] = opened.hidden_by_view
    return panel


def store_behind(panel: xr.DataArray) -> Store | None:
    """The store that `open_panel` made this array from, or None if the array was changed since."""
    returns = _OPENED.get(panel.data.name) if panel.chunks else None
    store = returns.store if returns else None
    if store is None or panel.dims != ("time", "asset"):
        return None
    same_times = panel.get_index("time").equals(store.times)
    return store if same_times and list(panel.get_index("asset")) == list(store.assets) else None
