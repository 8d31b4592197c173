"""Writes a store: chunks from any worker, then one commit."""

from __future__ import annotations

import json
import os
import re
import struct
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from crc32c import crc32c

from mvdask.errors import InputError
from mvdask.panel.chunks import write_checked
from mvdask.panel.folders import (
    UNFINISHED,
    copy_files,
    draft_of,
    entries,
    files_in,
    mark,
    own_folder,
    remove,
    remove_files,
    remove_own,
    swap_in,
    writing,
)
from mvdask.panel.layout import (
    ASSET_CHUNK,
    ATTRIBUTE,
    FORMAT_VERSION,
    ROOT_DOCUMENT,
    TIME_CHUNK,
    TIME_UNITS,
    Layout,
    Seal,
    chunk_key,
)
from mvdask.panel.lease import DRAFT
from mvdask.panel.location import SCRATCH, Location, sync_folders
from mvdask.panel.lock import require_lease, sole_writer
from mvdask.panel.revisions import FOLDER, PENDING
from mvdask.panel.store import Store, is_store, root_document

_APPENDING = ".appending"
_CONTENTS = (ROOT_DOCUMENT, "returns", "time", "asset", SCRATCH, DRAFT)
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_CF_TIME = {"units": TIME_UNITS, "calendar": "proleptic_gregorian"}
# By row of chunks, the checksums of the chunks that were written in it.
RowChecksums = dict[int, tuple[int, ...]]


@contextmanager
def new_store(target: Location, *, overwrite: bool = False) -> Iterator[Location]:
    """Yield the place to write a new store's chunks and then `commit` them.

    A store that it replaces stays readable until the new one is complete.
    """
    with writing(target):
        _may_create(target, overwrite)
        with _locked(target):
            if _may_create(target, overwrite):
                draft = draft_of(target)
                with _building(draft):
                    yield draft
                swap_in(draft, target)
            else:
                with _building(target):
                    yield target


@contextmanager
def appending(target: Location) -> Iterator[Store]:
    """The store, locked. Write chunks from its last row on, and then `commit`."""
    if not is_store(target):
        Store.open(target.url, target.storage_options)  # It says what is there instead.
    with writing(target), _locked(target):
        store = Store.open(target.url, target.storage_options)
        if {_APPENDING, UNFINISHED} & set(entries(target)) or PENDING in store.attributes:
            _tidy(target)
            store = Store.open(target.url, target.storage_options)
        mark(target, _APPENDING)
        try:
            yield store
        except Exception:
            with suppress(Exception):  # The mark stays, so the next append does it.
                require_lease(target)
                _tidy(target)
                remove(target, _APPENDING)
            raise
        remove(target, SCRATCH, _APPENDING, UNFINISHED)


@contextmanager
def revising(target: Location) -> Iterator[Location]:
    """Inside `appending`: the place to write chunks that replace committed ones, and `commit`."""
    folder = f".revision-{uuid.uuid4().hex[:16]}"
    draft = Location(f"{target.url}/{folder}", target.storage_options)
    draft.name, draft.lease = target.name, target.lease
    try:
        yield draft
        root = root_document(draft)
        require_lease(target)
        assert root
        root["attributes"][ATTRIBUTE][PENDING] = folder
        _write_root(target, root)
    except Exception:
        with suppress(Exception):  # With the lease still ours, `appending` tidies up.
            if target.lease and not target.lease.is_held():
                committed = (root_document(target) or {}).get("attributes", {}).get(ATTRIBUTE, {})
                if committed.get(PENDING) != folder:
                    remove_own(target, folder)
        raise
    _tidy(target)


@contextmanager
def _locked(target: Location) -> Iterator[None]:
    """Lock a store. A writer that loses its lease says so, and takes its own files away."""
    with sole_writer(target):
        try:
            yield
        except Exception:
            if target.lease and not target.lease.is_held():
                with suppress(Exception):
                    remove_own(target, own_folder(target, SCRATCH), own_folder(target, DRAFT))
                target.lease.require()
            raise


def _settle(location: Location, root: dict[str, Any]) -> None:
    """Move a committed revision's chunks into their places. After a kill it can be repeated."""
    folder = root["attributes"][ATTRIBUTE].pop(PENDING)
    source = Location(f"{location.url}/{folder}", location.storage_options)
    keys = [key for key in files_in(source) if re.fullmatch(r"(returns|time|asset)/c(/\d+)+", key)]
    if location.is_local:
        for key in keys:
            os.makedirs(os.path.dirname(f"{location.url}/{key}"), exist_ok=True)
            os.replace(f"{source.url}/{key}", f"{location.url}/{key}")
    else:
        copy_files(source, location, keys)
    _sync(location, *{key.rpartition("/")[0] for key in keys}, "returns/c")
    _write_root(location, root)


def _may_create(target: Location, overwrite: bool) -> bool:
    """Raise unless a store may be created here. Return whether it will replace one."""
    if not target.exists():
        return False
    names = set(entries(target))
    if UNFINISHED in names and ROOT_DOCUMENT in names and root_document(target) is None:
        names.remove(ROOT_DOCUMENT)  # Its writer ended as it was removing it.
    filesystem, root = target.filesystem()
    # A writer that lost its lease may have left its own folders.
    left = set() if target.is_local else {SCRATCH, DRAFT}
    if ROOT_DOCUMENT not in names and (UNFINISHED in names or not names - left):
        if not filesystem.isfile(root):
            return False
    elif is_store(target):
        attributes = (root_document(target) or {})["attributes"][ATTRIBUTE]
        if attributes.get("kind", "panel") == "panel":
            if overwrite or UNFINISHED in names:
                return True
            raise InputError(f"{target.name} exists: pass `overwrite=True` to replace it")
    raise InputError(f"{target.name} exists and is not a panel store: choose another path")


