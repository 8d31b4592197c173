"""Opens whatever a user gives as a panel: a store, an array, a DataFrame or vendors' files."""

from __future__ import annotations

import logging
import os
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly import sources
from mvdask.ingestion.assembly.alignment import find_merges
from mvdask.ingestion.assembly.returns import (
    busiest_of_day,
    kept_bars,
    to_returns,
    warn_if_unshared,
)
from mvdask.ingestion.assembly.rules import DataRules, HoldsReturns, detect_rules, holds_prices
from mvdask.ingestion.formats.arrays import FramePart
from mvdask.ingestion.formats.datasets import is_array, panel_of, zarr_panel
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.notes import LARGE_MOVES, Notes, ReadContext, describe_notes
from mvdask.ingestion.options import ReadOptions, argument
from mvdask.ingestion.parsing.bars import (
    BarMatrix,
    Bars,
    ConflictingValues,
    combine,
    show_time,
    time_index,
    union,
)
from mvdask.ingestion.parsing.times import NAIVE, UNDATED
from mvdask.ingestion.parsing.vocabulary import names_log_returns
from mvdask.ingestion.view import VIEW_OPTIONS, View, without_view
from mvdask.panel.arrays import array_source, filled_source
from mvdask.panel.calendar import wall_clock
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.lazy import FIRST_PRICES, HIDDEN_BY_VIEW, store_behind
from mvdask.panel.location import SCRATCH, Location
from mvdask.panel.source import Source
from mvdask.panel.store import Store, is_ours, is_saved_again, root_document
from mvdask.runtime.workers import free_memory

if TYPE_CHECKING:
    import xarray as xr

SAMPLE_ROWS = 256
# Input up to this size as text, or as a float64 panel, is held in memory.
IN_MEMORY_BYTES = 256 * 2**20


@contextmanager
def open_source(
    data: Any,
    read: ReadOptions,
    storage_options: Mapping[str, Any] | None = None,
    may_keep: bool = False,
) -> Iterator[Source]:
    """Arrays of returns are read in place. Files, frames and prices go through ingestion.

    A view is made of the returns, except that ingestion keeps a session and a grid of prices.
    """
    context = ReadContext(read)
    opened, view = _opened(data, context, storage_options, may_keep), View.of(read)
    if isinstance(opened, Source):
        # Only ingestion applies these, and to ignore one would be a silent wrong answer.
        asked = {name: value for name, value in vars(read).items() if value is not None}
        met: list[tuple[str, Any]] = [
            ("kind", "returns"),
            ("log_returns", False),
            ("bar_label", "end"),
            *((name, asked.get(name)) for name in (*VIEW_OPTIONS, *["timezone"] * bool(view))),
        ]
        if not hasattr(data, "ndim") and not isinstance(opened.reader, ChunkReader):
            met.append(("value_column", read.value_column))
        if unused := [name for name, value in asked.items() if (name, value) not in met]:
            names = ", ".join(map(argument, unused))
            raise InputError(
                f"this panel already holds returns, and {names} applies when files or prices are "
                "read: leave it out, or give it to `mvdask ingest` with the files"
            )
    _log(context.notes)
    context.notes.give_warnings()
    if isinstance(opened, Source):
        yield view.applied_to(opened) if view else opened
        return
    with ExitStack() as stack:
        if read.overnight is not False:
            with suppress(HoldsReturns):
                source, view = stack.enter_context(load(opened, read, storage_options)), None
        if view:
            source = stack.enter_context(load(opened, without_view(read), storage_options))
            source = view.applied_to(source)
        yield source


def _opened(
    data: Any, context: ReadContext, storage_options: Mapping[str, Any] | None, may_keep: bool
) -> Any:
    """A `Source` if the data can be read in place, or else what `load` should read."""
    read = context.options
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
        return _at_path(data, context, storage_options)
    if isinstance(data, list | tuple) and all(isinstance(item, str | os.PathLike) for item in data):
        return _at_path(data[0], context, storage_options) if len(data) == 1 else data
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "fiu":
        if read.log_returns or holds_prices(data[-SAMPLE_ROWS:], read.kind):
            return pd.DataFrame(data)
        return filled_source(
            np.asarray(data), pd.RangeIndex(len(data)), pd.RangeIndex(data.shape[1])
        )
    if not is_array(data):
        if type(data).__module__ == "contextlib":
            raise InputError(
                "the source is a context manager that was not entered: write "
                "`with mvdask.prepare(source) as panel:`, and give `panel`"
            )
        raise InputError(
            f"a {type(data).__name__} is not a panel: give a path, a pandas DataFrame, or a NumPy, "
            "Dask, Zarr or xarray array"
        )
    if hasattr(data, "chunksizes") and hasattr(data, "ndim") and (store := store_behind(data)):
        return store.source()
    opened = _from_array(panel_of(data, context), read, may_keep)
    if isinstance(opened, Source):
        encoding = getattr(data, "encoding", {})
        opened = replace(opened, **encoding.get(HIDDEN_BY_VIEW, {}))
        return opened.priced_from(encoding.get(FIRST_PRICES))
    return opened


