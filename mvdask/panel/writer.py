"""Writes a store: chunks from any worker, then one commit."""

from __future__ import annotations

import json
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.chunks import write_checked
from mvdask.panel.layout import ATTRIBUTE, FORMAT_VERSION, ROOT_DOCUMENT, Layout, chunk_key
from mvdask.panel.location import Location
from mvdask.panel.store import is_store

TIME_CHUNK = 65_536
ASSET_CHUNK = 8_192
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_CF_TIME = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@contextmanager
def new_store(target: Location, *, overwrite: bool = False) -> Iterator[Location]:
    """Where to write the chunks of a new store, and then `commit` it."""
    if target.exists():
        if not is_store(target):
            raise InputError(f"{target.name} exists and is not a panel store: choose another path")
        if not overwrite:
            raise InputError(f"{target.name} exists: pass --overwrite to replace it")
        filesystem, root = target.filesystem()
        filesystem.rm(root, recursive=True)
    yield target


def write_rows(location: Location, layout: Layout, row: int, values: np.ndarray) -> None:
    """Write row of chunks number `row`. `values` starts at its first bar and first asset."""
    shape = (layout.chunk_rows, layout.chunk_columns)
    for column in range(len(layout.first_chunk_rows)):
        if not layout.holds(row, column):
            continue
        part = values[:, column * shape[1] : (column + 1) * shape[1]]
        if part.shape == shape:
            chunk = np.ascontiguousarray(part, "<f4")
        else:
            chunk = np.full(shape, np.nan, "<f4")
            chunk[: part.shape[0], : part.shape[1]] = part
        write_checked(location, chunk_key(row, column), chunk.data.cast("B"))


def commit(
    location: Location,
    layout: Layout,
    times: pd.Index,
    assets: pd.Index,
    attributes: Mapping[str, Any],
) -> None:
    """Write the labels, then the root document, which makes the chunks a panel."""
    dated = isinstance(times, pd.DatetimeIndex)
    _write_times(location, times.as_unit("ns").asi8 if dated else np.arange(len(times)))
    _write_assets(location, assets)
    shape = {"time": layout.periods, "asset": layout.assets}
    arrays = {
        "returns": _array(shape, [layout.chunk_rows, layout.chunk_columns], "float32", "NaN"),
        "time": _array({"time": layout.periods}, [TIME_CHUNK], "int64", 0),
        "asset": _array({"asset": layout.assets}, [ASSET_CHUNK], "string", ""),
    }
    if dated:
        arrays["time"]["attributes"] = _CF_TIME
    ours = {
        **attributes,
        "kind": "panel",
        "format_version": FORMAT_VERSION,
        "first_chunk_rows": list(layout.first_chunk_rows),
        "dated": dated,
        "timezone": str(times.tz) if dated and times.tz else None,
    }
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {ATTRIBUTE: ours},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    location.write(ROOT_DOCUMENT, json.dumps(root, indent=1).encode())
    # For Zarr readers that skip consolidated metadata.
    for name, array in arrays.items():
        location.write(f"{name}/{ROOT_DOCUMENT}", json.dumps(array, indent=1).encode())


def _array(shape: dict[str, int], chunks: list[int], data_type: str, fill: Any) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape.values()),
        "dimension_names": list(shape),
        "data_type": data_type,
        "fill_value": fill,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": [_TEXT if data_type == "string" else _BYTES, {"name": "crc32c"}],
        "attributes": {},
    }


def _write_times(location: Location, numbers: np.ndarray) -> None:
    for index, start in enumerate(range(0, len(numbers), TIME_CHUNK)):
        chunk = np.zeros(TIME_CHUNK, "<i8")
        part = numbers[start : start + TIME_CHUNK]
        chunk[: len(part)] = part
        write_checked(location, f"time/c/{index}", chunk.tobytes())


def _write_assets(location: Location, assets: pd.Index) -> None:
    for index, start in enumerate(range(0, len(assets), ASSET_CHUNK)):
        names = [str(name).encode() for name in assets[start : start + ASSET_CHUNK]]
        names += [b""] * (ASSET_CHUNK - len(names))
        texts = b"".join(struct.pack("<I", len(name)) + name for name in names)
        write_checked(location, f"asset/c/{index}", struct.pack("<I", ASSET_CHUNK) + texts)
