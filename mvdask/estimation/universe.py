"""Which assets a window may hold, by the rules in docs/data.md."""

from __future__ import annotations

import logging
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.options.settings import Settings
from mvdask.panel.calendar import first_recent_row
from mvdask.stream.moments import MomentSums

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Universe:
    # The assets kept: their columns in the panel, and their names.
    columns: np.ndarray
    assets: pd.Index
    # Asset to reason.
    excluded: dict[Any, str]
    # For each of the panel's assets: it has no return in the last five dates.
    is_delisted: np.ndarray

    def widened(self, portfolios: np.ndarray) -> np.ndarray:
        """These portfolios, a row each, over all the panel's assets."""
        wide = np.zeros((len(portfolios), len(self.is_delisted)))
        wide[:, self.columns] = portfolios
        return wide


def select(
    times: pd.Index,
    assets: pd.Index,
    first_row: int,
    moments: MomentSums,
    settings: Settings,
    quiet: bool = False,
) -> Universe:
    last, min_coverage = moments.last, settings.min_coverage
    unit = "dates" if isinstance(times, pd.DatetimeIndex) else "rows"
    coverage = moments.count / len(times)
    is_delisted = last.row < first_row + first_recent_row(times)
    rules = {
        f"returns in under {100 * min_coverage:g}% of the bars": coverage < min_coverage,
        f"no return in the last five {unit}": is_delisted,
        "constant returns": last.changed_row < first_row,
    }
    reasons = np.select(list(rules.values()), list(rules), default="")
    columns, dropped = np.flatnonzero(reasons == ""), np.flatnonzero(reasons != "")
    excluded = dict(zip(assets[dropped].tolist(), reasons[dropped].tolist(), strict=True))
    if excluded:
        tally = "; ".join(f"{n:,} with {why}" for why, n in Counter(excluded.values()).items())
        summary = f"excluded {len(dropped):,} of {len(reasons):,} assets ({tally})"
        cure = "lower `min_coverage`, or move `start` and `end` to where they trade"
        if len(columns) == 0:
            raise InputError(f"no asset is left: {summary}; {cure}")
        if len(dropped) > len(columns) and not quiet:
            warnings.warn(f"{summary}: to keep them, {cure}", MvdaskWarning, stacklevel=2)
        elif not quiet:
            logger.info(summary)
    return Universe(columns, assets[columns], excluded, is_delisted)