def store_among(data: Any, storage_options: Mapping[str, Any] | None) -> Location | None:
    """Where the store is, if the data is one: by its path, or as `open_panel` gave it."""
    if isinstance(data, list | tuple) and len(data) == 1:
        data = data[0]
    if isinstance(data, str | os.PathLike):
        location = Location(data, storage_options)
        document = _root_of(location)
        return location if document is not None and is_ours(document) else None
    store = store_behind(data) if hasattr(data, "chunksizes") and hasattr(data, "ndim") else None
    return store.location if store else None


def _root_of(location: Location) -> dict[str, Any] | None:
    is_file = location.url.lower().endswith(".zip") or (
        location.is_local and not os.path.isdir(location.url)
    )
    return None if is_file or "*" in location.url else root_document(location)


def _at_path(
    path: str | os.PathLike[str], context: ReadContext, storage_options: Mapping[str, Any] | None
) -> Any:
    location = Location(path, storage_options)
    document = _root_of(location)
    if document is not None and is_ours(document):
        return Store.open(path, storage_options).source()
    if (panel := zarr_panel(path, context, storage_options)) is None:
        return path
    if document is not None and is_saved_again(document):
        logging.getLogger("mvdask").info(
            f"{location.name} was saved again by another program, so it is read as any Zarr is: "
            "its times as they stand, and an absent chunk as missing data"
        )
    return _from_array(panel, context.options)


