"""Which assets cannot be traded on a window's last date, and when such a holding becomes cash."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.formatting import counted
from mvdask.panel.calendar import DAY, first_recent_row, wall_clock
from mvdask.panel.durations import Duration
from mvdask.panel.source import Source
from mvdask.stream.moments import LastValues

# A price that is repeated for this many dates is a vendor's padding.
PADDED_DATES = 10
# The default of `delist_after` is the longer of the first two, or the third if there are no dates.
DELIST_SPAN, DELIST_DATES, DELIST_ROWS = "3mo", 5, 60


def halt_reasons(times: pd.Index, first_row: int, last: LastValues, max_stale: int) -> np.ndarray:
    """For each asset, why it cannot be traded at the end of `times`, or "" if it can."""
    unit = "date" if isinstance(times, pd.DatetimeIndex) else "row"
    stale, padded = int(max_stale) + 1, max(PADDED_DATES, int(max_stale) + 1)
    recent = counted(stale, unit) if max_stale else unit
    rules = {
        f"no return on the last {recent}": last.row < first_row + first_recent_row(times, stale),
        f"only zero returns on the last {counted(padded, unit)}": (
            last.moved_row < first_row + first_recent_row(times, padded)
        ),
    }
    return np.select(list(rules.values()), list(rules), default="")


def delisting_row(times: pd.Index, delist_after: int | str | None) -> int:
    """A halted asset is delisted if its price has not moved from this row to the end of `times`.

    It is -1 if `times` is too short to tell.
    """
    if delist_after is None:
        if not isinstance(times, pd.DatetimeIndex):
            return delisting_row(times, DELIST_ROWS)
        return min(delisting_row(times, DELIST_SPAN), delisting_row(times, f"{DELIST_DATES}d"))
    span = Duration.parse(delist_after, "`delist_after`")
    ticks, count = span.ticks(times), int(span.count)
    if count > ticks[-1] - ticks[0]:
        return -1
    if span.unit in (None, "d"):
        return int(np.searchsorted(ticks, ticks[-1] - count, "right"))
    days = np.maximum.accumulate(wall_clock(times)) // DAY
    length = pd.DateOffset(**{{"w": "weeks", "mo": "months", "y": "years"}[span.unit]: count})
    since = (pd.Timestamp(days[-1] * DAY) - length).value // DAY
    return int(np.searchsorted(days, since, "right")) or -1


def delisted_among(
    panel: Source, columns: np.ndarray, max_stale: int, delist_after: int | str | None
) -> np.ndarray:
    """Whether each of these columns is delisted by the panel's last bar.

    This process reads back from the end until all have moved, which is usually one chunk.
    """
    row = delisting_row(panel.times, delist_after)
    if row < 0:
        return np.zeros(len(columns), bool)
    dates = max(PADDED_DATES, int(max_stale) + 1)
    first = panel.offset + min(row, first_recent_row(panel.times, dates))
    last, stop = LastValues.none(len(columns)), panel.stop
    while stop > first and (last.moved_row < 0).any():
        start = max((stop - 1) // panel.chunk_rows * panel.chunk_rows, first)
        values = np.concatenate(
            [rows.take(columns, 1) for rows in panel.reader.blocks(start, stop)]
        )
        last, stop = last + LastValues.of(values, start, len(columns)), start
    is_halted = halt_reasons(panel.times, panel.offset, last, max_stale) != ""
    return is_halted & (last.moved_row < panel.offset + row)
