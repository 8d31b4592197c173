"""A small universe of a wide panel: its whole covariance comes from the first pass.

The pass sums a Gram matrix of just the columns that the account may have a weight in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvdask.estimation import first_pass
from mvdask.estimation.first_pass import PassPlan, SketchAndGram, gram_model_bytes
from mvdask.estimation.statistics import Planner
from mvdask.estimation.universe import Account
from mvdask.panel.source import Source
from mvdask.runtime.workers import Worker
from mvdask.stream.gram import Gram
from mvdask.stream.sketch import Sketching


def few_columns(account: Account, assets: int) -> np.ndarray | None:
    """The columns of the account's members, benchmark and holdings, if they are few among many."""
    # A holding outside the universe is kept if it is halted, which only the pass can tell.
    is_needed = ~account.is_outside(assets) | (
        False if account.may_hold is None else account.may_hold
    )
    columns = np.flatnonzero(is_needed)
    is_small = 0 < len(columns) <= first_pass.WHOLE_ASSETS < assets
    return columns if is_small and not account.keeps_all else None


def narrowed(plan: Planner, account: Account) -> Planner:
    """A method's planner, which forms the covariance where it would on a panel of those columns."""

    def planned(source: Source, workers: list[Worker], stored: Sketching | None) -> PassPlan:
        wide, columns = plan(source, workers, stored), few_columns(account, len(source.assets))
        if columns is None or not isinstance(wide.reduction, Sketching):
            return wide
        alone = plan(replace(source, assets=source.assets[columns]), workers, stored)
        if not isinstance(alone.reduction, Gram):
            return wide
        reduction: Gram | SketchAndGram = Gram(columns)
        size = gram_model_bytes(len(columns))
        if account.settings.estimates.has_factors:
            # A wide panel's factors come from its sketch, whichever route a solve takes.
            reduction, size = SketchAndGram(wide.reduction, Gram(columns)), size + wide.solving.once
        narrow = PassPlan.of(alone.solving.step, alone.solving.cure, source, reduction, size)
        return narrow if narrow.fits(workers) else wide

    return planned
