"""Sums what each asset, group, side and factor has added to a backtest's return.

It needs only each asset's growth through a leg, which the pass that compounds the books gives.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate.aligned import AlignedMandate
from mvdask.walkforward.book import Book, Leg

SIDES = ["long", "short", "not_held"]
APART = ["costs", "borrow_fees", "cash"]
# In the regression, no specific variance counts as less than this share of the mean one.
LEAST_SPECIFIC = 1e-6
# Combinations of factors that the assets show this faintly are taken to be collinear.
COLLINEAR = 1e-10


class Contributions:
    """Running sums, each a pair: of the return, and of the active return.

    The first is money, from a wealth of 1. The second is in units of the benchmark, so that its
    final wealth turns it into money: this is the GRAP linking of the periods.
    """

    def __init__(self, assets: int) -> None:
        self.wealth, self.benchmark_wealth = 1.0, 1.0
        self.by_asset, self.was_held = np.zeros((2, assets)), np.zeros(assets, bool)
        self.by_group: dict[Hashable, np.ndarray] = {}
        self.by_factor: dict[Hashable, np.ndarray] = {}
        # For each period, the pairs of `SIDES` and `APART`.
        self.by_period: list[np.ndarray] = []

    def add(
        self, mandate: AlignedMandate, window: WindowStatistics, steps: list[tuple[Book, Leg]]
    ) -> None:
        """Add one period, from the portfolio's book at the start of each of its legs."""
        regression = _Regression(window) if window.risk.factors else None
        # The benchmark's value in each asset and the portfolio's wealth, from 1 at the rebalance.
        benchmark = 0 * self.by_asset[0] if mandate.benchmark is None else mandate.whole_benchmark
        wealth, benchmark_wealth = 1.0, 1.0
        by_asset, parts = np.zeros_like(self.by_asset), np.zeros((2, len(SIDES + APART)))
        by_factor: Any = 0.0
        for book, leg in steps:
            returns, weights = leg.drift.growth - 1, book.holdings.weights
            invested, (interest, fee) = wealth * (1 - book.cost), book.carry(leg, leg.bars.periods)
            values = np.stack([invested * weights, invested * weights - benchmark])
            gains = values * returns
            apart = np.array([-wealth * book.cost, -invested * fee, invested * interest])
            parts[:, : len(SIDES)] += gains @ np.array([weights > 0, weights < 0, weights == 0]).T
            parts[:, len(SIDES) :] += apart
            by_asset += gains
            if regression:
                by_factor += regression.contributions(values, returns)
            self.was_held |= values.any(axis=0)
            wealth += gains[0].sum() + apart.sum()
            benchmark_wealth += benchmark @ returns
            benchmark = benchmark * leg.drift.growth
        self.benchmark_wealth *= benchmark_wealth
        scale = self.wealth / np.array([[1.0], [self.benchmark_wealth]])
        self.wealth *= wealth
        self.by_asset += scale * by_asset
        self.by_period.append(scale * parts)
        _add(self.by_group, _by_group(mandate, scale * by_asset))
        if regression:
            _add(self.by_factor, zip(regression.names, (scale * by_factor).T, strict=True))


class _Regression:
    """Finds the factors' returns from the assets', by least squares weighted by specific risk."""

    def __init__(self, window: WindowStatistics) -> None:
        factors, universe = window.risk.factors, window.universe
        assert factors is not None
        self.names, self._columns = factors.names, universe.columns
        self._exposures = exposures = factors.exposures
        # A halted asset's return of zero says nothing about the factors.
        is_used = ~universe.is_frozen
        least = LEAST_SPECIFIC * factors.specific[is_used].mean() or 1.0
        self._precision = is_used / np.maximum(factors.specific, least)
        rows = exposures * np.sqrt(self._precision)
        gram = rows @ rows.T
        # Scaled, so that the factors' units do not decide what is collinear.
        norms = np.sqrt(gram.diagonal())
        scales = np.outer(*[np.where(norms > 0, norms, 1.0)] * 2)
        self._inverse = np.linalg.pinv(gram / scales, COLLINEAR, hermitian=True) / scales

    def contributions(self, values: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """For each row of holdings, each factor's exposure times its return."""
        found = self._inverse @ (self._exposures @ (self._precision * returns[self._columns]))
        return values[:, self._columns] @ self._exposures.T * found


def _by_group(mandate: AlignedMandate, by_asset: np.ndarray) -> list[tuple[Hashable, np.ndarray]]:
    members = mandate.limits.members
    return [(key, by_asset[:, columns].sum(axis=1)) for key, columns in members.items()]


def _add(sums: dict[Hashable, np.ndarray], parts: Iterable[tuple[Hashable, np.ndarray]]) -> None:
    for key, part in parts:
        sums[key] = sums.get(key, 0.0) + part
