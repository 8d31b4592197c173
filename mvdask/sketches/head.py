"""A sketch's header: everything but its matrix, such as its labels and each asset's moments."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mvdask.sketches.fingerprint import Fingerprint
from mvdask.stream.moments import LastValues, MomentSums
from mvdask.stream.sketch import Sketching


@dataclass(frozen=True, eq=False)
class Head:
    sketching: Sketching
    times: pd.Index
    assets: pd.Index
    # The window's first row in its panel. The rows in `moments.last` are the panel's too.
    first_row: int
    # The keys of the panel's bars on either side, where it had any: they show a gap in a sum.
    key_before: int | None
    key_after: int | None
    moments: MomentSums
    # For each asset, the size of the sums of squares that bars were subtracted from, added in
    # quadrature. Times the machine's precision, it is the error that subtraction has left.
    wear: np.ndarray
    # None unless the panel was a store.
    fingerprint: Fingerprint | None
    # What an update keeps, as bars or a span such as "2y"; None keeps the start where it is.
    window: int | str | None = None
    # `Source.view` of the panel, and its trading days a year if the times do not show them.
    view: str | None = None
    trading_days: float | None = None

    @property
    def stop_row(self) -> int:
        return self.first_row + len(self.times)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.times, pd.DatetimeIndex)

    @property
    def keys(self) -> np.ndarray:
        if isinstance(self.times, pd.DatetimeIndex):
            return self.times.as_unit("ns").asi8
        return np.arange(self.first_row, self.stop_row)

    @property
    def span(self) -> str:
        return f"{self.times[0]} to {self.times[-1]}"

    def columns_for(self, assets: pd.Index) -> np.ndarray | None:
        """The sketch's column for each of these assets, or -1. None if the assets are the same."""
        if self.assets.equals(assets):
            return None
        return self.assets.map(str).get_indexer(assets.map(str))

    def placed(self, first_row: int, assets: pd.Index) -> Head:
        """This header, renumbered for a panel of `assets` whose window starts at `first_row`."""
        columns, last = self.columns_for(assets), self.moments.last
        row, changed_row = (
            arranged(np.where(rows < 0, -1, rows + first_row - self.first_row), columns, -1)
            for rows in (last.row, last.changed_row)
        )
        moments = MomentSums(
            arranged(self.moments.sums, columns),
            self.moments.weight,
            LastValues(row, arranged(last.value, columns), changed_row),
            self.moments.moves.renumbered(first_row - self.first_row, columns),
        )
        return replace(
            self,
            assets=assets,
            first_row=first_row,
            moments=moments,
            wear=arranged(self.wear, columns),
            fingerprint=self.fingerprint if first_row == self.first_row else None,
        )


def arranged(values: np.ndarray, columns: np.ndarray | None, fill: int = 0) -> np.ndarray:
    """Reorder the last axis by the result of `Head.columns_for`, with `fill` for new assets."""
    if columns is None:
        return values
    result = values.take(columns, axis=-1)
    result[..., columns < 0] = fill
    return result
