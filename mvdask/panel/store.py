"""A store as it stood when it was opened. Later appends do not move it."""

from __future__ import annotations

import json
import os
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.chunks import ChunkReader, read_checked
from mvdask.panel.layout import ATTRIBUTE, FORMAT_VERSION, ROOT_DOCUMENT, Layout
from mvdask.panel.location import Location
from mvdask.panel.source import Source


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
        if document is None or ATTRIBUTE not in document.get("attributes", {}):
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
            arrays = document["consolidated_metadata"]["metadata"]
            periods, assets = arrays["returns"]["shape"]
            rows, columns = _chunk_shape(arrays["returns"])
            layout = Layout(periods, assets, rows, columns, tuple(attributes["first_chunk_rows"]))
            times = _read_times(location, arrays["time"], attributes)
            names = _read_assets(location, arrays["asset"])
            if (len(times), len(names)) != (periods, assets):
                raise KeyError("shape")
        except (KeyError, TypeError, AttributeError):
            raise InputError(
                f"{ROOT_DOCUMENT} of {location.name} was changed by another program: restore it "
                "from a copy, or build the store again"
            ) from None
        return cls(location, layout, times, names, attributes)

    def source(self) -> Source:
        reader = ChunkReader(self.location, self.layout)
        return Source(reader, self.times, self.assets, self.layout.chunk_rows, itemsize=4)


def root_document(location: Location) -> dict[str, Any] | None:
    """The Zarr 3 document of a group or array, if there is one."""
    try:
        document = json.loads(location.read(ROOT_DOCUMENT))
    except FileNotFoundError:
        return None
    except (json.JSONDecodeError, UnicodeDecodeError):
        document = None
    if not isinstance(document, dict):
        raise InputError(f"{ROOT_DOCUMENT} of {location.name} is damaged: restore it from a copy")
    return document


def is_store(location: Location) -> bool:
    document = root_document(location)
    return document is not None and ATTRIBUTE in document.get("attributes", {})


def _chunk_shape(array: dict[str, Any]) -> list[int]:
    return array["chunk_grid"]["configuration"]["chunk_shape"]


def _label_chunks(location: Location, name: str, array: dict[str, Any]) -> list[memoryview]:
    count = -(-array["shape"][0] // _chunk_shape(array)[0])
    return [read_checked(location, f"{name}/c/{index}") for index in range(count)]


def _read_times(location: Location, array: dict[str, Any], attributes: dict[str, Any]) -> pd.Index:
    payload = b"".join(_label_chunks(location, "time", array))
    numbers = np.frombuffer(payload, "<i8")[: array["shape"][0]]
    if not attributes["dated"]:
        return pd.Index(numbers, name="time")
    times = pd.DatetimeIndex(numbers.view("M8[ns]"), name="time")
    zone = attributes["timezone"]
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def _read_assets(location: Location, array: dict[str, Any]) -> pd.Index:
    names: list[str] = []
    for payload in _label_chunks(location, "asset", array):
        # Zarr's vlen-utf8: a count, then each text after its length.
        position = 4
        while position < len(payload) and len(names) < array["shape"][0]:
            (length,) = struct.unpack_from("<I", payload, position)
            position += 4 + length
            names.append(str(payload[position - length : position], "utf-8"))
    return pd.Index(names, name="asset")
