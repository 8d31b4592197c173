"""Compares appended bars with the store, where both cover the same times."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mvdask.ingestion.assembly.findings import far_ahead
from mvdask.ingestion.assembly.mending import Scaling
from mvdask.ingestion.assembly.returns import is_thin
from mvdask.ingestion.assembly.staging import StagedBars
from mvdask.ingestion.assembly.state import NEVER
from mvdask.ingestion.assembly.stored_bars import StoredBand, StoredBars
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.parsing.bars import local_days, show_time
from mvdask.runtime.progress import Meter

# An asset was adjusted anew if this many of its first given prices differ by one factor.
_READJUSTED_BARS = 3


class StoreMismatch(Exception):
    """An appended value differs from the stored one. The caller adds the file's name."""

    def __init__(self, asset: str, time: int, problem: str) -> None:
        super().__init__(asset, time, problem)
        self.asset, self.time, self.problem = asset, time, problem


@dataclass
class Changes:
    """Where given bars differ from the stored ones."""

    since: int = NEVER
    # For each asset that its vendor adjusted anew, what its earlier prices need to match.
    readjusted: list[Scaling] = field(default_factory=list)


@dataclass(frozen=True)
class AppendCheck:
    stored: StoredBars
    # How many of the stored bars stay.
    kept: int
    # Differences from this time on are changes. Earlier ones are errors.
    revise_from: int

    def check(
        self, times: np.ndarray, counts: np.ndarray, staged: StagedBars, meter: Meter
    ) -> Changes:
        """Find what changed. Raises `StoreMismatch` for what may not."""
        stored, since = self.stored, NEVER
        stored_counts = np.zeros(len(stored.times), np.int64)
        stop = int(np.searchsorted(stored.times, times[-1], "right"))
        earliest = _EarliestPrices(len(stored.assets))
        rows = max(staged.band_rows() // 4, 1)
        for band in stored.backwards(stored.first_bar(times[0]), rows, stop):
            given, absent = staged.matrix(band.times), np.isnan(band.values)
            given[max(self.kept - band.start, 0) :] = np.nan
            stored_counts[band.start : band.start + len(given)] = (~absent).sum(axis=1)
            wrong = ~np.isnan(given) & (absent | ~(band.agrees_with(given) | (band.tolerance > 1)))
            if wrong.any():
                for row, column in np.argwhere(wrong[band.times < self.revise_from])[-1:]:
                    time, expected = band.times[row], band.values[row, column]
                    raise self._mismatch(column, time, given[row, column], expected)
                since = int(band.times[wrong.any(axis=1).argmax()])
            if self.revise_from == -NEVER and stored.state.kind == "prices":
                earliest.add(band, given, wrong, stored.placed(band.returns))
            meter.read(4 * given.size)
        meter.flush()
        since = min(since, self._first_absent(times, counts, stored_counts, staged))
        return Changes(since, earliest.readjusted())

    def _first_absent(
        self, times: np.ndarray, counts: np.ndarray, stored_counts: np.ndarray, staged: StagedBars
    ) -> int:
        """The first given bar between stored ones, unless it is thin and so was dropped."""
        stored = self.stored
        days, stored_days = local_days(times, stored.zone), local_days(stored.times, stored.zone)
        for bar in np.flatnonzero(~np.isin(times, stored.times) & (counts > 0)):
            day = [days[bar], days[bar] + 1]
            given = counts[slice(*np.searchsorted(days, day))]
            busiest = stored_counts[slice(*np.searchsorted(stored_days, day))].max(
                initial=given.max()
            )
            if not is_thin(counts[bar], busiest, stored.state.kind):
                if times[bar] >= self.revise_from:
                    return int(times[bar])
                values = staged.matrix(times[bar : bar + 1])[0]
                column = int(np.isnan(values).argmin())
                raise self._mismatch(column, times[bar], values[column], np.nan)
        return NEVER

    def _mismatch(self, column: int, time: int, given: float, expected: float) -> StoreMismatch:
        zone, asset = self.stored.zone, self.stored.assets[column]
        kept = self.stored.times[: self.kept]
        cure = (
            "leave out this one, take it as a correction with `revise=True`, or ingest everything "
            "again with `overwrite=True`"
        )
        days = np.unique(local_days(kept, zone))
        ahead = days[far_ahead(days)]
        if len(ahead) and ahead[-1] == days[-1] and days[-2] < local_days(np.array([time]), zone):
            date = days[-1].astype("M8[D]")
            cure = f'if that date is mistyped, pass `drop_from="{date}"`; otherwise {cure}'
        problem = (
            f"{quoted(asset)} at {show_time(time, zone)} is {given:.10g}, but the store has "
            f"{'nothing there' if np.isnan(expected) else f'{expected:.7g}'}, and an append adds "
            f"only bars after {show_time(kept[-1], zone)}: {cure}"
        )
        return StoreMismatch(asset, int(time), problem)


class _EarliestPrices:
    """How each asset's first given prices compare with the store's. Bands come last to first."""

    def __init__(self, assets: int) -> None:
        self._logs = np.zeros((_READJUSTED_BARS, assets))
        self._times, self._returns = np.zeros(assets, np.int64), np.zeros(assets)

    def add(
        self, band: StoredBand, given: np.ndarray, wrong: np.ndarray, returns: np.ndarray
    ) -> None:
        both = ~np.isnan(given) & ~np.isnan(band.values)
        self._logs[:, both.any(axis=0) & ~wrong.any(axis=0)] = 0
        for column in np.flatnonzero((both & wrong).any(axis=0)):
            rows = np.flatnonzero(both[:, column])[:_READJUSTED_BARS]
            with np.errstate(all="ignore"):
                logs = np.log(given[rows, column] / band.values[rows, column]) * wrong[rows, column]
            self._logs[:, column] = np.append(logs, self._logs[:, column])[:_READJUSTED_BARS]
            self._times[column], self._returns[column] = (
                band.times[rows[0]],
                returns[rows[0], column],
            )

    def readjusted(self) -> list[Scaling]:
        with np.errstate(all="ignore"):
            factor, move = self._logs[0], np.log1p(self._returns)
            is_even = np.ptp(self._logs, axis=0) < np.minimum(0.2 * np.abs(factor), 0.005)
            # Prices that were wrong by a factor, as in pence, began with a move that it undoes.
            is_repair = (np.abs(factor) > 0.1) & (np.abs(move + factor) < 0.5 * np.abs(move))
        return [
            (int(column), -NEVER, int(self._times[column]), float(np.exp(factor[column])))
            for column in np.flatnonzero(is_even & ~is_repair & ~np.isnan(move))
        ]
