"""Takes a store back to a bar, so that a revision can go on from there as an append does.

The stored bars from there on are staged again, with the given values in place of their own.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.assembly.findings import LEAST_JUMP, log_moves
from mvdask.ingestion.assembly.mending import scale
from mvdask.ingestion.assembly.staging import StagedBars
from mvdask.ingestion.assembly.state import NEVER, State
from mvdask.ingestion.assembly.stored_bars import StoredBars
from mvdask.ingestion.notes import Notes, quoted
from mvdask.ingestion.parsing.bars import Bars, show_time
from mvdask.runtime.progress import Meter

# A price that is worked back through a fall of nearly 100% may be less exact than this.
_USABLE_ERROR = 1e-3


@dataclass(kw_only=True)
class RevisedBars(StagedBars):
    """The given bars, and at the times of stored ones, both merged. Its own runs hold those."""

    given: StagedBars
    # The size of each large move that the store had already, by its time and column.
    jumps: dict[tuple[int, int], float] = field(default_factory=dict)

    def matrix(self, times: np.ndarray, notes: Notes | None = None) -> np.ndarray:
        merged = np.isin(times, self.times)
        values = np.empty((len(times), len(self.assets)))
        values[merged] = super().matrix(times[merged])
        if not merged.all():
            values[~merged] = self.given.matrix(times[~merged])
        return values


def rewind(
    stored: StoredBars, state: State, first: int, kept: int, given: StagedBars, meter: Meter
) -> tuple[RevisedBars, State]:
    """The bars from stored bar `first` on, and `state` as it was before that bar.

    Of the stored bars, those from number `kept` on are left out.
    """
    revised = RevisedBars(given.scratch, None, assets=dict(given.assets), given=given)
    since, present = stored.times[first] if first < len(stored.times) else NEVER, 0
    level, slack = stored.state.last_prices, stored.state.slack
    for band in stored.backwards(first, max(given.band_rows() // 4, 1)):
        level, slack = band.level, band.slack
        returns = band.returns
        if len(stored.state.cuts):
            returns = stored.returns(band.start, band.start + len(band.times), uncut=False)
        present += int(np.count_nonzero(~np.isnan(returns)))
        moves = log_moves(band.returns)
        for row, column in np.argwhere(np.abs(moves) > LEAST_JUMP / 2):
            revised.jumps[int(band.times[row]), int(stored.columns[column])] = moves[row, column]
        new, rows = given.matrix(band.times), max(kept - band.start, 0)
        unusable = ~(band.tolerance < _USABLE_ERROR)
        # Where they agree the stored value stays, so that its returns keep every bit.
        stays = np.isnan(new) | (band.agrees_with(new) & ~unusable)
        if (lost := (stays & unusable & ~np.isnan(band.values))[:rows]).any():
            raise _lost(stored, int(lost.any(axis=0).argmax()), since)
        if rows:
            values = np.where(stays, band.values, new)[:rows]
            bars = Bars(band.times[:rows], list(given.assets), values)
            revised.add(bars, f"stored-{band.start}", range(0))
        meter.read(4 * new.size)
    meter.flush()
    old = stored.state
    listed = old.first_times < since
    if (lost := listed & ~(slack < _USABLE_ERROR)).any():
        raise _lost(stored, int(stored.columns[lost.argmax()]), since)
    last_prices = stored.placed(np.where(listed, level, np.nan))
    if first:
        scale(last_prices[None], stored.times[first - 1 : first], stored.scalings)
    first_times = np.full(len(stored.assets), NEVER)
    first_times[stored.columns[listed]] = old.first_times[listed]
    return revised, replace(
        state,
        origin=old.origin if first else None,
        last_day=(0, 0),
        returns_present=None if old.returns_present is None else old.returns_present - present,
        last_prices=last_prices,
        first_times=first_times,
        slack=stored.placed(np.where(slack < _USABLE_ERROR, slack, 1e-12), 1e-12),
        cuts=old.cuts[old.cuts["time"] < since],
        seams=old.seams[old.seams[:, 1] < since],
    )


def _lost(stored: StoredBars, column: int, since: int) -> InputError:
    return InputError(
        f"{quoted(stored.assets[column])} falls by nearly 100% at or after "
        f"{show_time(since, stored.zone)}, so its earlier prices cannot be worked out from the "
        "store: ingest everything again with `overwrite=True`"
    )
