"""The figures of a portfolio that a mandate reports and limits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.solver.limits import GROSS, TURNOVER, Rows
from mvdask.tables.reader import LIMITS

# Kinds of exposure, besides "linear" and the groupings' own names. `ACTIVE` goes before another.
TOTAL, FACTOR, ACTIVE = "total", "factor", "active "


def is_weight(kind: str) -> bool:
    """Whether exposures of this kind are shares of wealth, and so are shown in percent."""
    return kind.removeprefix(ACTIVE) not in ("linear", FACTOR)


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
    # Whether it is measured from the benchmark's, and what that is in the window.
    is_active: bool = False
    origin: float = 0.0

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
        high = self.high + self.origin - (sold if self.total == TURNOVER else 0.0)
        return Rows.one(self.vector(assets)[kept], self.low + self.origin, high, self.total)

    @property
    def label(self) -> str:
        if self.kind == TOTAL:
            return self.name
        return f"{'row' if self.kind == 'linear' else self.kind} {self.name!r}"

    @property
    def is_weight(self) -> bool:
        return is_weight(self.kind)

    def figure(self, value: float) -> str:
        return f"{100 * value:.6g}%" if self.is_weight else f"{value:.6g}"

    @property
    def text(self) -> str:
        low, high = self.figure(self.low), self.figure(self.high)
        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"{self.label} " + (f"at {low}" if low == high else f"from {low} to {high}")
        side = f"at least {low}" if math.isfinite(self.low) else f"at most {high}"
        return f"{self.label} {side}"


def exposure_table(
    exposures: list[Exposure], weights: np.ndarray, turnover: float | None
) -> pd.DataFrame | None:
    """A row for each exposure of these weights, which cover the panel's assets."""
    if not exposures:
        return None
    totals = {None: 0.0, GROSS: float(np.abs(weights).sum()), TURNOVER: turnover}
    rows = []
    for each in exposures:
        value = each.vector(len(weights)) @ weights - each.origin + totals[each.total]
        rows.append((each.kind, each.name, value, each.low, each.high))
    table = pd.DataFrame(rows, columns=["kind", "name", "value", *LIMITS])
    return table.replace([np.inf, -np.inf], np.nan)
