"""Parts to a store in bounded memory: stage them, count each bar's assets, write the returns."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly import sources
from mvdask.ingestion.assembly.append_check import AppendCheck, Changes, StoreMismatch
from mvdask.ingestion.assembly.bands import BandWriter, WriteReport, count_assets, last_prices
from mvdask.ingestion.assembly.damage import without_damage
from mvdask.ingestion.assembly.examine import Examination, new_bars, recent_bars
from mvdask.ingestion.assembly.findings import Finding, rebuild_findings, report
from mvdask.ingestion.assembly.mending import arranged, mended_state
from mvdask.ingestion.assembly.neighbours import Neighbours
from mvdask.ingestion.assembly.past import Past, revisable_from
from mvdask.ingestion.assembly.returns import busiest_of_day, is_thin, kept_bars, warn_if_unshared
from mvdask.ingestion.assembly.rewind import RevisedBars, rewind
from mvdask.ingestion.assembly.rules import DataRules
from mvdask.ingestion.assembly.spikes import LOOK_BACK, REACH
from mvdask.ingestion.assembly.staging import StagedBars, stage_all
from mvdask.ingestion.assembly.state import NEVER, State, inherited_options, simulated_error
from mvdask.ingestion.assembly.tasks import TASKS_PER_THREAD, FailFastTasks, open_tasks
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.notes import LARGE_MOVES, LATE_TICKS, ReadContext, summarize
from mvdask.ingestion.options import DAY, grid_step
from mvdask.ingestion.parsing.bars import (
    ConflictingValues,
    local_days,
    show_time,
    time_index,
)
from mvdask.ingestion.parsing.times import NAIVE
from mvdask.ingestion.updates import Update
from mvdask.notices import warn
from mvdask.panel.calendar import periods_per_year
from mvdask.panel.layout import Layout
from mvdask.panel.location import Location
from mvdask.panel.source import rows_per_block
from mvdask.panel.store import Store
from mvdask.panel.writer import commit, revising
from mvdask.stream.move_warning import MoveTally

# Past both of these, the input is ticks on no common grid.
_MOST_EMPTY_CELLS, _MOST_EMPTY_RATIO = 10**9, 200
# Every append writes the last chunks whole, so a chunk has no more rows than the first of these,
# unless it still has no more bytes than the second.
_APPENDED_ROWS, _APPENDED_BYTES = 512, 2**18


class Band(NamedTuple):
    """One task's bars: their first row in the panel, and each asset's last price before them."""

    row: int
    times: np.ndarray
    last_prices: np.ndarray


def build(
    parts: list[Part],
    context: ReadContext,
    location: Location,
    store: Store | None,
    spare: bool = True,
    update: Update | None = None,
    replaced: Store | None = None,
    view: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write a new store at `location`, or add to `store`, and return the summary.

    `replaced` is the store that a new one will take the place of. `view` is for `State.view`.
    """
    update, state = update or Update(), State.of(store) if store else None
    reading = state
    if store and state:
        context.options = state.inherit(context.options, location.name)
        context.date_order = state.date_order
        # A step of the grid that was stored unfinished takes its late ticks if it is written again.
        fixed = -NEVER if update.drop_from else revisable_from(store, update)
        reading = replace(state, seams=state.seams[state.seams[:, 1] < fixed])
    with open_tasks(location) as tasks:
        rules, staged, parts = sources.read_with_retries(
            partial(stage_all, tasks, store, reading), parts, context
        )
        if store and state:
            rules = replace(rules, kind=state.kind, zone=store.attributes["timezone"] or NAIVE)
        state = state or State.empty(rules.kind)
        if view or rules.days_a_year:
            state = replace(state, view=view or {"trading_days": rules.days_a_year})
        job = _Build(tasks, parts, context, rules, staged, staged, store, state, update, replaced)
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
    # The bars as they were read, and as they are to be stored.
    given: StagedBars
    staged: StagedBars
    store: Store | None
    state: State
    update: Update
    replaced: Store | None

    def run(self, spare: bool) -> dict[str, Any]:
        store, old = self.store, self.state
        assets, findings = self._arrange()
        times, self.given.times = self.given.times, self.given.times[:0]
        counts = self._count(times)
        past = None
        if store:
            past = Past.of(store, old, self.state, assets, self.rules.zone, self.update)
            past, times, counts = self._join(past, times, counts)
        earlier = past.earlier if past else times[:0]
        times = self._keep(times, counts, earlier)
        if not len(times):
            if not store:
                raise sources.no_data_error(self.parts, self.context.notes)
            logging.getLogger("mvdask").info(f"no bars are new: {store.location.name} is unchanged")
            return store.attributes.get("summary") or self._summary(store.times, store.assets, [])
        self._note_seam(int(times[-1]))
        panel = np.concatenate([earlier, times])
        if self.rules.kind == "prices" and not len(earlier):
            first = self.staged.matrix(times[:1])[0]
            listed = np.where(np.isnan(first), self.state.first_times, times[0])
            self.state = replace(
                self.state, origin=int(times[0]), last_prices=first, first_times=listed
            )
            times = times[1:]
        index = time_index(panel[int(self.state.origin is not None) :], self.rules.zone)
        before = store.layout if store else None
        layout = _new_layout(before, len(index), len(times), len(assets), spare)
        bands = self._bands(layout, times)
        if past and bands:
            findings += self._examine(past, panel, bands)
        if self.replaced:
            findings += rebuild_findings(self.replaced, index, assets, self.state)
        report(findings, self.tasks.store.name, self.update.strict)

        location, stored = self.tasks.store, len(index) - len(times)
        neighbours = self._neighbours(times, past) if self.rules.options.max_move else None
        with revising(location) if past and past.is_revised else nullcontext(location) as target:
            writer = BandWriter(
                target, layout, past.bars.rows if past else None, self.rules, neighbours
            )
            results = self._run_pass(
                "write", len(times), [partial(writer.write, *b) for b in bands]
            )
            self._update_state(results)
            # A store with no room to spare is temporary, and the command that made it warns.
            if spare and not (past and findings):
                is_total = self.rules.kind == "returns" and self.context.notes.files > 0
                sum((r.tally for r in results), MoveTally()).warn(index, stored, assets, is_total)
            start = int(panel[len(earlier)])
            attributes = past.attributes(start, self.state, bool(findings)) if past else {}
            moves = [move for result in results for move in result.moves]
            summary = self._summary(index, assets, moves, attributes.get("summary"))
            attributes |= {"summary": summary, "ingest": self.state.saved()}
            written = {row: sums for result in results for row, sums in result.checksums.items()}
            commit(target, layout, index, assets, attributes, written, stored_periods=stored)
        return summary

    def suspects(self, asset: Any, time: int) -> list[Part]:
        """The parts that may hold the asset at that time."""
        reach = 32 * DAY if self.rules.options.every or self.given.merges else 0
        names = [asset, *(old for old, new in self.state.renames.items() if new == asset)]
        given = [name for name in names if name in self.given.assets]
        numbers = {number for name in given for number in self.given.parts_with(name, time, reach)}
        return [self.parts[number] for number in sorted(numbers)]

    def _arrange(self) -> tuple[pd.Index, list[Finding]]:
        """Order the panel's assets, as text. Those already stored keep their order."""
        staged, findings = self.given, []
        names = {str(asset): column for asset, column in staged.assets.items()}
        if len(names) < len(staged.assets):
            raise InputError("two assets have the same name as text: rename one")
        stored = list(self.store.assets) if self.store else []
        state = mended_state(self.state, self.update, [*stored, *names])
        stored, given = (
            [state.renames.get(name, name) for name in each]
            for each in (stored, sources.asset_order(list(names), staged.ordered))
        )
        if self.store and given and set(given).isdisjoint(stored):
            if "simulated" in self.store.attributes:
                raise simulated_error(self.store.location.name, "the files have other assets")
            what = (
                f"none of the appended assets, such as {given[0]!r}, is in the store, which has "
                f"such as {stored[0]!r}"
            )
            findings.append(Finding(what, "are the files read with the same options?"))
        assets = pd.Index(list(dict.fromkeys(stored + given)), name="asset")
        staged.assets = names
        self.staged = arranged(staged, assets, state, self.rules.zone)
        self.state = state.widened(max(len(assets), len(stored)))
        cells = len(staged.times) * len(names)
        if cells > max(_MOST_EMPTY_CELLS, _MOST_EMPTY_RATIO * staged.cells):
            raise InputError(
                f"{len(names):,} assets have {len(staged.times):,} different times, and few in "
                'common: put them on a grid, as with `ReadOptions.every="1min"`'
            )
        return assets, findings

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

    def _join(
        self, past: Past, times: np.ndarray, counts: np.ndarray
    ) -> tuple[Past, np.ndarray, np.ndarray]:
        """Compare with the store, and go back to its first change. Returns the bars to write."""
        if len(past.kept) < len(past.bars.times):
            since = int(times[0]) if len(times) else NEVER
            look = partial(without_damage, past.bars, len(past.kept), since)
            [(bars, warning)] = self._run_pass(
                "check", len(past.bars.times) - len(past.kept), [look]
            )
            past = replace(past, bars=bars)
            if warning:
                warn(warning)
        known = int(np.searchsorted(times, past.kept[-1], "right"))
        changes = Changes()
        if known:
            check = AppendCheck(past.bars, len(past.kept), revisable_from(past.store, self.update))
            rows = len(past.bars.times) - past.bars.first_bar(times[0])
            jobs = [partial(check.check, times[:known], counts[:known])]
            [changes] = self._run_pass("compare", rows, jobs)
        if changes.since < NEVER and not self.update.revise:
            warn(
                f"the bars from {show_time(changes.since, self.rules.zone)} on were warned of and "
                "are delivered again, so the new ones replace them: check any trades made on them"
            )
        past = past.with_changes(changes, REACH if self.rules.options.max_move else 0)
        if not past.is_revised:
            return past, times[known:], counts[known:]
        first = len(past.earlier)
        job = partial(rewind, past.bars, self.state, first, len(past.kept))
        [(self.staged, self.state)] = self._run_pass("rewind", len(past.bars.times) - first, [job])
        times = np.union1d(past.kept[first:], times[times > past.earlier[-1]] if first else times)
        return past, times, self._count(times)

    def _examine(self, past: Past, panel: np.ndarray, bands: list[Band]) -> list[Finding]:
        job = partial(recent_bars, past.bars, len(past.earlier))
        [recent] = self.tasks.run("examine", None, [job])
        look = partial(new_bars, self.rules, recent.least_jumps, int(past.kept[-1]))
        times = np.concatenate([band.times for band in bands])
        found = self._run_pass("examine", len(times), [partial(look, *band[1:]) for band in bands])
        held = self.update.held(past.bars.assets) if self.update.held else ()
        return Examination(past.bars, past.kept, panel, times, recent, found).findings(
            {self.state.renames.get(name, name) for name in held},
            self.staged.jumps if isinstance(self.staged, RevisedBars) else {},
        )

    def _keep(self, times: np.ndarray, counts: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """The new times that are neither empty nor thin. The store's last day may continue here."""
        if not len(times):
            return times
        zone, kind = self.rules.zone, self.rules.kind
        warn_if_unshared(times, counts, len(self.given.assets), zone)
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
        every, tick = self.rules.options.every, self.given.last_tick
        if every and isinstance(step := grid_step(every), int) and end - step < tick < end:
            self.state = replace(self.state, seams=np.vstack([self.state.seams, [tick, end]]))

    def _neighbours(self, times: np.ndarray, past: Past | None) -> Neighbours:
        last = self.state.last_prices
        stored = np.empty((0, len(last)))
        if past:
            stop = len(past.earlier)
            stored = past.bars.placed(past.bars.returns(max(stop - LOOK_BACK, 0), stop))
        return Neighbours(times, last if self.rules.kind == "prices" else None, stored)

    def _bands(self, layout: Layout, times: np.ndarray) -> list[Band]:
        """Divide the bars to write among tasks."""
        offset = layout.periods - len(times)
        spans = self._task_rows(offset, layout.periods, layout.chunk_rows)
        bands = [times[start - offset : stop - offset] for start, stop in spans]
        carried = [self.state.last_prices]
        if self.rules.kind == "prices":
            jobs = [partial(last_prices, band) for band in bands[:-1]]
            for last in self._run_pass("link", sum(map(len, bands[:-1])), jobs):
                carried.append(np.where(np.isnan(last), carried[-1], last))
        return [
            Band(start, band, carried[min(task, len(carried) - 1)])
            for task, ((start, _), band) in enumerate(zip(spans, bands, strict=True))
        ]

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
            options=state.options if self.store else inherited_options(self.rules.settled_options),
            returns_present=present,
            last_prices=results[-1].last_prices if results else state.last_prices,
            first_times=np.minimum.reduce([state.first_times, *(r.first_times for r in results)]),
            cuts=np.concatenate([state.cuts, *cuts]),
            last_chunk=results[-1].last_chunk if results else np.empty(0),
        )

    def _summary(
        self,
        times: pd.Index,
        assets: pd.Index,
        moves: list[tuple[float, int, int]],
        before: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        named = [
            {"asset": assets[column], "time": show_time(time, self.rules.zone), "return": value}
            for value, time, column in moves
        ]
        present = self.state.returns_present
        summary = summarize(times, len(assets), present, named, self.context.notes, before)
        if days := self.state.view.get("trading_days"):
            summary["periods_per_year"] = periods_per_year(times, days)
        return summary


def _new_layout(before: Layout | None, periods: int, new: int, assets: int, spare: bool) -> Layout:
    """The layout of a panel whose last `new` bars are to be written."""
    if before is None:
        columns = assets + max(8, assets // 8) * spare
        rows = rows_per_block(columns)
        while spare and rows > _APPENDED_ROWS and 4 * rows * columns > _APPENDED_BYTES:
            rows //= 2
        return Layout(periods, assets, rows, columns)
    row, count = (periods - new) // before.chunk_rows, -(-assets // before.chunk_columns)
    starts = tuple(min(start, row) for start in (*before.first_chunk_rows, *[row] * count)[:count])
    return replace(before, periods=periods, assets=assets, first_chunk_rows=starts)
