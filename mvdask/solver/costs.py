"""What holding and trading cost. Each term is a convex function of one asset's weight."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Costs:
    """trading·|trade| + impact·|trade|^1.5 + borrow·(short weight), with a rate for each asset."""

    trading: np.ndarray
    impact: np.ndarray
    borrow: np.ndarray

    @classmethod
    def none(cls, assets: int) -> Costs:
        return cls(*np.zeros((3, assets)))

    def take(self, chosen: np.ndarray) -> Costs:
        return Costs(*(rates[chosen] for rates in vars(self).values()))

    @property
    def largest_rate(self) -> float:
        return float(max(rates.max(initial=0.0) for rates in vars(self).values()))

    def of(self, x: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Each asset's cost."""
        return self.of_trades(np.abs(x - previous)) + self.borrow * np.maximum(-x, 0.0)

    def of_trades(self, traded: np.ndarray) -> np.ndarray:
        return (self.trading + self.impact * np.sqrt(traded)) * traded

    def slopes(self, traded: np.ndarray, buying: np.ndarray, is_short: np.ndarray) -> np.ndarray:
        """How each cost rises with its weight. `buying` is 1 above the previous weight, else −1."""
        trading = self.trading + 1.5 * self.impact * np.sqrt(traded)
        return buying * trading - self.borrow * is_short
