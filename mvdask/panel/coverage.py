"""Says when a panel does not reach the dates that were asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.notices import warn
from mvdask.panel.calendar import DAY, bound_moment, label_text, wall_clock

# A bound may fall in a holiday of this many days.
_HOLIDAY = 10


def warn_if_unfilled(times: pd.Index, start: Any, end: Any) -> None:
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2 or (start is end is None):
        return
    clock = wall_clock(times)
    slack = max(_HOLIDAY * DAY, 2 * int(np.median(np.diff(clock))))
    for side, bound, row, sign, verb in (
        ("start", start, 0, 1, "begins"),
        ("end", end, -1, -1, "ends"),
    ):
        if bound is None:
            continue
        if sign * (int(clock[row]) - bound_moment(bound, side)[0].value) > slack:
            warn(
                f"`{side}` is {bound}, but the panel {verb} at {label_text(times[row])}, so the "
                "window is shorter than asked: ingest the rest, or move it"
            )
