"""A store as it stood when it was opened. Later appends do not move it."""

from __future__ import annotations

import base64
import io
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from mvdask.cached import cached_property
from mvdask.documents import parse_json
from mvdask.errors import InputError
from mvdask.panel.chunks import ChunkReader, read_buffer, read_checked
from mvdask.panel.layout import (
    ASSET_CHUNK,
    ATTRIBUTE,
    CHECKSUM_BYTES,
    FORMAT_VERSION,
    ROOT_DOCUMENT,
    TIME_CHUNK,
    TIME_UNITS,
    Layout,
    Seal,
    chunk_key,
)
from mvdask.panel.lease import REMOVED
from mvdask.panel.location import Location
from mvdask.panel.revisions import PENDING, RevisedLocation
from mvdask.panel.source import Source

CHUNKS_AT_ONCE = 4
FAULTS_NAMED = 20


@dataclass(frozen=True)
class Store:
    location: Location
    layout: Layout
    times: pd.Index
    assets: pd.Index
    # What the root document holds under "mvdask".
    attributes: dict[str, Any]

    @classmethod
    def open(
        cls, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> Store:
        location = Location(url, storage_options)
        document = root_document(location)
        if document is not None and is_saved_again(document):
            raise InputError(
                f"{location.name} is not a panel store, as another program saved it again: give "
                "it to `mvdask optimize` as it is, or make a new store of it with `mvdask ingest`"
            )
        if document is None or not is_ours(document):
            fault = "is not a panel store" if location.exists() else "does not exist"
            raise InputError(f"{location.name} {fault}: make one with `mvdask ingest` or `synth`")
        attributes = document["attributes"][ATTRIBUTE]
        try:
            if attributes.get("kind", "panel") != "panel":
                raise InputError(f"{location.name} holds a {attributes['kind']}, not a panel")
            if attributes["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{location.name} has format version {attributes['format_version']}, and this "
                    f"mvdask reads up to {FORMAT_VERSION}: upgrade mvdask"
                )
            if PENDING in attributes:
                location = RevisedLocation(location, attributes[PENDING])
            arrays = document["consolidated_metadata"]["metadata"]
            periods, assets = arrays["returns"]["shape"]
            rows, columns = _chunk_shape(arrays["returns"])
            starts = tuple(attributes["first_chunk_rows"])
            layout = Layout(periods, assets, rows, columns, starts, _chunk_checksums(attributes))
            times = _read_times(location, arrays["time"], attributes)
            names = _read_assets(location, arrays["asset"], attributes)
            if (len(times), len(names)) != (periods, assets):
                raise KeyError("shape")
            for row in range(layout.row_chunks):
                layout.seal(row, layout.columns_in(row)[-1])
        except InputError:
            raise
        except (LookupError, TypeError, AttributeError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{ROOT_DOCUMENT} of {location.name} was changed by another program: restore it "
                "from a copy, or build the store again"
            ) from None
        return cls(location, layout, times, names, attributes)

    def source(self) -> Source:
        reader = ChunkReader(self.location, self.layout)
        state, summary = (self.attributes.get(key) or {} for key in ("ingest", "summary"))
        is_total = state.get("kind") == "returns" and bool(summary.get("files"))
        rows = self.layout.chunk_rows
        panel = Source(reader, self.times, self.assets, rows, itemsize=4, is_total=is_total)
        return replace(panel, **self.hidden_by_view).priced_from(self.first_prices)

    @property
    def hidden_by_view(self) -> dict[str, Any]:
        """The fields of `Source` that a stored view's timestamps no longer show."""
        view = (self.attributes.get("ingest") or {}).get("view") or {}
        return {"days_a_year": view.get("trading_days"), "lacks_nights": "lacks_nights" in view}

    @cached_property
    def first_prices(self) -> pd.Series | None:
        """Each asset's first price's time, as `time` has it. None unless made from prices."""
        state = self.attributes.get("ingest") or {}
        if times := (state.get("view") or {}).get("first_prices"):
            renames = state.get("renames", {})
            return pd.Series({renames.get(name, name): at for name, at in times.items()})
        if state.get("kind") != "prices":
            return None
        try:
            times = np.load(io.BytesIO(base64.b64decode(state["arrays"])))["first_times"]
            shift = 0 if self.attributes["dated"] else state["origin"] + 1
            never = np.full(len(self.assets) - len(times), np.iinfo(np.int64).max)
            return pd.Series(np.append(times, never) - shift, self.assets)
        except (LookupError, TypeError, ValueError, EOFError, BadZipFile, zlib.error):
            raise InputError(
                f"{ROOT_DOCUMENT} of {self.location.name} is damaged: restore it from a copy"
            ) from None

    def verify(self) -> None:
        """Read every chunk of returns, and name those that fail. `open` checked the labels."""
        layout, size = self.layout, self.layout.chunk_bytes + CHECKSUM_BYTES + 1

        def check(place: tuple[int, int]) -> tuple[str, str] | None:
            key = chunk_key(*place)
            try:
                read_checked(self.location, key, layout.seal(*place), read_buffer(size))
            except InputError as error:
                return key, str(error)
            return None

        places = [
            (row, each) for row in range(layout.row_chunks) for each in layout.columns_in(row)
        ]
        with ThreadPoolExecutor(CHUNKS_AT_ONCE) as pool:
            faults = dict(filter(None, pool.map(check, places)))
        if faults:
            first, *others = faults
            names = ", ".join(others[:FAULTS_NAMED]) + ", ..." * (len(others) > FAULTS_NAMED)
            more = f" ({len(others):,} more failed: {names})" if others else ""
            raise InputError(faults[first] + more)


def root_document(location: Location) -> dict[str, Any] | None:
    """The Zarr 3 document of a group or array, if there is one."""
    try:
        document = parse_json(location.read(ROOT_DOCUMENT))
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise InputError(f"{ROOT_DOCUMENT} of {location.name} is damaged: restore it from a copy")
    return None if REMOVED in document else document


def is_store(location: Location) -> bool:
    document = root_document(location)
    return document is not None and is_ours(document)


def is_foreign_zarr(location: Location) -> bool:
    """Whether this is a Zarr array or group, of format 2 or 3, that mvdask did not write."""
    if (location.is_local and not os.path.isdir(location.url)) or "*" in location.url:
        return False
    if (document := root_document(location)) is not None:
        return not is_ours(document)
    for key in (".zgroup", ".zarray"):
        with suppress(FileNotFoundError):
            return bool(location.read(key))
    return False


def is_ours(document: dict[str, Any]) -> bool:
    return ATTRIBUTE in document.get("attributes", {}) and not is_saved_again(document)


def is_saved_again(document: dict[str, Any]) -> bool:
    """Whether another program wrote these arrays, and only copied our attributes along."""
    ours = document.get("attributes", {}).get(ATTRIBUTE)
    if not isinstance(ours, dict) or ours.get("kind", "panel") != "panel":
        return False
    if ours.get("format_version") not in range(1, FORMAT_VERSION + 1):
        return False
    try:
        arrays = document["consolidated_metadata"]["metadata"]
        returns, time, asset = (arrays[name] for name in ("returns", "time", "asset"))
        return not (
            returns["dimension_names"] == ["time", "asset"]
            and returns["shape"] == ours.get("shape", returns["shape"])
            and (returns["data_type"], time["data_type"]) == ("float32", "int64")
            # xarray gives every array of floats that it writes a `_FillValue`.
            and "_FillValue" not in returns.get("attributes", {})
            and time.get("attributes", {}).get("units") == (TIME_UNITS if ours["dated"] else None)
            and (_chunk_shape(time), _chunk_shape(asset)) == ([TIME_CHUNK], [ASSET_CHUNK])
            and [codec["name"] for array in (returns, time, asset) for codec in array["codecs"]]
            == ["bytes", "crc32c", "bytes", "crc32c", "vlen-utf8", "crc32c"]
        )
    except (KeyError, TypeError, AttributeError):
        return True


def _chunk_shape(array: dict[str, Any]) -> list[int]:
    return array["chunk_grid"]["configuration"]["chunk_shape"]


def _chunk_checksums(attributes: dict[str, Any]) -> tuple[tuple[int, ...], ...] | None:
    if attributes["format_version"] == 1:
        return None
    rows = attributes["checksums"]["returns"]
    return tuple(tuple(int(text, 16) for text in row.split()) for row in rows)


def _label_chunks(
    location: Location, name: str, array: dict[str, Any], attributes: dict[str, Any]
) -> Iterator[memoryview]:
    for index in range(-(-array["shape"][0] // _chunk_shape(array)[0])):
        sealed = attributes["format_version"] > 1
        seal = Seal(*attributes["checksums"][name][index]) if sealed else None
        yield read_checked(location, f"{name}/c/{index}", seal)


def _read_times(location: Location, array: dict[str, Any], attributes: dict[str, Any]) -> pd.Index:
    payload = b"".join(_label_chunks(location, "time", array, attributes))
    numbers = np.frombuffer(payload, "<i8")[: array["shape"][0]]
    if not attributes["dated"]:
        return pd.Index(numbers, name="time")
    times = pd.DatetimeIndex(numbers.view("M8[ns]"), name="time")
    zone = attributes["timezone"]
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def _read_assets(location: Location, array: dict[str, Any], attributes: dict[str, Any]) -> pd.Index:
    names: list[str] = []
    for payload in _label_chunks(location, "asset", array, attributes):
        # Zarr's vlen-utf8: a count, then each text after its length.
        position = 4
        while position < len(payload) and len(names) < array["shape"][0]:
            (length,) = struct.unpack_from("<I", payload, position)
            position += 4 + length
            names.append(str(payload[position - length : position], "utf-8"))
    return pd.Index(names, name="asset")
