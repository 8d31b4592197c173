"""A mandate's bounds, groups and linear rows, matched to a panel's assets."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.mandate.groupings import kind_of, warn_of_spellings
from mvdask.mandate.labels import per_asset, positions, some
from mvdask.mandate.tables import LIMITS, Tables
from mvdask.options.declaration import PerAsset, warn_of_percent
from mvdask.options.mandate import Constraints
from mvdask.solver.feasible import feasible_set
from mvdask.solver.limits import GROSS, TURNOVER, Rows

TOTAL = "total"
# Even with shorts, a limit on turnover above this was meant in percent.
LIKELY_PERCENT = 9


@dataclass(frozen=True)
class Exposure:
    """A figure that is reported, and limited unless `low` and `high` are infinite."""

    kind: str
    name: str
    low: float
    high: float
    # The panel's columns that count, and their coefficients; or else which total it is.
    columns: np.ndarray | None = None
    coefficients: np.ndarray | float = 1.0
    total: int | None = None

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def vector(self, assets: int) -> np.ndarray:
        vector = np.zeros(assets)
        if self.columns is not None:
            vector[self.columns] = self.coefficients
        return vector

    def row(self, assets: int, kept: np.ndarray, sold: float) -> Rows:
        """Over the assets `kept`. Selling the others has used `sold` of the turnover."""
        high = self.high - (sold if self.total == TURNOVER else 0.0)
        return Rows.one(self.vector(assets)[kept], self.low, high, self.total)

    @property
    def label(self) -> str:
        if self.kind == TOTAL:
            return self.name
        return f"{'row' if self.kind == 'linear' else self.kind} {self.name!r}"

    def figure(self, value: float) -> str:
        return f"{value:.6g}" if self.kind == "linear" else f"{100 * value:.6g}%"

    @property
    def text(self) -> str:
        low, high = self.figure(self.low), self.figure(self.high)
        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"{self.label} " + (f"at {low}" if low == high else f"from {low} to {high}")
        side = f"at least {low}" if math.isfinite(self.low) else f"at most {high}"
        return f"{self.label} {side}"


class Limits:
    def __init__(
        self,
        assets: pd.Index,
        min_weight: PerAsset,
        max_weight: PerAsset,
        constraints: Constraints,
        tables: Tables,
    ) -> None:
        self.lower = per_asset(min_weight, assets, "min_weight", default=0.0).copy()
        self.upper = per_asset(max_weight, assets, "max_weight", default=1.0).copy()
        # Assets whose own bounds rule out a weight of 0.
        self.is_required = (self.lower > 0) & (not np.isscalar(min_weight))
        self.is_required |= (self.upper < 0) & (not np.isscalar(max_weight))
        if constraints.bounds is not None:
            self._apply_bounds(tables.limits(constraints.bounds, "bounds"), tables.assets)
        if (gross := constraints.max_gross) is not None:
            self.lower = np.maximum(self.lower, np.minimum(-gross, self.upper))
            self.upper = np.minimum(self.upper, np.maximum(gross, self.lower))
        if np.isscalar(min_weight) and np.isscalar(max_weight) and constraints.bounds is None:
            # Refuse what no universe could meet before reading anything.
            loosest = np.minimum(self.lower, 0.0), np.maximum(self.upper, self.lower)
            feasible_set(np.zeros(len(assets)), *loosest)
        elif (crossed := self.lower > self.upper).any():
            raise InputError(
                f"min_weight is above max_weight for {some(assets[crossed])}: lower the one or "
                "raise the other"
            )
        self.is_ungrouped = np.zeros(len(assets), bool)
        self.exposures = self._groups(constraints, tables) + _linear(constraints, tables)
        if self.lower.min() >= 0:
            self._warn_of_percent()
        if gross is not None and self.lower.min() >= 0:
            warnings.warn(
                "`max_gross` changes nothing without shorts: give a negative `min_weight`",
                MvdaskWarning,
                stacklevel=2,
            )
        elif gross is not None:
            if 100 <= gross < 1000:
                warn_of_percent("max_gross", gross)
            self.exposures.append(Exposure(TOTAL, "gross exposure", -np.inf, gross, total=GROSS))
        if (most := constraints.max_turnover) is not None:
            # Selling all of one portfolio and buying all of another trades twice the gross.
            widest = min(gross or np.inf, 1 - 2 * np.minimum(self.lower, 0).sum())
            if min(2 * widest, LIKELY_PERCENT) < most <= 200:
                warn_of_percent("max_turnover", most)
            self.exposures.append(Exposure(TOTAL, "turnover", -np.inf, most, total=TURNOVER))

    def table(self, weights: np.ndarray, turnover: float | None) -> pd.DataFrame | None:
        """Every exposure of these weights, which cover the panel's assets."""
        if not self.exposures:
            return None
        totals = {None: 0.0, GROSS: float(np.abs(weights).sum()), TURNOVER: turnover}
        rows = []
        for each in self.exposures:
            value = each.vector(len(weights)) @ weights + totals[each.total]
            rows.append((each.kind, each.name, value, each.low, each.high))
        table = pd.DataFrame(rows, columns=["kind", "name", "value", *LIMITS])
        return table.replace([np.inf, -np.inf], np.nan)

    def _warn_of_percent(self) -> None:
        """With no shorts, a cap above 1 limits nothing."""
        groups = [each.high for each in self.exposures if each.kind != "linear"]
        caps = np.append(self.upper, groups)
        if len(loose := caps[(caps > 1) & (caps < 100)]):
            warnings.warn(
                f"a cap of {loose[0]:g} means {loose[0]:.0%}, which limits nothing without "
                f"shorts: for {loose[0]:g}%, give {loose[0] / 100:g}",
                MvdaskWarning,
                stacklevel=2,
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
        frame = tables.groups(constraints)
        members: dict[tuple[str, str], np.ndarray] = {}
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
        limits = _limits_by_group(constraints, tables, list(members))
        cap = constraints.max_group_weight or np.inf
        exposures = []
        for group, columns in members.items():
            low, high = limits.get(group, (np.nan, np.nan))
            low, high = -np.inf if np.isnan(low) else low, cap if np.isnan(high) else high
            exposure = Exposure(*group, low, high, columns)
            if low > high:
                raise InputError(f"{exposure.label} has a min above `max_group_weight`: give a max")
            if len(columns) or group in limits:
                exposures.append(exposure)
        return exposures


def _limits_by_group(
    constraints: Constraints, tables: Tables, groups: list[tuple[str, str]]
) -> dict[tuple[str, str], tuple[float, float]]:
    if constraints.group_limits is None:
        return {}
    limits = {}
    labels = [label for group in groups for label in (group[1], ":".join(group))]
    table = tables.limits(constraints.group_limits, "group_limits", labels=labels)
    for name, low, high in table.itertuples():
        meant = [group for group in groups if name in (group[1], ":".join(group))]
        if not meant:
            known = some(pd.Index([group[1] for group in groups]))
            raise InputError(
                f"group_limits names {name!r}, not among the groups ({known}): correct it"
            )
        if len(meant) > 1:
            choices = " or ".join(":".join(group) for group in meant)
            raise InputError(f"group_limits names {name!r}, which is ambiguous: write {choices}")
        if meant[0] in limits:
            raise InputError(f"group_limits names {meant[0][1]!r} twice: keep one")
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
    return [
        Exposure("linear", name, lows[name], highs[name], columns, terms.loc[name].to_numpy())
        for name in table.index
    ]
