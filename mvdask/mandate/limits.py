"""A mandate's bounds, groups and linear rows, matched to a panel's assets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.mandate.exposures import ACTIVE, FACTOR, TOTAL, Exposure
from mvdask.mandate.trading import by_asset
from mvdask.notices import warn
from mvdask.options.declaration import PerAsset, warn_of_percent
from mvdask.options.mandate import Constraints
from mvdask.risk.factors import Factors
from mvdask.solver.feasible import finite_bounds
from mvdask.solver.limits import GROSS, TURNOVER
from mvdask.tables.groupings import kind_of, warn_of_spellings
from mvdask.tables.labels import per_asset, positions, some
from mvdask.tables.reader import LIMITS, Tables

# Even with shorts, a limit on turnover above this was meant in percent.
LIKELY_PERCENT = 9


class Limits:
    def __init__(
        self,
        assets: pd.Index,
        min_weight: PerAsset,
        max_weight: PerAsset,
        constraints: Constraints,
        tables: Tables,
        held: np.ndarray | None,
    ) -> None:
        """A halted weight among those `held` stays as it is, whatever the bounds say."""
        self._assets = assets
        self._budget = budget = constraints.budget_range
        self.lower = per_asset(min_weight, assets, "min_weight", default=0.0).copy()
        self.upper = per_asset(max_weight, assets, "max_weight", default=1.0).copy()
        # Assets whose own bounds rule out a weight of 0.
        self.is_required = (self.lower > 0) & (not np.isscalar(min_weight))
        self.is_required |= (self.upper < 0) & (not np.isscalar(max_weight))
        if constraints.bounds is not None:
            with tables.about("bounds"):
                self._apply_bounds(tables.limits(constraints.bounds, "bounds"), tables.assets)
        if (gross := constraints.max_gross) is not None:
            self.lower = np.maximum(self.lower, np.minimum(-gross, self.upper))
            self.upper = np.minimum(self.upper, np.maximum(gross, self.lower))
        is_uniform = np.isscalar(min_weight) and np.isscalar(max_weight)
        if is_uniform and constraints.bounds is None and held is None:
            # Refuse what no universe could meet before reading anything.
            loosest = np.minimum(self.lower, 0.0), np.maximum(self.upper, self.lower)
            finite_bounds(*loosest, budget)
        elif (crossed := self.lower > self.upper).any():
            raise InputError(
                f"min_weight is above max_weight for {some(assets[crossed])}: lower the one or "
                "raise the other"
            )
        shorts = 0.0 if held is None else -float(np.minimum(held, 0).sum())
        self._require_shorts(shorts > 0)
        is_long_only = self.lower.min() >= 0 and not shorts
        self.max_trade = _cap(constraints.max_trade, "max_trade", tables)
        self.max_active = _cap(constraints.max_active_weight, "max_active_weight", tables)
        self._on_factors = {}
        for option in ("factor_limits", "active_factor_limits"):
            if (table := getattr(constraints, option)) is not None:
                with tables.about(option):
                    self._on_factors[option] = tables.limits(table, option)
        self.is_ungrouped = np.zeros(len(assets), bool)
        # The columns in each group, by its grouping and name.
        self.members: dict[tuple[str, str], np.ndarray] = {}
        self.exposures = self._groups(constraints, tables) + _linear(constraints, tables)
        if 10 < budget[1] <= 100:
            warn_of_percent("budget", budget[1])
        if is_long_only and budget[1] <= 1:
            self._warn_of_percent()
        # If so, only a halted short can make the gross exposure exceed its limit.
        self._is_gross_idle = gross is not None and self.lower.min() >= 0 and gross >= budget[1]
        if self._is_gross_idle and is_long_only:
            warn("`max_gross` changes nothing without shorts: give a negative `min_weight`")
        elif gross is not None and 100 <= gross < 1000:
            warn_of_percent("max_gross", gross)
        if gross is not None:
            self.exposures.append(Exposure(TOTAL, "gross exposure", -np.inf, gross, total=GROSS))
        if (most := constraints.max_turnover) is not None:
            # Selling all of one portfolio and buying all of another trades twice the gross.
            most_short = max(shorts, -np.minimum(self.lower, 0).sum())
            widest = min(gross or np.inf, budget[1] + 2 * most_short)
            if min(2 * widest, LIKELY_PERCENT) < most <= 200:
                warn_of_percent("max_turnover", most)
            self.exposures.append(Exposure(TOTAL, "turnover", -np.inf, most, total=TURNOVER))

    def bounds(
        self,
        kept: np.ndarray,
        is_frozen: np.ndarray,
        benchmark: np.ndarray,
        previous: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the assets `kept`, within reach of the benchmark and of any previous weights."""
        lower, upper = self.lower[kept], self.upper[kept]
        held = 0.0 if previous is None else previous
        self._require_shorts(bool((is_frozen * held < 0).any()))
        around = {"max_active_weight": (benchmark, self.max_active[kept], "its benchmark weight")}
        if previous is not None:
            around["max_trade"] = (previous, self.max_trade[kept], "its previous weight")
        for option, (centre, most, what) in around.items():
            needed = np.where(is_frozen, 0.0, np.maximum(lower - centre, centre - upper))
            if (excess := needed - most).max() > 1e-12:
                worst = int(excess.argmax())
                raise InputError(
                    f"the limits conflict: {some(self._assets[kept[[worst]]])} must be at least "
                    f"{needed[worst]:.4%} from {what} of {centre[worst]:.4%} to keep its bounds, "
                    f"and `{option}` allows {most[worst]:.4%}: loosen one of them"
                )
            lower, upper = (np.clip(end, lower, upper) for end in (centre - most, centre + most))
            least, greatest = (np.where(is_frozen, held, end).sum() for end in (lower, upper))
            if np.isfinite(most).any() and not self._meets_budget(least, greatest):
                raise InputError(
                    f"the limits conflict: within `{option}` and their bounds, the weights sum to "
                    f"between {least:.2%} and {greatest:.2%}, outside the `budget`: loosen one"
                )
        return np.where(is_frozen, held, lower), np.where(is_frozen, held, upper)

    def in_window(
        self, kept: np.ndarray, factors: Factors | None, benchmark: np.ndarray, shorts: bool = True
    ) -> list[Exposure]:
        """Every exposure, given a window's factors and benchmark over the assets `kept`.

        `shorts` says whether any weight may be negative there, a frozen one included.
        """
        exposures = list(self.exposures)
        if self._is_gross_idle and not shorts:
            exposures = [each for each in exposures if each.total != GROSS]
        for option, table in self._on_factors.items():
            exposures += _on_factors(option, table, kept, factors)
        return [
            replace(each, origin=float(each.vector(len(self.lower))[kept] @ benchmark))
            if each.is_active
            else each
            for each in exposures
        ]

    def _require_shorts(self, holds_shorts: bool) -> None:
        if self._budget[1] <= 0 <= self.lower.min() and not holds_shorts:
            raise InputError(
                f"a `budget` of {self._budget[1]:g} needs shorts: give a negative `min_weight`"
            )

    def _meets_budget(self, least: float, greatest: float) -> bool:
        return least <= self._budget[1] + 1e-13 and greatest >= self._budget[0] - 1e-13

    def _warn_of_percent(self) -> None:
        """Warn of a cap above 1, which limits nothing in a book with no shorts."""
        groups = [each.high for each in self.exposures if each.is_weight]
        caps = np.append(self.upper, groups)
        if len(loose := caps[(caps > 1) & (caps < 100)]):
            warn(
                f"a cap of {loose[0]:g} means {loose[0]:.0%}, which limits nothing without "
                f"shorts: for {loose[0]:g}%, give {loose[0] / 100:g}",
                "loose cap",
            )

    def _apply_bounds(self, bounds: pd.DataFrame, names: pd.Index) -> None:
        positions(bounds.index, names, "bounds", complete=False)
        low, high = bounds.reindex(names)[LIMITS].to_numpy().T
        self.lower = np.where(np.isnan(low), self.lower, low)
        self.upper = np.where(np.isnan(high), self.upper, high)
        self.is_required = np.where(np.isnan(low), self.is_required, low > 0) | (high < 0)

    def _groups(self, constraints: Constraints, tables: Tables) -> list[Exposure]:
        if constraints.groups is None:
            return []
        with tables.about("groups"):
            frame = tables.groups(constraints)
        members = self.members
        for column in frame:
            kind = kind_of(column, frame.shape[1])
            names = frame[column][frame[column] != ""]
            warn_of_spellings(pd.Index(names.unique()))
            of_assets = names.reindex(tables.assets)
            self.is_ungrouped |= of_assets.isna().to_numpy()
            found = of_assets.groupby(of_assets).indices
            members |= {
                (kind, name): found.get(name, np.empty(0, int)) for name in sorted({*names})
            }
        cap, active_cap = (
            constraints.max_group_weight or np.inf,
            constraints.max_active_group_weight,
        )
        with tables.about(option := "group_limits"):
            limits = _limits_by_group(constraints.group_limits, option, tables, list(members))
        exposures = _on_groups(members, limits, (-np.inf, cap), "max_group_weight")
        if (table := constraints.active_group_limits) is not None or active_cap is not None:
            with tables.about(option := "active_group_limits"):
                limits = _limits_by_group(table, option, tables, list(members))
            cap = np.inf if active_cap is None else active_cap
            active = _on_groups(members, limits, (-cap, cap), "max_active_group_weight")
            exposures += [replace(e, kind=ACTIVE + e.kind, is_active=True) for e in active]
        return exposures


