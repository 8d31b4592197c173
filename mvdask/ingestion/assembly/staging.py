"""The first pass of an ingest: parse every part into scratch files that are sorted by time.

Later passes can then read any band of time across all assets, in bounded memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from mvdask.ingestion.assembly.alignment import Merges, StoredCalendar, find_merges
from mvdask.ingestion.assembly.rules import DataRules, detect_rules, holds_dates
from mvdask.ingestion.assembly.sources import conflict_error, no_data_error, require_stored_column
from mvdask.ingestion.assembly.state import State, append_rules, stored_times
from mvdask.ingestion.assembly.tasks import TASKS_PER_THREAD, FailFastTasks
from mvdask.ingestion.discovery.paths import CHART_ENDING
from mvdask.ingestion.formats import parts as part_sizes
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.notes import Notes, ReadContext, with_arguments
from mvdask.ingestion.parsing.bars import BarMatrix, Bars, ConflictingValues, combine, union
from mvdask.ingestion.parsing.times import NAIVE
from mvdask.panel.location import Location
from mvdask.panel.store import Store
from mvdask.runtime.progress import Meter

RUN_CELLS = 3_000_000
BAND_BYTES = 48_000_000
# A run's index has this many entries, so a read takes little more than it needs.
_INDEX_ENTRIES = 1024
_NEVER = int(np.iinfo(np.int64).min)
_SAMPLED_PARTS = 8
_LEAST_TASK_BYTES = 2 * 2**20


@dataclass(frozen=True)
class SortedRun:
    """A file of records: a time with a row of values, or with one asset's code and value."""

    key: str
    record: np.dtype
    count: int
    # The time of every `stride`-th record, and of the last.
    index_times: np.ndarray
    stride: int
    last_time: int
    # Where each of its assets is in the panel.
    columns: np.ndarray
    # The parts that it came from.
    parts: range

    def read(self, scratch: Location, first: int, last: int) -> np.ndarray:
        """At least the records from time `first` to `last`."""
        start = max(int(np.searchsorted(self.index_times, first)) - 1, 0) * self.stride
        stop = min(int(np.searchsorted(self.index_times, last, "right")) * self.stride, self.count)
        size = self.record.itemsize
        if scratch.is_local:
            path = f"{scratch.url}/{self.key}"
            return np.fromfile(path, self.record, stop - start, offset=start * size)
        if start == stop:  # Object stores refuse an empty range, or send the whole file.
            return np.empty(0, self.record)
        filesystem, root = scratch.filesystem()
        data = filesystem.cat_file(f"{root}/{self.key}", start=start * size, end=stop * size)
        return np.frombuffer(data, self.record)