def _from_array(
    panel: xr.DataArray, read: ReadOptions, may_keep: bool = False
) -> Source | xr.DataArray:
    """Returns that need no change are read in place. Other arrays go the way of a DataFrame."""
    from mvdask.panel.foreign import SEARCHED_BYTES, foreign_source

    is_log = names_log_returns(str(panel.name)) if read.log_returns is None else read.log_returns
    if is_log or holds_prices(_last_values(panel), read.kind):
        return panel
    # The search for empty rows computes all of a Dask array, which need not be done twice.
    fits = panel.nbytes <= min(SEARCHED_BYTES, free_memory() // 8)
    held = panel.persist() if may_keep and panel.chunks and fits else panel
    return panel if _has_two_calendars(held) else foreign_source(held)


def _rows(panel: xr.DataArray, first: int, count: int, width: int | None = None) -> np.ndarray:
    """Some rows of the first assets. A read of storage that fails is tried again."""
    read = panel[first : first + count, :width].to_numpy
    location = panel.encoding.get("location")
    return location.retried(f"[{first}:{first + count}]", read) if location else read()


def _last_values(panel: xr.DataArray) -> np.ndarray:
    """The last rows of some assets, or if those are all missing, rows from all over the panel."""
    sample = _rows(panel, max(len(panel) - SAMPLE_ROWS, 0), SAMPLE_ROWS, SAMPLE_ROWS)
    if len(panel) > SAMPLE_ROWS and np.isnan(sample).all():
        starts = np.linspace(0, len(panel) - SAMPLE_ROWS, 4).astype(int)
        return np.concatenate([_rows(panel, row, SAMPLE_ROWS // 4, SAMPLE_ROWS) for row in starts])
    return sample


def _has_two_calendars(panel: xr.DataArray) -> bool:
    """Whether daily or coarser bars would be merged, as a coin's weekend is among shares."""
    index = panel.get_index("time")
    if not isinstance(index, pd.DatetimeIndex) or not panel.size:
        return False
    rows = max(IN_MEMORY_BYTES // (64 * panel.shape[1]), 1)

    def bands(times: np.ndarray) -> Iterator[np.ndarray]:
        return (_rows(panel, row, rows) for row in range(0, len(times), rows))

    return find_merges(wall_clock(index), bands, "returns", NAIVE, Notes()) is not None


class _TooLarge(Exception):
    """The input turned out too large for memory, so it goes through a store."""


@contextmanager
def load(
    source: Any, options: ReadOptions, storage_options: Mapping[str, Any] | None = None
) -> Iterator[Source]:
    """The returns of a DataFrame, a DataArray, or paths, folders, globs and URLs.

    Large input goes through a temporary store, which lasts as long as the context.
    """
    context = ReadContext(options)
    parts = sources.find_parts(source, context, storage_options)
    is_frame = len(parts) == 1 and isinstance(parts[0], FramePart)
    panel = None
    if is_frame or sum(part.text_bytes for part in parts) <= IN_MEMORY_BYTES:
        with suppress(_TooLarge):
            panel = sources.read_with_retries(
                partial(in_memory, bounded=not is_frame), parts, context
            )[0]
    if panel is not None:
        _log(context.notes)
        yield panel
        return

    import dask

    from mvdask.ingestion.assembly.build import build
    from mvdask.panel.writer import new_store

    scratch = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(
        prefix="mvdask-", dir=scratch, ignore_cleanup_errors=True
    ) as folder:
        path = os.path.join(folder, SCRATCH, "panel.zarr")
        with new_store(Location(path)) as location:
            build(parts, context, location, None, spare=False)
        _log(context.notes)
        yield Store.open(path).source()


def _log(notes: Notes) -> None:
    for line in describe_notes(list(notes.guesses), notes.dropped):
        logging.getLogger("mvdask").info(line)


def in_memory(parts: list[Part], context: ReadContext, bounded: bool) -> tuple[Source, DataRules]:
    """The parts' returns, and the rules that they were read by."""
    options, notes = context.options, context.notes
    pieces = _read_all(parts, context, bounded)
    if not pieces:
        raise sources.no_data_error(parts, notes)
    rules = detect_rules(pieces, options, notes)
    if len(parts) == 1 and options.duplicates not in ("first", "last") and not options.every:
        _require_distinct_rows(pieces, rules)
    try:
        pieces = [rules.apply(bars, notes) for bars in pieces]
        bars = combine(pieces, options.duplicates, notes)
    except ConflictingValues as conflict:
        raise sources.conflict_error(conflict, parts, rules, context) from None
    assets = sources.asset_order(bars.assets, bars.ordered)
    times, values = bars.times, bars.values
    if bars.codes is not None or assets != list(bars.assets):
        times = union([times])
        if bounded and 8 * len(times) * len(assets) > 2 * IN_MEMORY_BYTES:
            raise _TooLarge
        grid = BarMatrix(times, len(assets), None, notes)
        grid.place(bars, pd.Index(assets).get_indexer(bars.assets))
        values = grid.values

    read, held = times, values
    if merges := find_merges(times, lambda _: iter([held]), rules.kind, rules.zone, notes):
        times = np.unique(merges.targets)
        values = merges.matrix(times, lambda wanted: held[np.searchsorted(read, wanted)])

    counts = len(assets) - np.count_nonzero(np.isnan(values), axis=1)
    warn_if_unshared(times, counts, len(assets), rules.zone)
    kept = kept_bars(counts, busiest_of_day(times, counts, rules.zone), rules.kind, notes)
    if not kept.any():
        raise sources.no_data_error(parts, notes)
    if not kept.all():
        times, values = times[kept], values[kept]
    # The first prices have no return.
    first = int(rules.kind == "prices")
    first_price = int(times[0]) if first else None
    times, listed = times[first:], np.isnan(values).argmin(axis=0) if first else None
    values, cuts = to_returns(values[first:], times, values[0].copy(), rules)
    notes.drop(LARGE_MOVES, len(cuts))
    index = time_index(times, rules.zone)
    columns = pd.Index(assets, name="asset", tupleize_cols=False)
    if isinstance(frame := parts[0], FramePart) and rules.zone == UNDATED:
        index = frame.frame.index[times]
    panel = array_source(np.ascontiguousarray(values), index, columns)
    panel = replace(panel, first_price=first_price, days_a_year=rules.days_a_year)
    return replace(panel, listed=listed, is_total=not first and notes.files > 0), rules


def _read_all(parts: list[Part], context: ReadContext, bounded: bool) -> list[Bars]:
    sizes: list[int] = []

    def read(part: Part) -> tuple[list[Bars], Notes]:
        own, pieces = context.fresh(), []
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
        context.notes.absorb(notes)
    return [bars for pieces, _ in results for bars in pieces]


def _require_distinct_rows(pieces: list[Bars], rules: DataRules) -> None:
    """A single wide table has a row for each time."""
    if len({bars.label for bars in pieces}) > 1 or not pieces[0].ordered:
        return
    times = pd.Index(np.concatenate([rules.in_panel_zone(bars).times for bars in pieces]))
    if times.has_duplicates:
        time = show_time(int(times[times.duplicated()][0]), rules.zone)
        raise InputError(
            f"{pieces[0].label}: timestamp {time} is repeated: keep one row, set "
            "`duplicates` to first or last, or give the `asset_column` of a long table"
        )