def _cap(given: Any, option: str, tables: Tables) -> np.ndarray:
    """Infinite for the assets that have none."""
    if given is None:
        return np.full(len(tables.assets), np.inf)
    caps = by_asset(given, option, tables)
    if np.isnan(caps).all():
        raise InputError(f"`{option}` names none of the assets: check its names")
    if 1 < (least := np.nanmin(caps)) < 100:
        warn_of_percent(option, least)
    return np.where(np.isnan(caps), np.inf, caps)


def _on_groups(
    members: dict[tuple[str, str], np.ndarray],
    limits: dict[tuple[str, str], tuple[float, float]],
    default: tuple[float, float],
    option: str,
) -> list[Exposure]:
    exposures = []
    for group, columns in members.items():
        given = limits.get(group, default)
        low, high = np.where(np.isnan(given), default, given).tolist()
        exposure = Exposure(*group, low, high, columns)
        if exposure.low > exposure.high:
            raise InputError(f"{exposure.label} has a min above `{option}`: give a max")
        if len(columns) or group in limits:
            exposures.append(exposure)
    return exposures


def _on_factors(
    option: str, table: pd.DataFrame, kept: np.ndarray, factors: Factors | None
) -> list[Exposure]:
    if factors is None:
        raise InputError(
            f"`{option}` needs a `risk_model` with factors: choose one, or limit exposures of your "
            "own with `linear`"
        )
    names, is_active, exposures = pd.Index(map(str, factors.names)), option != "factor_limits", []
    if len(unknown := table.index.difference(names)):
        raise InputError(
            f"{option} names {some(unknown)}, not among the factors ({some(names)}): correct it"
        )
    for name, low, high in table.fillna({"min": -np.inf, "max": np.inf}).itertuples():
        row = factors.exposures[names.get_loc(name)]
        kind = ACTIVE * is_active + FACTOR
        exposures.append(Exposure(kind, name, low, high, kept, row, is_active=is_active))
    return exposures