@contextmanager
def _building(location: Location) -> Iterator[None]:
    """Mark the folder as unfinished while it is written, so that a later run may clear it."""
    existed = location.exists()
    mark(location, UNFINISHED)
    remove(location, *_CONTENTS, *(n for n in entries(location) if n.endswith(".partial")))
    try:
        yield
    except Exception:
        # Not after an interrupt: tasks may still be writing.
        with suppress(Exception):
            require_lease(location)
            remove(location, *_CONTENTS, UNFINISHED)
            if location.is_local and not existed:
                os.rmdir(location.url)
        raise
    remove(location, SCRATCH, UNFINISHED)


def _tidy(location: Location) -> None:
    """Finish a committed revision. Remove what is beyond the panel, or appends would expose it."""
    store = Store.open(location.url, location.storage_options)
    layout, document = store.layout, root_document(location) or {}
    if PENDING in store.attributes:
        _settle(location, document)
    remove(location, *filter(FOLDER.fullmatch, entries(location)))

    def is_left_over(key: str) -> bool:
        if cell := re.fullmatch(r"returns/c/(\d+)/(\d+)", key):
            row, column = int(cell[1]), int(cell[2])
            return row >= layout.row_chunks or column not in layout.columns_in(row)
        return bool(re.search(r"(^|/)\.[^/]+\.partial$", key))

    remove_files(location, filter(is_left_over, files_in(location)))
    _copy_array_documents(location, document)
    remove(location, SCRATCH, DRAFT)


def write_rows(location: Location, layout: Layout, row: int, values: np.ndarray) -> RowChecksums:
    """Write row of chunks number `row`. `values` starts at its first bar and first asset.

    `layout` is the one to be committed, and `commit` needs what this returns.
    """
    require_lease(location)
    shape, checksums = (layout.chunk_rows, layout.chunk_columns), []
    for column in layout.columns_in(row):
        part = values[:, column * shape[1] : (column + 1) * shape[1]]
        if part.shape == shape:
            chunk = np.ascontiguousarray(part, "<f4")
        else:
            chunk = np.full(shape, np.nan, "<f4")
            chunk[: part.shape[0], : part.shape[1]] = part
        key, length = chunk_key(row, column), layout.committed_bytes(row)
        checksums.append(write_checked(location, key, chunk.data.cast("B"), length).checksum)
    return {row: tuple(checksums)}


def commit(
    location: Location,
    layout: Layout,
    times: pd.Index,
    assets: pd.Index,
    attributes: Mapping[str, Any],
    written: RowChecksums,
    *,
    stored_periods: int = 0,
) -> None:
    """Write the labels, then the root document, which makes the chunks a panel.

    Rows of chunks that are not in `written` keep their checksums from `layout`. A store of
    format 1 has none, and stays in its format.
    """
    require_lease(location)
    dated = isinstance(times, pd.DatetimeIndex)
    numbers = times.as_unit("ns").asi8 if dated else np.arange(len(times))
    labels = {
        "time": _write_times(location, numbers, stored_periods),
        "asset": _write_assets(location, assets),
    }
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
        "format_version": 1 if layout.checksums is None else FORMAT_VERSION,
        "first_chunk_rows": list(layout.first_chunk_rows),
        "dated": dated,
        "timezone": str(times.tz) if dated and times.tz else None,
    }
    if layout.checksums is not None:
        known = dict(enumerate(layout.checksums)) | written
        rows = [" ".join(f"{each:08x}" for each in known[row]) for row in range(layout.row_chunks)]
        ours |= {"shape": list(shape.values()), "checksums": {"returns": rows, **labels}}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {ATTRIBUTE: ours},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    folders = [f"returns/c/{row}" for row in written]
    _sync(location, *folders, *(name + part for name in arrays for part in ("/c", "")), ".")
    _write_root(location, root)
    _copy_array_documents(location, root)


def _write_root(location: Location, root: dict[str, Any]) -> None:
    location.write(ROOT_DOCUMENT, json.dumps(root, indent=1).encode())
    _sync(location, ".", "..")


def _sync(location: Location, *folders: str) -> None:
    """Each local file is synced as it is written. This does the same for their names."""
    if location.is_local:
        sync_folders(*filter(os.path.isdir, (f"{location.url}/{name}" for name in folders)))


def _copy_array_documents(location: Location, root: dict[str, Any]) -> None:
    """For Zarr readers that skip consolidated metadata."""
    for name, array in root["consolidated_metadata"]["metadata"].items():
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


def _write_times(location: Location, numbers: np.ndarray, stored: int) -> list[Seal]:
    seals = []
    for index, start in enumerate(range(0, len(numbers), TIME_CHUNK)):
        part = numbers[start : start + TIME_CHUNK].astype("<i8").tobytes()
        if start + TIME_CHUNK > stored:
            write_checked(location, f"time/c/{index}", part.ljust(8 * TIME_CHUNK, b"\0"), len(part))
        seals.append(Seal(len(part), crc32c(part)))
    return seals


def _write_assets(location: Location, assets: pd.Index) -> list[Seal]:
    seals = []
    for index, start in enumerate(range(0, len(assets), ASSET_CHUNK)):
        names = [str(name).encode() for name in assets[start : start + ASSET_CHUNK]]
        texts = b"".join(struct.pack("<I", len(name)) + name for name in names)
        part = struct.pack("<I", ASSET_CHUNK) + texts
        # Each spare name is empty: a length of zero.
        padding = bytes(4 * (ASSET_CHUNK - len(names)))
        seals.append(write_checked(location, f"asset/c/{index}", part + padding, len(part)))
    return seals
