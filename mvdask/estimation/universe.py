"""Which assets a window may hold, by the rules in docs/data.md."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.halts import halt_reasons
from mvdask.options.estimates import FactorTables
from mvdask.options.settings import Settings
from mvdask.panel.calendar import grid_advice
from mvdask.stream.moments import MomentSums

# A model with factors estimates an asset on the bars that it has, if there are this many.
FEWEST_RETURNS = 20
OUTSIDE = "outside the universe"
# What a supplied model records of an asset.
HALTED_IN_MODEL, NOT_ESTIMATED = "a halt when the risk model was built", "too few returns to model"
YOUNG = "a short history when the risk model was built"
NOT_IN_MODEL, CONSTANT = "no figures in the risk model", "constant returns"


class Account(NamedTuple):
    """What one mandate asks of a window's universe. The arrays cover the panel's assets."""

    settings: Settings
    # These are kept even if they are halted, as such a holding cannot be sold.
    may_hold: np.ndarray | None = None
    benchmark: np.ndarray | None = None
    is_member: np.ndarray | None = None
    # For a model that is to be saved: keep every asset whose risk can be estimated.
    keeps_all: bool = False
    # For an analysis: keep all that it may hold, if its risk can be estimated, and refuse nothing.
    only_measures: bool = False

    def is_outside(self, assets: int) -> np.ndarray:
        """For each asset: it is in neither the account's `universe` nor its benchmark."""
        is_member = np.ones(assets, bool) if self.is_member is None else self.is_member
        return ~is_member & (True if self.benchmark is None else self.benchmark == 0)


@dataclass(frozen=True)
class Universe:
    """The assets that one account's portfolio may have a weight in, for one window."""

    # The assets kept: their columns in the panel, and their names.
    columns: np.ndarray
    assets: pd.Index
    # Asset to reason.
    excluded: dict[Any, str]
    # For each of the panel's assets: it cannot be traded on the window's last date.
    is_halted: np.ndarray
    # The halted assets that are kept because they may be held, each with why it is halted.
    frozen: dict[Any, str]
    # For each of the panel's assets, if the user gave a `universe`. Of the others, only those in
    # the benchmark and the frozen ones are kept.
    is_member: np.ndarray | None = None
    # How many the data rules excluded and why, and how to keep them.
    summary: str = ""
    cure: str = ""
    # For each asset kept, if it is not all of them: it takes part in finding the factors.
    shapes_factors: np.ndarray | None = None

    @property
    def is_basis(self) -> np.ndarray:
        """For each asset kept: it passes the data rules, and so shapes the risk model."""
        return ~self.is_frozen if self.shapes_factors is None else self.shapes_factors

    def without_guests(self) -> Universe:
        """Without the assets that fail a data rule, and are kept only to be measured."""
        if self.shapes_factors is None:
            return self
        stays = self.shapes_factors | self.is_frozen
        columns, assets = self.columns[stays], self.assets[stays]
        return replace(self, columns=columns, assets=assets, shapes_factors=None)

    @property
    def can_trade(self) -> np.ndarray:
        """For each asset kept: it may be bought."""
        return ~self.is_frozen & (True if self.is_member is None else self.is_member[self.columns])

    @property
    def is_frozen(self) -> np.ndarray:
        """For each asset kept: its weight cannot change."""
        return self.is_halted[self.columns]

    def excluded_given(self, held: np.ndarray) -> dict[Any, str]:
        """The excluded assets, counting the frozen ones that these weights do not hold."""
        pairs = zip(self.frozen.items(), held[self.columns[self.is_frozen]], strict=True)
        return self.excluded | dict(item for item, weight in pairs if weight == 0)

    def widened(self, portfolios: np.ndarray) -> np.ndarray:
        """Pad these portfolios, a row each, with zeros to cover all the panel's assets."""
        wide = np.zeros((len(portfolios), len(self.is_halted)))
        wide[:, self.columns] = portfolios
        return wide


