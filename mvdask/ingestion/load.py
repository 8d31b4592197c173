"""Prices or returns, from wherever they are, as a panel for one run."""

from __future__ import annotations

import logging
import os
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.arrays import FramePart
from mvdask.ingestion.bars import Bars, Conflict, Grid, combine, show_time, time_index, union
from mvdask.ingestion.notes import Notes, Reading
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parts import Part
from mvdask.ingestion.rules import (
    LARGE_MOVES,
    Rules,
    busiest_of_day,
    kept_bars,
    settle_rules,
    to_returns,
)
from mvdask.ingestion.sources import asset_order, explain, find_parts, nothing_in, persevering
from mvdask.ingestion.stamps import UNDATED
from mvdask.ingestion.summary import describe_notes
from mvdask.panel.arrays import array_source
from mvdask.panel.source import Source

# Input up to this size as text, or as a float64 panel, is held in memory.
IN_MEMORY_BYTES = 256 * 2**20


class _TooLarge(Exception):
    pass


@contextmanager
def load(
    source: Any, options: ReadOptions, storage_options: Mapping[str, Any] | None = None
) -> Iterator[Source]:
    """The returns of a DataFrame, a DataArray, or paths, folders, globs and URLs.

    Large input goes through a temporary store, which lasts as long as the context.
    """
    reading = Reading(options)
    parts = find_parts(source, options, storage_options, reading.notes)
    held = len(parts) == 1 and isinstance(parts[0], FramePart)
    panel = None
    if held or sum(part.weight for part in parts) <= IN_MEMORY_BYTES:
        try:
            panel = persevering(partial(_in_memory, bounded=not held), parts, reading)
        except _TooLarge:
            panel = None
    if panel is not None:
        _log(reading.notes)
        yield panel
        return

    import dask

    from mvdask.ingestion.build import build
    from mvdask.panel.location import Location
    from mvdask.panel.store import Store
    from mvdask.panel.writer import new_store

    scratch = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(
        prefix="mvdask-", dir=scratch, ignore_cleanup_errors=True
    ) as folder:
        path = os.path.join(folder, "panel.zarr")
        with new_store(Location(path)) as location:
            build(parts, reading, location, None, spare=False)
        _log(reading.notes)
        yield Store.open(path).source()


def _log(notes: Notes) -> None:
    for line in describe_notes(list(notes.guesses), notes.dropped):
        logging.getLogger("mvdask").info(line)


def _in_memory(parts: list[Part], reading: Reading, bounded: bool) -> Source:
    options, notes = reading.options, reading.notes
    pieces = _read_all(parts, reading, bounded)
    if not pieces:
        raise nothing_in(parts, notes)
    rules = settle_rules(pieces, options, notes)
    if len(parts) == 1 and options.duplicates not in ("first", "last") and not options.every:
        _require_distinct_rows(pieces, rules)
    try:
        pieces = [rules.apply(bars, notes) for bars in pieces]
        bars = combine(pieces, options.duplicates, notes)
    except Conflict as conflict:
        raise explain(conflict, parts, rules, reading) from None
    assets = asset_order(bars.assets, bars.ordered)
    times, values = bars.times, bars.values
    if bars.codes is not None or assets != list(bars.assets):
        times = union([times])
        if bounded and 8 * len(times) * len(assets) > 2 * IN_MEMORY_BYTES:
            raise _TooLarge
        grid = Grid(times, len(assets), None, notes)
        grid.place(bars, pd.Index(assets).get_indexer(bars.assets))
        values = grid.values

    counts = len(assets) - np.count_nonzero(np.isnan(values), axis=1)
    kept = kept_bars(counts, busiest_of_day(times, counts, rules.zone), rules.kind, notes)
    if not kept.any():
        raise nothing_in(parts, notes)
    if not kept.all():
        times, values = times[kept], values[kept]
    if rules.kind == "prices":
        times, values = times[1:], to_returns(values[1:], values[0].copy())
    if options.max_move:
        large = np.abs(values) > options.max_move
        notes.drop(LARGE_MOVES, large.sum())
        values = np.where(large, np.nan, values)
    index, columns = (
        time_index(times, rules.zone),
        pd.Index(assets, name="asset", tupleize_cols=False),
    )
    if isinstance(frame := parts[0], FramePart) and rules.zone == UNDATED:
        index = frame.frame.index[times]
    return array_source(np.ascontiguousarray(values), index, columns)


def _read_all(parts: list[Part], reading: Reading, bounded: bool) -> list[Bars]:
    sizes: list[int] = []

    def read(part: Part) -> tuple[list[Bars], Notes]:
        own, pieces = reading.fresh(), []
        for bars in part.read(own):
            pieces.append(bars)
            sizes.append(bars.values.nbytes)
            # Compressed files may hold far more than their size suggests.
            if bounded and bars.values.nbytes > 2**20 and sum(sizes) > IN_MEMORY_BYTES:
                raise _TooLarge
        return pieces, own.notes

    if len(parts) == 1:
        results = [read(parts[0])]
    else:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            results = list(pool.map(read, parts))
    for _, notes in results:
        reading.notes.absorb(notes)
    return [bars for pieces, _ in results for bars in pieces]


def _require_distinct_rows(pieces: list[Bars], rules: Rules) -> None:
    """A single wide table has a row for each time."""
    if len({bars.label for bars in pieces}) > 1 or not pieces[0].ordered:
        return
    times = pd.Index(np.concatenate([rules.on_clock(bars).times for bars in pieces]))
    if times.has_duplicates:
        time = show_time(int(times[times.duplicated()][0]), rules.zone)
        raise InputError(
            f"{pieces[0].label}: timestamp {time} is repeated: keep one row, or pass "
            "--duplicates first or last, or the --asset-column of a long table"
        )
