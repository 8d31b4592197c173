"""Checks that appended bars agree with the store, where both cover the same times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.ingestion.notes import quoted
from mvdask.ingestion.parsing.bars import local_days, show_time
from mvdask.ingestion.pipeline.returns import ROUNDING, implied_prices, is_thin
from mvdask.ingestion.pipeline.rules import DataRules
from mvdask.ingestion.pipeline.staging import StagedBars
from mvdask.ingestion.pipeline.state import State
from mvdask.panel.chunks import ChunkReader
from mvdask.runtime.progress import Meter


class StoreMismatch(Exception):
    """An appended value differs from the stored one. The caller adds the file's name."""

    def __init__(self, asset: str, time: int, problem: str) -> None:
        super().__init__(asset, time, problem)
        self.asset, self.time, self.problem = asset, time, problem


@dataclass(frozen=True)
class AppendCheck:
    reader: ChunkReader
    # Of the stored bars. In a panel of prices, the first has no row.
    times: np.ndarray
    state: State
    rules: DataRules

    def first_bar(self, earliest: int) -> int:
        """The first stored bar of that time's day."""
        zone = self.rules.zone
        day = local_days(np.array([earliest]), zone)[0]
        return int(np.searchsorted(local_days(self.times, zone), day))

    def check(
        self, times: np.ndarray, counts: np.ndarray, staged: StagedBars, meter: Meter
    ) -> None:
        """Raise `StoreMismatch` unless the given bars match those that the stored returns imply."""
        first, prices = self.first_bar(times[0]), self.rules.kind == "prices"
        level = self.state.last_prices.copy()
        slack = np.full(len(level), 1e-12)
        stored_counts = np.zeros(len(self.times), np.int64)
        last = len(self.times) if prices else int(np.searchsorted(self.times, times[-1], "right"))
        rows = max(staged.band_rows() // 4, 1)
        for stop in range(last, first, -rows):
            start = max(stop - rows, first)
            band = self.times[start:stop]
            stored = self.returns(start, stop, len(level))
            given = staged.matrix(band)
            if prices:
                priced = ~np.isnan(stored) | (band[:, None] == self.state.first_times)
                stored_counts[start:stop] = priced.sum(axis=1)
                expected, tolerance = implied_prices(np.nan_to_num(stored), level, slack)
                expected[~priced] = np.nan
            else:
                expected, tolerance = stored, np.array(ROUNDING)
            with np.errstate(invalid="ignore"):
                agrees = np.abs(given - expected) <= tolerance * np.abs(given)
            wrong = ~np.isnan(given) & (np.isnan(expected) | ~(agrees | (tolerance > 1)))
            if wrong.any():
                row, column = np.argwhere(wrong)[-1]
                asset = list(staged.assets)[column]
                raise self._mismatch(asset, band[row], given[row, column], expected[row, column])
            meter.read(4 * stored.size)
        self._check_absent(times, counts, stored_counts, staged)
        meter.flush()

    def returns(self, start: int, stop: int, width: int) -> np.ndarray:
        """Stored bars [start, stop), with what `max_move` took out put back."""
        shift, assets = int(self.state.origin is not None), self.reader.layout.assets
        values = np.full((stop - start, width), np.nan)
        row = max(shift - start, 0)
        if stop > shift:
            for block in self.reader.blocks(max(start - shift, 0), stop - shift):
                values[row : row + len(block), :assets] = block[:, :assets]
                row += len(block)
        band, cuts = self.times[start:stop], self.state.cuts
        cuts = cuts[(cuts["time"] >= band[0]) & (cuts["time"] <= band[-1])]
        values[np.searchsorted(band, cuts["time"]), cuts["column"]] = cuts["value"]
        return values

    def _check_absent(
        self, times: np.ndarray, counts: np.ndarray, stored_counts: np.ndarray, staged: StagedBars
    ) -> None:
        """Raise if a given bar falls between stored ones, unless it is thin and so was dropped."""
        zone = self.rules.zone
        days, stored_days = local_days(times, zone), local_days(self.times, zone)
        for bar in np.flatnonzero(~np.isin(times, self.times) & (counts > 0)):
            day = [days[bar], days[bar] + 1]
            given = counts[slice(*np.searchsorted(days, day))]
            busiest = stored_counts[slice(*np.searchsorted(stored_days, day))].max(
                initial=given.max()
            )
            if not is_thin(counts[bar], busiest, self.rules.kind):
                values = staged.matrix(times[bar : bar + 1])[0]
                column = int(np.isnan(values).argmin())
                raise self._mismatch(
                    list(staged.assets)[column], times[bar], values[column], np.nan
                )

    def _mismatch(self, asset: str, time: int, given: float, expected: float) -> StoreMismatch:
        zone = self.rules.zone
        stored = "nothing there" if np.isnan(expected) else f"{expected:.7g}"
        problem = (
            f"{quoted(asset)} at {show_time(time, zone)} is {given:.10g}, but the store has "
            f"{stored}, and an append adds only bars after {show_time(self.times[-1], zone)}: "
            "leave out this one, or ingest everything again with `overwrite=True`"
        )
        return StoreMismatch(asset, int(time), problem)