def _limits_by_group(
    given: Any, option: str, tables: Tables, groups: list[tuple[str, str]]
) -> dict[tuple[str, str], tuple[float, float]]:
    if given is None:
        return {}
    limits = {}
    labels = [label for group in groups for label in (group[1], ":".join(group))]
    table = tables.limits(given, option, labels=labels)
    for name, low, high in table.itertuples():
        meant = [group for group in groups if name in (group[1], ":".join(group))]
        if not meant:
            known = some(pd.Index([group[1] for group in groups]))
            raise InputError(f"{option} names {name!r}, not among the groups ({known}): correct it")
        if len(meant) > 1:
            choices = " or ".join(":".join(group) for group in meant)
            raise InputError(f"{option} names {name!r}, which is ambiguous: write {choices}")
        if meant[0] in limits:
            raise InputError(f"{option} names {meant[0][1]!r} twice: keep one")
        limits[meant[0]] = (low, high)
    return limits


def _linear(constraints: Constraints, tables: Tables) -> list[Exposure]:
    if constraints.linear is None:
        return []
    table = tables.limits(constraints.linear, "linear", others=True)
    terms = table.drop(columns=LIMITS).fillna(0.0)
    positions(terms.columns, tables.assets, "linear", complete=False)
    if len(faulty := terms.index[~np.isfinite(terms).all(axis=1)]):
        raise InputError(f"linear has an infinite coefficient in {some(faulty)}: correct it")
    columns = tables.assets.get_indexer(terms.columns)
    lows, highs = table["min"].fillna(-np.inf), table["max"].fillna(np.inf)
    rows = zip(table.index, lows, highs, np.ascontiguousarray(terms, float), strict=True)
    return [Exposure("linear", name, low, high, columns, row) for name, low, high, row in rows]
