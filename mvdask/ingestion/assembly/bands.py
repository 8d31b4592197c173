"""The tasks that count and write staged bars. A band is a range of times, for all assets."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.assembly.damage import undoing
from mvdask.ingestion.assembly.neighbours import Neighbours
from mvdask.ingestion.assembly.returns import to_returns
from mvdask.ingestion.assembly.rules import DataRules
from mvdask.ingestion.assembly.staging import StagedBars
from mvdask.ingestion.assembly.state import NEVER
from mvdask.ingestion.assembly.stored_rows import StoredRows
from mvdask.ingestion.notes import MOVES_SHOWN, Notes, quoted
from mvdask.ingestion.parsing.bars import show_time
from mvdask.panel.layout import Layout
from mvdask.panel.location import Location
from mvdask.panel.writer import RowChecksums, write_rows
from mvdask.runtime.progress import Meter
from mvdask.stream.move_warning import MoveTally


def count_assets(times: np.ndarray, staged: StagedBars, meter: Meter) -> tuple[np.ndarray, Notes]:
    """Count the assets with a value at each time. This also finds conflicts between files."""
    notes, rows = Notes(), staged.band_rows()
    counts = np.empty(len(times), np.int64)
    for start in range(0, len(times), rows):
        values = staged.matrix(times[start : start + rows], notes)
        counts[start : start + rows] = values.shape[1] - np.isnan(values).sum(axis=1)
        meter.read(4 * values.size)
    meter.flush()
    return counts, notes


def last_prices(times: np.ndarray, staged: StagedBars, meter: Meter) -> np.ndarray:
    """Each asset's last price among the times, which the next task's first return needs."""
    last = np.full(len(staged.assets), np.nan)
    stop, rows = len(times), 16
    while stop > 0 and np.isnan(last).any():
        open_columns = np.flatnonzero(np.isnan(last))
        values = staged.matrix(times[max(stop - rows, 0) : stop])[::-1, open_columns]
        last[open_columns] = values[np.isnan(values).argmin(axis=0), np.arange(len(open_columns))]
        stop, rows = stop - rows, staged.band_rows()
    meter.read(4 * len(times) * len(last))
    meter.flush()
    return last


@dataclass
class WriteReport:
    """What one task learned while writing, for the store's state and summary."""

    last_prices: np.ndarray
    first_times: np.ndarray
    present: int = 0
    cuts: list[np.ndarray] = field(default_factory=list)
    # The largest returns: their value, time and column.
    moves: list[tuple[float, int, int]] = field(default_factory=list)
    checksums: RowChecksums = field(default_factory=dict)
    tally: MoveTally = field(default_factory=MoveTally)
    last_chunk: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class BandWriter:
    """Turns bands of staged bars into returns, and writes them as the store's chunks."""

    # The store, or in a revision the folder that its chunks go to first.
    location: Location
    layout: Layout
    # In an append, the store's rows before it.
    before: StoredRows | None
    rules: DataRules
    # Needed only for `max_move`.
    neighbours: Neighbours | None = None

    def write(
        self, first_row: int, times: np.ndarray, last: np.ndarray, staged: StagedBars, meter: Meter
    ) -> WriteReport:
        """Write the rows from `first_row`. Only an append's first task starts within a chunk."""
        chunk_rows = self.layout.chunk_rows
        written = WriteReport(last.copy(), np.full(len(last), NEVER))
        rows, lead = staged.band_rows(chunk_rows), first_row % chunk_rows
        for start in range(-lead, len(times), rows):
            band = times[max(start, 0) : start + rows]
            values = self._returns(band, staged, written)
            written.tally += MoveTally.of(values, first_row + max(start, 0))
            meter.read(values.nbytes)
            if start < 0:
                values = np.concatenate([self._stored_rows(first_row - lead, first_row), values])
            for row in range(0, len(values), chunk_rows):
                number = (first_row + start + row) // chunk_rows
                chunks = values[row : row + chunk_rows]
                written.checksums |= write_rows(self.location, self.layout, number, chunks)
                if number == self.layout.row_chunks - 1 and self.rules.kind == "prices":
                    written.last_chunk = undoing(chunks)
        meter.flush()
        return written

    def _returns(self, times: np.ndarray, staged: StagedBars, written: WriteReport) -> np.ndarray:
        values = staged.matrix(times)
        if self.rules.kind == "prices":
            unlisted = np.flatnonzero(np.isnan(written.last_prices))
            priced = ~np.isnan(values[:, unlisted])
            listed = priced.any(axis=0)
            written.first_times[unlisted[listed]] = times[priced.argmax(axis=0)[listed]]
        around = partial(self.neighbours.around, times, staged) if self.neighbours else None
        values, cuts = to_returns(values, times, written.last_prices, self.rules, around)
        written.cuts.append(cuts)
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
        written.present += values.size - int(np.count_nonzero(np.isnan(values)))
        for value, row, column in _largest(values):
            if np.isinf(value):
                raise InputError(
                    f"the return of {quoted(list(staged.assets)[column])} at "
                    f"{show_time(times[row], self.rules.zone)} is too large to store: correct "
                    "its prices, or pass `max_move`"
                )
            written.moves.append((value, int(times[row]), column))
        return values

    def _stored_rows(self, start: int, stop: int) -> np.ndarray:
        assert self.before
        assets = min(self.before.layout.assets, self.layout.assets)
        values = np.full((stop - start, self.layout.assets), np.nan, np.float32)
        self.before.copy_to(values[:, :assets], start)
        return values


def _largest(values: np.ndarray) -> list[tuple[float, int, int]]:
    sizes = np.fmax(np.abs(values), 0)
    rows = np.argsort(-sizes.max(axis=1), kind="stable")[:MOVES_SHOWN]
    cells = np.argsort(-sizes[rows].ravel(), kind="stable")[:MOVES_SHOWN]
    places = [(int(rows[cell // values.shape[1]]), int(cell % values.shape[1])) for cell in cells]
    return [(float(values[place]), *place) for place in places if sizes[place]]
