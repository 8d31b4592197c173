"""Parts to a store in bounded memory: stage them, count each bar's assets, write the returns."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.notes import LARGE_MOVES, LATE_TICKS, ReadContext, summarize, warn
from mvdask.ingestion.options import DAY, grid_step
from mvdask.ingestion.parsing.bars import (
    ConflictingValues,
    local_days,
    show_time,
    time_index,
)
from mvdask.ingestion.pipeline import sources
from mvdask.ingestion.pipeline.append_check import AppendCheck, StoreMismatch
from mvdask.ingestion.pipeline.bands import BandWriter, WriteReport, count_assets, last_prices
from mvdask.ingestion.pipeline.neighbours import Neighbours
from mvdask.ingestion.pipeline.returns import busiest_of_day, is_thin, kept_bars
from mvdask.ingestion.pipeline.rules import DataRules
from mvdask.ingestion.pipeline.spikes import LOOK_BACK
from mvdask.ingestion.pipeline.staging import StagedBars, stage_all
from mvdask.ingestion.pipeline.state import State, inherited_options, stored_times
from mvdask.ingestion.pipeline.tasks import TASKS_PER_THREAD, FailFastTasks, open_tasks
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import Layout
from mvdask.panel.location import Location
from mvdask.panel.source import rows_per_block
from mvdask.panel.store import Store
from mvdask.panel.writer import commit
from mvdask.stream.large_moves import MoveTally

# Past both of these, the input is ticks on no common grid.
_MOST_EMPTY_CELLS, _MOST_EMPTY_RATIO = 10**9, 200


def build(
    parts: list[Part],
    context: ReadContext,
    location: Location,
    store: Store | None,
    spare: bool = True,
) -> dict[str, Any]:
    """Write a new store at `location`, or add to `store`, and return the summary."""
    state = State.of(store) if store else None
    if state:
        context.options = state.inherit(context.options, location.name)
        context.date_order = state.date_order
    with open_tasks(location) as tasks:
        rules, staged, parts = sources.read_with_retries(
            partial(stage_all, tasks, store, state), parts, context
        )
        job = _Build(tasks, parts, context, rules, staged, store, state or State.empty(rules.kind))
        try:
            return job.run(spare)
        except ConflictingValues as conflict:
            suspects = job.suspects(conflict.asset, conflict.time)
            raise sources.conflict_error(conflict, suspects, rules, context) from None
        except StoreMismatch as wrong:
            suspects = job.suspects(wrong.asset, wrong.time)
            files = sources.files_with(wrong.asset, wrong.time, suspects, rules, context)
            raise InputError(f"{files}: {wrong.problem}") from None


@dataclass
class _Build:
    tasks: FailFastTasks
    parts: list[Part]
    context: ReadContext
    rules: DataRules
    staged: StagedBars
    store: Store | None
    state: State

    def run(self, spare: bool) -> dict[str, Any]:
        store, notes = self.store, self.context.notes
        assets = self._arrange()
        times, self.staged.times = self.staged.times, self.staged.times[:0]
        counts = self._count(times)
        earlier = stored_times(store, self.state) if store else times[:0]
        known = int(np.searchsorted(times, earlier[-1], "right")) if store else 0
        if store and known:
            self._check_overlap(store, earlier, times[:known], counts[:known])
        times = self._keep(times[known:], counts[known:], earlier)
        if not len(times):
            if not store:
                raise sources.no_data_error(self.parts, notes)
            logging.getLogger("mvdask").info(f"no bars are new: {store.location.name} is unchanged")
            return store.attributes.get("summary") or self._summary(store.times, store.assets, [])
        self._note_seam(int(times[-1]))
        if self.rules.kind == "prices" and not store:
            first = self.staged.matrix(times[:1])[0]
            listed = np.where(np.isnan(first), self.state.first_times, times[0])
            self.state = replace(
                self.state, origin=int(times[0]), last_prices=first, first_times=listed
            )
            times = times[1:]
        before = store.layout if store else None
        layout = _extended_layout(before, len(times), len(assets), spare)
        neighbours = self._neighbours(times, earlier) if self.rules.options.max_move else None
        writer = BandWriter(self.tasks.store, layout, before, self.rules, neighbours)
        results = self._write(writer, times)
        self._update_state(results)

        stored = store.times.as_unit("ns").asi8 if store else times[:0]
        index = time_index(np.concatenate([stored, times]), self.rules.zone)
        if spare:
            # A store with no room to spare is temporary, and the command that made it warns.
            sum((r.tally for r in results), MoveTally()).warn(index, len(stored), assets)
        summary = self._summary(index, assets, [move for r in results for move in r.moves])
        attributes = {**(store.attributes if store else {}), "summary": summary}
        attributes["ingest"] = self.state.saved()
        written = {row: sums for result in results for row, sums in result.checksums.items()}
        commit(
            self.tasks.store, layout, index, assets, attributes, written, stored_periods=len(stored)
        )
        return summary

    def suspects(self, asset: Any, time: int) -> list[Part]:
        """The parts that may hold the asset at that time."""
        reach = 32 * DAY if self.rules.options.every or self.staged.folds else 0
        return [self.parts[number] for number in self.staged.parts_with(asset, time, reach)]

    def _arrange(self) -> pd.Index:
        """Order the panel's assets, as text. Those already stored keep their columns."""
        staged = self.staged
        names = {str(asset): column for asset, column in staged.assets.items()}
        if len(names) < len(staged.assets):
            raise InputError("two assets have the same name as text: rename one")
        stored = list(self.store.assets) if self.store else []
        if stored and names and names.keys().isdisjoint(stored):
            warn(
                f"none of the appended assets, such as {next(iter(names))!r}, is in the store, "
                f"which has such as {stored[0]!r}: are the files read with the same options?"
            )
        assets = list(dict.fromkeys(stored + sources.asset_order(list(names), staged.ordered)))
        staged.assets = names
        staged.arrange(assets)
        self.state = self.state.widened(len(assets))
        cells = len(staged.times) * len(names)
        if cells > max(_MOST_EMPTY_CELLS, _MOST_EMPTY_RATIO * staged.cells):
            raise InputError(
                f"{len(names):,} assets have {len(staged.times):,} different times, and few in "
                'common: put them on a grid, as with `ReadOptions.every="1min"`'
            )
        return pd.Index(assets, name="asset")

    def _task_rows(self, start: int, stop: int, multiple: int) -> list[tuple[int, int]]:
        """Split the rows into a range for each task, with edges at multiples of `multiple`."""
        count = TASKS_PER_THREAD * self.tasks.runner.threads
        rows = max((stop - start) // count, self.staged.band_rows() // 8)
        step = max(-(-rows // multiple), 1) * multiple
        edges = [start, *range(start - start % multiple + step, stop, step), stop]
        return [span for span in pairwise(edges) if span[0] < span[1]]

    def _run_pass(self, name: str, rows: int, jobs: list[Any]) -> list[Any]:
        size = 4 * rows * len(self.staged.assets)
        return self.tasks.run(name, size, jobs, self.staged) if jobs else []

    def _count(self, times: np.ndarray) -> np.ndarray:
        spans = self._task_rows(0, len(times), 1) if len(times) else []
        jobs = [partial(count_assets, times[start:stop]) for start, stop in spans]
        results = self._run_pass("align", len(times), jobs)
        for _, notes in results:
            self.context.notes.absorb(notes)
        return np.concatenate([times[:0], *(counts for counts, _ in results)])

    def _check_overlap(
        self, store: Store, earlier: np.ndarray, times: np.ndarray, counts: np.ndarray
    ) -> None:
        overlap = AppendCheck(
            ChunkReader(store.location, store.layout), earlier, self.state, self.rules
        )
        rows = len(earlier) - overlap.first_bar(times[0])
        self._run_pass("compare", rows, [partial(overlap.check, times, counts)])

    def _keep(self, times: np.ndarray, counts: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """The new times that are neither empty nor thin. The store's last day may continue here."""
        if not len(times):
            return times
        zone, kind = self.rules.zone, self.rules.kind
        busiest = busiest_of_day(times, counts, zone)
        days = local_days(times, zone)
        goes_on = np.isin(days, local_days(earlier[-1:], zone))
        most, least = self.state.last_day
        busiest = np.where(goes_on, np.maximum(busiest, most), busiest)
        if goes_on[0] and is_thin(least, busiest[0], kind):
            warn(
                f"the bars up to {show_time(earlier[-1], zone)} stay, though some have under a "
                "fifth as many assets as later ones of that day: to drop them, ingest everything "
                "again with `overwrite=True`"
            )
        kept = kept_bars(counts, busiest, kind, self.context.notes)
        if kept.any():
            final = np.flatnonzero(kept)[-1]
            fewest = counts[kept & (days == days[final])].min()
            fewest = min(fewest, least) if goes_on[final] and least else fewest
            self.state = replace(self.state, last_day=(int(busiest[final]), int(fewest)))
        return times[kept]

    def _note_seam(self, end: int) -> None:
        """Record where the input ends partway through a step of the grid, and warn of late ticks.

        A file that ends at 23:59 leaves open the step that the next file's 00:00 closes.
        """
        if late := self.context.notes.dropped[LATE_TICKS]:
            warn(
                f"{late:,} rows fall in a step of `ReadOptions.every` that is stored already, so "
                "their moves go to the next bar: end each piece where a step does to avoid that"
            )
        every, tick = self.rules.options.every, self.staged.last_tick
        if every and isinstance(step := grid_step(every), int) and end - step < tick < end:
            self.state = replace(self.state, seams=np.vstack([self.state.seams, [tick, end]]))

    def _neighbours(self, times: np.ndarray, earlier: np.ndarray) -> Neighbours:
        last = self.state.last_prices
        stored = np.empty((0, len(last)))
        if store := self.store:
            reader = ChunkReader(store.location, store.layout)
            check = AppendCheck(reader, earlier, self.state, self.rules)
            stored = check.returns(max(len(earlier) - LOOK_BACK, 0), len(earlier), len(last))
        return Neighbours(times, last if self.rules.kind == "prices" else None, stored)

    def _write(self, writer: BandWriter, times: np.ndarray) -> list[WriteReport]:
        layout = writer.layout
        offset = layout.periods - len(times)
        spans = self._task_rows(offset, layout.periods, layout.chunk_rows)
        bands = [times[start - offset : stop - offset] for start, stop in spans]
        carried = [self.state.last_prices]
        if self.rules.kind == "prices":
            jobs = [partial(last_prices, band) for band in bands[:-1]]
            for last in self._run_pass("link", sum(map(len, bands[:-1])), jobs):
                carried.append(np.where(np.isnan(last), carried[-1], last))
        writes = [
            partial(writer.write, start, band, carried[min(task, len(carried) - 1)])
            for task, ((start, _), band) in enumerate(zip(spans, bands, strict=True))
        ]
        return self._run_pass("write", len(times), writes)

    def _update_state(self, results: list[WriteReport]) -> None:
        state, options, notes = self.state, self.rules.options, self.context.notes
        cuts = [cut for result in results for cut in result.cuts]
        notes.drop(LARGE_MOVES, sum(map(len, cuts)))
        if (present := state.returns_present) is not None:
            present = int(present + sum(result.present for result in results))
        orders = notes.date_orders | ({state.date_order} if state.date_order else set())
        self.state = replace(
            state,
            percent=self.rules.percent if state.percent is None else state.percent,
            date_order=options.date_order or (orders.pop() if len(orders) == 1 else None),
            options=state.options if self.store else inherited_options(options),
            returns_present=present,
            last_prices=results[-1].last_prices if results else state.last_prices,
            first_times=np.minimum.reduce([state.first_times, *(r.first_times for r in results)]),
            cuts=np.concatenate([state.cuts, *cuts]),
        )

    def _summary(
        self, times: pd.Index, assets: pd.Index, moves: list[tuple[float, int, int]]
    ) -> dict[str, Any]:
        named = [
            {"asset": assets[column], "time": show_time(time, self.rules.zone), "return": value}
            for value, time, column in moves
        ]
        before = self.store.attributes.get("summary") if self.store else None
        present = self.state.returns_present
        return summarize(times, len(assets), present, named, self.context.notes, before)


def _extended_layout(before: Layout | None, periods: int, assets: int, spare: bool) -> Layout:
    if before is None:
        columns = assets + max(8, assets // 8) * spare
        return Layout(periods, assets, rows_per_block(columns), columns)
    more = -(-assets // before.chunk_columns) - len(before.first_chunk_rows)
    starts = before.first_chunk_rows + (before.periods // before.chunk_rows,) * more
    return replace(before, periods=before.periods + periods, assets=assets, first_chunk_rows=starts)
