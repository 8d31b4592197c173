"""Vendors' files to a store."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from mvdask.errors import InputError
from mvdask.ingestion.notes import Reading
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.pipeline.build import build
from mvdask.ingestion.pipeline.sources import find_parts
from mvdask.panel.location import Location
from mvdask.panel.writer import appending, new_store


def ingest(
    sources: Any,
    out: str | os.PathLike[str],
    *,
    append: bool = False,
    overwrite: bool = False,
    options: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Turn prices or returns into a store, and return the summary that `mvdask info` shows.

    sources: a file, folder, glob or URL, or a list of them; or a DataFrame or DataArray.
    append: add later bars and new assets to the store at `out`.
    overwrite: replace the store at `out`. Nothing but a store is ever replaced.
    options: what to take in place of each guess, and the session, zone and grid.
    storage_options: for fsspec, given to every URL.
    """
    if append and overwrite:
        raise InputError("--append and --overwrite exclude each other: pass one")
    if not isinstance(options, ReadOptions | None):
        raise InputError(f"options must be a mvdask.ReadOptions, not {type(options).__name__}")
    reading = Reading(options or ReadOptions())
    parts = find_parts(sources, reading.options, storage_options, reading.notes)
    target = Location(out, storage_options)
    if append:
        with appending(target) as store:
            return build(parts, reading, target, store)
    with new_store(target, overwrite=overwrite) as location:
        return build(parts, reading, location, None)
