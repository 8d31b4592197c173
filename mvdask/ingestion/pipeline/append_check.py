"""Checks appended bars that are not later than the store's last against what it holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import DAY
from mvdask.ingestion.parsing.bars import show_time, wall_clock
from mvdask.ingestion.pipeline.rules import Rules
from mvdask.ingestion.pipeline.staging import Staged
from mvdask.ingestion.pipeline.state import State
from mvdask.panel.chunks import ChunkReader
from mvdask.runtime.progress import Meter

# Twice the relative rounding error of a stored return.
_ROUNDING = 2.0**-23


class Contradiction(Exception):
    """Whoever catches it adds the file."""

    def __init__(self, asset: str, time: int, problem: str) -> None:
        super().__init__(asset, time, problem)
        self.asset, self.time, self.problem = asset, time, problem


@dataclass(frozen=True)
class Overlap:
    reader: ChunkReader
    # Of the stored bars. In a panel of prices, the first has no row.
    times: np.ndarray
    state: State
    rules: Rules

    def first_bar(self, earliest: int) -> int:
        """The first stored bar of that time's day."""
        zone = self.rules.zone
        day = wall_clock(np.array([earliest]), zone)[0] // DAY
        return int(np.searchsorted(wall_clock(self.times, zone) // DAY, day))

    def check(self, times: np.ndarray, counts: np.ndarray, staged: Staged, meter: Meter) -> None:
        """Walk back from the last prices, through the stored returns, to each given price."""
        first, prices = self.first_bar(times[0]), self.rules.kind == "prices"
        level = self.state.last_prices.copy()
        slack = np.full(len(level), 1e-12)
        stored_counts = np.zeros(len(self.times), np.int64)
        last = len(self.times) if prices else int(np.searchsorted(self.times, times[-1], "right"))
        rows = max(staged.band_rows() // 4, 1)
        for stop in range(last, first, -rows):
            start = max(stop - rows, first)
            band = self.times[start:stop]
            stored = self._returns(start, stop, len(level))
            given = staged.matrix(band)
            if prices:
                priced = ~np.isnan(stored) | (band[:, None] == self.state.first_times)
                stored_counts[start:stop] = priced.sum(axis=1)
                expected, tolerance = _walk_back(np.nan_to_num(stored), level, slack)
                expected[~priced] = np.nan
            else:
                expected, tolerance = stored, np.array(_ROUNDING)
            with np.errstate(invalid="ignore"):
                agrees = np.abs(given - expected) <= tolerance * np.abs(given)
            wrong = ~np.isnan(given) & (np.isnan(expected) | ~(agrees | (tolerance > 1)))
            if wrong.any():
                row, column = np.argwhere(wrong)[-1]
                asset = list(staged.assets)[column]
                raise self._refusal(asset, band[row], given[row, column], expected[row, column])
            meter.read(4 * stored.size)
        self._check_absent(times, counts, stored_counts, staged)
        meter.flush()

    def _returns(self, start: int, stop: int, width: int) -> np.ndarray:
        """Stored bars [start, stop), with what --max-move took out put back."""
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
        self, times: np.ndarray, counts: np.ndarray, stored_counts: np.ndarray, staged: Staged
    ) -> None:
        """A bar at a time that the store lacks must be one that the rules drop."""
        zone = self.rules.zone
        days, stored_days = (wall_clock(t, zone) // DAY for t in (times, self.times))
        for bar in np.flatnonzero(~np.isin(times, self.times) & (counts > 0)):
            day = [days[bar], days[bar] + 1]
            given = counts[slice(*np.searchsorted(days, day))]
            busiest = stored_counts[slice(*np.searchsorted(stored_days, day))].max(
                initial=given.max()
            )
            if self.rules.kind == "returns" or 5 * counts[bar] >= busiest:
                values = staged.matrix(times[bar : bar + 1])[0]
                column = int(np.isnan(values).argmin())
                raise self._refusal(list(staged.assets)[column], times[bar], values[column], np.nan)

    def _refusal(self, asset: str, time: int, given: float, expected: float) -> Contradiction:
        zone = self.rules.zone
        stored = "nothing there" if np.isnan(expected) else f"{expected:.7g}"
        problem = (
            f"{quoted(asset)} at {show_time(time, zone)} is {given:.10g}, but the store has "
            f"{stored}, and an append adds only bars after {show_time(self.times[-1], zone)}: "
            "leave out this one, or ingest everything again with --overwrite"
        )
        return Contradiction(asset, int(time), problem)


def _walk_back(
    returns: np.ndarray, level: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bar's price and its relative error. `level` and `slack` move to before the first."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        growth = np.cumprod(1 + returns[::-1], axis=0)
        error = np.cumsum(_ROUNDING * np.abs(returns[::-1] / (1 + returns[::-1])) + 1e-15, axis=0)
        prices = np.vstack([level, level / growth])
    errors = np.vstack([slack, slack + error])
    level[:], slack[:] = prices[-1], errors[-1]
    return prices[-2::-1], errors[-2::-1]