def select(
    times: pd.Index, assets: pd.Index, first_row: int, moments: MomentSums, account: Account
) -> Universe:
    """Apply the data rules to a window's moments, and keep the assets that pass."""
    settings, benchmark = account.settings, account.benchmark
    last, min_coverage = moments.last, settings.min_coverage
    halts = halt_reasons(times, first_row, last, settings.max_stale)
    is_sparse, is_constant = moments.count / len(times) < min_coverage, last.changed_row < first_row
    is_brief = np.zeros(len(assets), bool)
    if settings.estimates.has_factors:
        is_brief = moments.count < min(FEWEST_RETURNS, 0.9 * len(times))
        is_sparse &= True if benchmark is None else benchmark == 0
    rules = {
        OUTSIDE: account.is_outside(len(assets)),
        f"returns in under {100 * min_coverage:g}% of the bars": is_sparse,
        f"under {FEWEST_RETURNS} returns": is_brief,
        CONSTANT: is_constant,
    }
    if model := settings.estimates.supplied:
        rules[NOT_ESTIMATED] = _among(assets, model.excluded)
    reasons = np.select(list(rules.values()), list(rules), default=halts)
    cure = "lower `min_coverage`, or move `start` and `end` to where they trade"
    if ((halts != "") & (reasons == halts)).any():
        cure = f"raise `max_stale`, {cure}"
    if is_sparse.any() and isinstance(times, pd.DatetimeIndex):
        filled = float(np.median(moments.count)) / len(times)
        cure = grid_advice(times.as_unit("ns").asi8, filled) or cure
    if account.only_measures:
        lacks = {CONSTANT: is_constant, f"under {FEWEST_RETURNS} returns": is_brief}
        lacks = {"no returns in the window": moments.count == 0} | lacks
        if model:
            is_known = _among(assets, tuple(model.exposures.index))
            lacks = {NOT_ESTIMATED: rules[NOT_ESTIMATED], NOT_IN_MODEL: ~is_known}
        return _with_guests(assets, reasons, lacks, halts, account, cure)
    universe = _kept(assets, reasons, halts, account, cure)
    if not account.keeps_all:
        return universe
    faults = np.where(is_constant | is_brief, NOT_ESTIMATED, "")
    cure = "lengthen the window, or move `start` and `end` to where they trade"
    whole = _kept(assets, faults, halts, account, cure)
    return replace(whole, shapes_factors=(reasons == "")[whole.columns])


def select_in_model(assets: pd.Index, model: FactorTables, account: Account) -> Universe:
    """Keep the assets that a model with no panel has figures for, unless halted or young."""
    halts = np.where(_among(assets, model.halted), HALTED_IN_MODEL, "")
    marks = [_among(assets, model.excluded), _among(assets, model.young)]
    reasons = np.select(marks, [NOT_ESTIMATED, YOUNG], default=halts)
    reasons = np.where(account.is_outside(len(assets)) & (reasons != ""), OUTSIDE, reasons)
    cure = "build the model with a higher `max_stale` or a lower `min_coverage`, or on other bars"
    if account.only_measures:
        return _with_guests(assets, reasons, {NOT_ESTIMATED: marks[0]}, halts, account, cure)
    return _kept(assets, reasons, halts, account, cure)


def _with_guests(
    assets: pd.Index,
    reasons: np.ndarray,
    faults: dict[str, np.ndarray],
    halts: np.ndarray,
    account: Account,
    cure: str,
) -> Universe:
    """The assets that a solve would keep, and every other holding that has none of the `faults`.

    Those guests do not shape the risk model, so a solved portfolio keeps its figures.
    """
    assert account.may_hold is not None
    fault = np.select(list(faults.values()), list(faults), default="")
    left = np.where(account.may_hold | (reasons == ""), fault, reasons)
    universe = _kept(assets, left, halts, account, cure)
    is_basis = (reasons == "")[universe.columns]
    return replace(universe, shapes_factors=is_basis if is_basis.any() else ~is_basis)


def _kept(
    assets: pd.Index, reasons: np.ndarray, halts: np.ndarray, account: Account, cure: str
) -> Universe:
    """The assets with no reason to be excluded, and the halted ones that may be held."""
    is_halted, may_hold = halts != "", account.may_hold
    is_member = np.ones(len(assets), bool) if account.is_member is None else account.is_member
    is_frozen = is_halted & (False if may_hold is None else may_hold)
    is_kept = (reasons == "") | is_frozen
    columns, dropped = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    excluded = dict(zip(assets[dropped].tolist(), reasons[dropped].tolist(), strict=True))
    frozen = dict(zip(assets[is_frozen].tolist(), halts[is_frozen].tolist(), strict=True))
    is_empty = not (is_kept if account.only_measures else is_kept & is_member & ~is_frozen).any()
    causes = Counter((excluded | frozen if is_empty else excluded).values())
    del causes[OUTSIDE]
    tally = "; ".join(f"{n:,} with {why}" for why, n in causes.items())
    summary = f"excluded {causes.total():,} of {(reasons != OUTSIDE).sum():,} assets ({tally})"
    if is_empty:
        raise InputError(f"no asset is left: {summary}; {cure}")
    return Universe(columns, assets[columns], excluded, is_halted, frozen, is_member, summary, cure)


def _among(assets: pd.Index, names: tuple[Any, ...]) -> np.ndarray:
    """Which assets have one of these names. They are matched as text, as a store keeps them."""
    if not names:
        return np.zeros(len(assets), bool)
    return assets.to_flat_index().map(str).isin(set(map(str, names)))
