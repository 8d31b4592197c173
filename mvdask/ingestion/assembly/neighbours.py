"""The returns on either side of a band, since a spike may lie across its edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.ingestion.assembly.returns import Surroundings, simple_returns
from mvdask.ingestion.assembly.spikes import LOOK_BACK, REACH
from mvdask.ingestion.assembly.staging import StagedBars


@dataclass(frozen=True)
class Neighbours:
    # Of all the bars being written.
    times: np.ndarray
    # Each asset's last price before them, or None in a panel of returns.
    first_prices: np.ndarray | None
    # The store's last `LOOK_BACK` bars, with what `max_move` took out put back.
    stored: np.ndarray

    def around(
        self, band: np.ndarray, staged: StagedBars, columns: np.ndarray, last: np.ndarray
    ) -> Surroundings:
        """For these columns, whose `last` prices are those at the band's end."""
        start = int(np.searchsorted(self.times, band[0]))
        first, stop = max(start - LOOK_BACK, 0), start + len(band)
        before = staged.matrix(self.times[first:start])[:, columns]
        after = staged.matrix(self.times[stop : stop + REACH])[:, columns]
        if self.first_prices is not None:
            earlier = self._last_prices(first, staged, columns, ~np.isnan(before).all(axis=0))
            earlier = np.where(np.isnan(earlier), self.first_prices[columns], earlier)
            before, after = simple_returns(before, earlier), simple_returns(after, last)
        stored = self.stored[: 0 if first else None, columns]
        return Surroundings(np.concatenate([stored, before]), after, len(stored))

    def _last_prices(
        self, stop: int, staged: StagedBars, columns: np.ndarray, is_wanted: np.ndarray
    ) -> np.ndarray:
        last, rows = np.full(len(columns), np.nan), REACH
        while stop > 0 and np.isnan(last[is_wanted]).any():
            values = staged.matrix(self.times[max(stop - rows, 0) : stop])[::-1, columns]
            found = values[np.isnan(values).argmin(axis=0), np.arange(len(columns))]
            last = np.where(np.isnan(last), found, last)
            stop, rows = stop - rows, staged.band_rows()
        return last
