"""Opens arrays that other programs saved, within limits, and undoes their packing and fills."""

from __future__ import annotations

import base64
import struct
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from mvdask.errors import InputError
from mvdask.panel.location import Location

# Three years of one-second bars around the clock are 95 million.
LONGEST_SIDE = 100_000_000
MOST_CHUNK_BYTES = 4 * 2**30
MOST_CHUNKS = 10_000_000
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def check_size(name: str, shape: Sequence[int], chunks: Sequence[int] = (), size: int = 8) -> None:
    """Refuse an array by its metadata, before anything is read. `size` is a value's bytes."""
    if max(shape, default=0) > LONGEST_SIDE:
        raise InputError(
            f"{name} has a side of {max(shape):,}, and the limit is {LONGEST_SIDE:,}: save a part "
            "of it, or coarser bars"
        )
    if not chunks or not prod(shape):
        return
    if min(chunks) < 1:
        fault = "cannot hold a value"
    elif prod(chunks) * size > MOST_CHUNK_BYTES:
        fault = f"are past the limit of {MOST_CHUNK_BYTES >> 30} GiB each"
    elif prod(-(-side // each) for side, each in zip(shape, chunks, strict=True)) > MOST_CHUNKS:
        fault = f"are past the limit of {MOST_CHUNKS:,} in number"
    else:
        return
    raise InputError(
        f"{name} has chunks of shape {tuple(chunks)}, which {fault}: save it again, in chunks of "
        "about 10 MB"
    )


def zarr_node(location: Location, is_zipped: bool = False) -> Any:
    """The Zarr array or group at a location."""
    import zarr

    if is_zipped:
        return _zipped_node(location)
    options = None if location.is_local else location.storage_options or None
    node = zarr.open(location.url, mode="r", storage_options=options)
    if isinstance(node, zarr.Array):
        return node
    # Consolidated metadata may be older than the arrays.
    return zarr.open_group(node.store, mode="r", path=node.path, use_consolidated=False)


def zipped_root(location: Location) -> str | None:
    """The folder within a zip archive that is a Zarr, "" for its top, or None if there is none."""
    import zipfile

    if not location.url.lower().endswith(".zip") or "*" in location.url:
        return None
    try:
        filesystem, path = location.filesystem()
        with filesystem.open(path, "rb") as handle:
            names = zipfile.ZipFile(handle).namelist()
    except Exception:  # The reader of files says what is wrong with it.
        return None
    places = (name.rpartition("/") for name in names)
    roots = [folder for folder, _, key in places if key in ("zarr.json", ".zgroup", ".zarray")]
    root = min(roots, key=len, default=None)
    others = (name for name in names if not name.startswith((root or "", "__MACOSX")))
    return None if any(not name.endswith("/") for name in others) else root


def _zipped_node(location: Location) -> Any:
    import zarr

    root = zipped_root(location)
    if location.is_local:
        return zarr.open(zarr.storage.ZipStore(location.url, mode="r"), mode="r", path=root)
    options = {location.url.partition("://")[0]: location.storage_options}
    return zarr.open(f"zip://{root}::{location.url}", mode="r", storage_options=options)


def from_zarr(node: Any, name: str) -> xr.Dataset | xr.DataArray:
    """A Zarr group or array, lazy and still encoded.

    `xarray.open_zarr` needs dimension names, and takes every 0 in a Zarr 2 array for missing.
    """
    if hasattr(node, "shape"):
        return xr.DataArray(_variable(node, name, ("time", "asset") if node.ndim == 2 else None))
    arrays = dict(node.arrays())
    if not arrays:
        inner = ", ".join(sorted(node.group_keys())[:8])
        cure = f"give the path of one of its groups: {inner}" if inner else "save it again"
        raise InputError(f"{name} is a Zarr group with no arrays: {cure}")
    for key, array in arrays.items():
        check_size(f"{key} in {name}", array.shape, array.chunks, array.dtype.itemsize)
    try:
        return xr.Dataset({key: _variable(array, name, None) for key, array in arrays.items()})
    except ValueError as error:
        raise InputError(f"the arrays of {name} do not fit together: {error}") from None


class _LazyZarr(BackendArray):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, lambda index: self.array.oindex[index]
        )


def _variable(array: Any, name: str, unnamed: tuple[str, ...] | None) -> xr.Variable:
    check_size(name, array.shape, array.chunks, array.dtype.itemsize)
    attributes = dict(array.attrs)
    dims = attributes.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    if not dims or None in dims:
        # Arrays with no names share the dimensions whose lengths are the same.
        sides = array.shape
        dims = unnamed or [
            f"phony_dim_{n}" + "_" * sides[:at].count(n) for at, n in enumerate(sides)
        ]
    if array.dtype.kind not in "fiu":
        values = np.asarray(array[...]) if array.ndim < 2 else np.broadcast_to("", array.shape)
        return xr.Variable(dims, values.astype(object) if values.dtype.kind == "T" else values)
    if isinstance(stated := attributes.get("_FillValue"), str):
        attributes["_FillValue"] = _number_in(stated)
    elif stated is None and _marks_missing(array, attributes):
        attributes["_FillValue"] = array.fill_value
    lazy = indexing.LazilyIndexedArray(_LazyZarr(array))
    chunks = dict(zip(dims, array.chunks, strict=True))
    return xr.Variable(dims, lazy, attributes, {"preferred_chunks": chunks})


def _number_in(text: str) -> float:
    """xarray writes a float's fill value as the Base64 of its eight bytes."""
    try:
        return float(text)
    except ValueError:
        return struct.unpack("<d", base64.b64decode(text))[0]


def _marks_missing(array: Any, attributes: dict[str, Any]) -> bool:
    """Whether the array's own fill value stands for missing. Zarr's default of 0 is a value."""
    if array.fill_value == 0:
        is_packed = array.dtype.kind == "u" and bool(attributes.get("add_offset"))
        return is_packed and array.metadata.zarr_format == 2
    return array.fill_value not in (None, 1) and not np.isnan(array.fill_value)


def decoded(data: Any) -> Any:
    """A Dataset or DataArray with its fills as NaN, its scale applied and its times as dates."""
    if isinstance(data, xr.DataArray):
        if _PACKING.isdisjoint(data.attrs):
            return data
        return decoded(data.to_dataset(name="_values"))["_values"].rename(data.name)
    try:
        return xr.decode_cf(data, decode_timedelta=False)
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error).partition(". ")[0]
        raise InputError(f"the array's encoding cannot be undone: {cause}") from None