@dataclass
class StagedBars:
    """An index of the scratch files that hold the parsed bars, with their assets and times."""

    scratch: Location
    duplicates: str | None
    runs: list[SortedRun] = field(default_factory=list)
    assets: dict[Any, int] = field(default_factory=dict)
    times: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    cells: int = 0
    # On a coarser grid, the time of the last tick.
    last_tick: int = _NEVER
    ordered: bool = True
    notes: Notes = field(default_factory=Notes)
    # Where bars of different calendars join. `times` and `matrix` are then of the joined bars.
    merges: Merges | None = None

    def columns_of(self, assets: Sequence[Any]) -> np.ndarray:
        places = [self.assets.setdefault(asset, len(self.assets)) for asset in assets]
        return np.array(places, np.int32)

    def add(self, bars: Bars, key: str, parts: range) -> None:
        columns = self.columns_of(bars.assets)
        self.ordered &= bars.ordered
        if not bars.values.size:
            return
        arrays = {"time": bars.times, "value": bars.values, "code": bars.codes, "seen": bars.seen}
        present = {name: array for name, array in arrays.items() if array is not None}
        record = np.dtype([(name, a.dtype, a.shape[1:]) for name, a in present.items()])
        records = np.empty(len(bars.times), record)
        for name, array in present.items():
            records[name] = array
        self.scratch.write(key, records.view(np.uint8).data)
        stride = -(-len(records) // _INDEX_ENTRIES)
        index_times, last = bars.times[::stride].copy(), int(bars.times[-1])
        self.runs.append(
            SortedRun(key, record, len(records), index_times, stride, last, columns, parts)
        )
        self.times = union([self.times, bars.times])
        self.cells += bars.values.size
        if bars.seen is not None:
            latest = bars.seen.max(where=~np.isnan(bars.values), initial=self.last_tick)
            self.last_tick = int(latest)

    def arrange(self, assets: Sequence[Any]) -> None:
        """Put the assets in the panel's order, which may include others."""
        places = {asset: place for place, asset in enumerate(assets)}
        moved = np.array([places[asset] for asset in self.assets], np.int32)
        self.runs = [replace(run, columns=moved[run.columns]) for run in self.runs]
        self.assets = places

    def band_rows(self, multiple: int = 1) -> int:
        return max(BAND_BYTES // (8 * len(self.assets) * multiple), 1) * multiple

    def align(self, rules: DataRules, notes: Notes, stored: StoredCalendar | None) -> None:
        """Join the bars of different calendars, if there are any."""

        def bands(times: np.ndarray) -> Iterator[np.ndarray]:
            rows = self.band_rows()
            return (self._read(times[row : row + rows]) for row in range(0, len(times), rows))

        self.merges = find_merges(self.times, bands, rules.kind, rules.zone, notes, stored)
        if self.merges:
            self.times = np.unique(self.merges.targets)

    def matrix(self, times: np.ndarray, notes: Notes | None = None) -> np.ndarray:
        """The values at these sorted times, as (time, asset)."""
        read = partial(self._read, notes=notes)
        return self.merges.matrix(times, read) if self.merges else read(times)

    def _read(self, times: np.ndarray, notes: Notes | None = None) -> np.ndarray:
        grid = BarMatrix(times, len(self.assets), self.duplicates, notes or Notes())
        names = list(self.assets)
        for run in self.runs if len(times) else ():
            if run.index_times[0] > times[-1] or run.last_time < times[0]:
                continue
            records = run.read(self.scratch, times[0], times[-1])
            edges = np.searchsorted(records["time"], [times[0], times[-1] + 1])
            records = records[edges[0] : edges[1]]
            wanted = times[np.searchsorted(times, records["time"])] == records["time"]
            records = records if wanted.all() else records[wanted]
            held = run.record.names or ()
            codes, seen = (records[name] if name in held else None for name in ("code", "seen"))
            assets: Any = _Names(names, run.columns)
            bars = Bars(records["time"], assets, records["value"], codes, seen)
            grid.place(bars, run.columns)
        return grid.values

    def parts_with(self, asset: Any, time: int, reach: int) -> list[int]:
        """The parts that may hold the asset at a time, which the grid moved by up to `reach`."""
        column = self.assets[asset]
        runs = [
            run for run in self.runs if run.index_times[0] - reach <= time <= run.last_time + reach
        ]
        return sorted({part for run in runs if column in run.columns for part in run.parts})


@dataclass(frozen=True)
class _Names:
    """A run's assets, looked up only if a message needs one."""

    names: list[Any]
    columns: np.ndarray

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, code: int) -> Any:
        return self.names[self.columns[code]]


def stage_parts(
    scratch: Location,
    rules: DataRules,
    context: ReadContext,
    first: int,
    parts: list[Part],
    meter: Meter,
) -> StagedBars:
    """Read parts, numbered from `first`, into runs."""
    context = context.fresh()
    staged = StagedBars(scratch, rules.options.duplicates, notes=context.notes)
    numbers = range(first, first + len(parts))
    try:
        for pieces in _batches(parts, rules, context, meter):
            bars = combine(pieces, staged.duplicates, staged.notes)
            pieces.clear()
            staged.add(bars, f"{first}-{len(staged.runs)}", numbers)
    except ConflictingValues as conflict:
        raise conflict_error(conflict, parts, rules, context) from None
    meter.flush()
    return staged


def _batches(
    parts: list[Part], rules: DataRules, context: ReadContext, meter: Meter
) -> Iterator[list[Bars]]:
    pieces: list[Bars] = []
    cells = 0
    for part in parts:
        unreported = part.text_bytes
        for bars in part.read(context):
            # A large file shows progress too, at a guess of 20 bytes a value.
            meter.read(step := min(20 * bars.values.size, unreported // 2))
            unreported -= step
            pieces.append(rules.apply(bars, context.notes))
            cells += pieces[-1].values.size + len(pieces[-1].times) // 2
            if cells >= RUN_CELLS:
                yield pieces
                pieces, cells = [], 0
        meter.read(unreported)
    if pieces:
        yield pieces


def merge(*several: StagedBars) -> StagedBars:
    """Join several tasks' indexes in the order of reading, which `duplicates` relies on."""
    whole = StagedBars(several[0].scratch, several[0].duplicates)
    for staged in several:
        moved = whole.columns_of(list(staged.assets))
        whole.runs += [replace(run, columns=moved[run.columns]) for run in staged.runs]
        whole.cells += staged.cells
        whole.last_tick = max(whole.last_tick, staged.last_tick)
        whole.ordered &= staged.ordered
        whole.notes.absorb(staged.notes)
    whole.times = union([staged.times for staged in several])
    return whole


def stage_all(
    tasks: FailFastTasks,
    store: Store | None,
    state: State | None,
    parts: list[Part],
    context: ReadContext,
) -> tuple[DataRules, StagedBars, list[Part]]:
    """Detect the rules from a few parts, then parse all parts into scratch files in parallel."""
    tasks.start()
    detect: Any = detect_rules
    summary = store.attributes.get("summary") if store else None
    stored = [with_arguments(guess) for guess in summary["guesses"]] if summary else []
    if store and state:
        zone = store.attributes["timezone"] or NAIVE
        context.long_names = frozenset(filter(CHART_ENDING.search, [*store.assets, *state.renames]))
        detect = partial(append_rules, name=store.location.name, state=state, zone=zone)
    spread = parts[:: -(-len(parts) // _SAMPLED_PARTS) or 1]
    for sample in (spread, parts):
        [(rules, notes)] = tasks.run(
            "survey", None, [partial(_sample_rules, sample, context, detect, stored)]
        )
        if rules:
            break
    context.notes.absorb(notes)
    if rules is None:
        if not store:
            raise no_data_error(parts, context.notes)
        rules = DataRules(context.options, "", False, NAIVE)
        return rules, StagedBars(tasks.scratch, None), parts
    calendar = None
    if store and state:
        times = stored_times(store, state)
        by_date = holds_dates(times, rules, stored)
        rules = replace(rules, stored_until=int(times[-1]), by_date=by_date)
        calendar = StoredCalendar(times, stored, state.last_day[0])
    total = sum(part.text_bytes for part in parts)
    share = total // (TASKS_PER_THREAD * tasks.runner.threads)
    edges = _groups(parts, min(max(share, _LEAST_TASK_BYTES), part_sizes.PART_BYTES))
    read = partial(stage_parts, tasks.scratch, rules, context)
    jobs = [partial(read, start, parts[start:stop]) for start, stop in pairwise(edges)]
    [staged] = tasks.run("read", total, jobs, merge=merge)
    context.notes.absorb(staged.notes)
    try:
        staged.align(rules, context.notes, calendar)
    except ConflictingValues as conflict:
        raise conflict_error(conflict, parts, rules, context) from None
    return rules, staged, parts


def _sample_rules(
    parts: list[Part], context: ReadContext, detect: Any, stored: Sequence[str], meter: Any
) -> tuple[DataRules | None, Notes]:
    """The rules that the first bars of a few parts call for; None if all are empty."""
    context, notes = context.fresh(), Notes()
    firsts = (bars for part in parts for bars in islice(part.read(context), 1))
    samples: list[Bars] = [_last_rows(bars) for bars in islice(firsts, _SAMPLED_PARTS)]
    require_stored_column(samples, context.notes, stored)
    return (detect(samples, context.options, notes), notes) if samples else (None, context.notes)


def _last_rows(bars: Bars) -> Bars:
    """A copy of up to two million of the last values, so that the whole block can be freed."""
    rows = max(2_000_000 * len(bars.times) // max(bars.values.size, 1), 1)
    return bars.take(np.arange(len(bars.times))[-rows:])


def _groups(parts: list[Part], text_bytes: int) -> list[int]:
    edges, load = [0], 0
    for index, part in enumerate(parts):
        if load and load + part.text_bytes > text_bytes:
            edges.append(index)
            load = 0
        load += part.text_bytes
    return [*edges, len(parts)]
