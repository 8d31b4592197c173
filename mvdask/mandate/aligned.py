"""Turns a user's labelled mandate into the solver's request for one window."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate import infeasibility
from mvdask.mandate.holdings import ROUNDED_SUM
from mvdask.mandate.labels import positions, some
from mvdask.mandate.limits import Limits
from mvdask.mandate.tables import Tables
from mvdask.options.settings import Settings
from mvdask.solver.costs import Costs
from mvdask.solver.feasible import feasible_set
from mvdask.solver.limits import TURNOVER, Rows
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.objectives import Request

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Holdings:
    """What is held before a rebalance, for each asset of the panel."""

    weights: np.ndarray
    # The turnover and cost of selling what is not in the panel at all.
    other_turnover: float = 0.0
    other_cost: float = 0.0
    # The weights that have just become cash, by column.
    delisted: dict[int, float] = field(default_factory=dict)

    def cashed(self, is_delisted: np.ndarray) -> Holdings:
        """These holdings, with the delisted ones as cash at their last value."""
        delisted = {int(at): self.weights[at] for at in np.flatnonzero(self.weights * is_delisted)}
        return replace(self, weights=np.where(is_delisted, 0.0, self.weights), delisted=delisted)

    def trade(self, weights: np.ndarray, rates: np.ndarray) -> tuple[float, float]:
        """The turnover and cost of moving to these weights."""
        traded = np.abs(weights - self.weights)
        cost = rates[traded > 0] @ traded[traded > 0]
        return float(traded.sum() + self.other_turnover), float(cost + self.other_cost)


def extra_turnover(max_turnover: float | None, proceeds: float) -> float:
    """What is added to the limit when it alone would leave a delisting's cash uninvested."""
    return abs(proceeds) if max_turnover is not None and abs(proceeds) >= max_turnover else 0.0


class AlignedMandate:
    """A mandate whose tables are read, and matched to the panel's assets, before any pass."""

    def __init__(self, assets: pd.Index, settings: Settings) -> None:
        self.settings, self.assets = settings, assets
        self._tables = tables = Tables(assets, settings.storage_options)
        self._said: set[str] = set()
        constraints = settings.constraints
        self.limits = Limits(assets, settings.min_weight, settings.max_weight, constraints, tables)
        # NaN where a table has no figure, which matters only for the assets that are used.
        self.rates = self._rates()
        self._expected = None
        if (table := settings.estimates.expected_returns) is not None:
            self._expected = self._by_asset(tables.values(table, "expected_returns"))
        self.benchmark = self._benchmark()
        self.previous: pd.Series | None = None
        self.held = self._held()

    def build_request(
        self, window: WindowStatistics, held: Holdings | None, holding_years: float = 1.0
    ) -> Request:
        """Raises `InputError`, saying what can be reached, if no portfolio meets the mandate."""
        universe = window.universe
        weights = np.zeros(len(self.assets)) if held is None else held.weights
        infeasibility.refuse_required_exclusions(
            universe.excluded_given(weights), self.assets[self.limits.is_required]
        )
        frozen = pd.Series(weights[universe.columns], universe.assets)[universe.is_frozen]
        # A backtest keeps halted assets that it might hold. Those it does not need no figures.
        is_used = ~universe.is_frozen | (weights[universe.columns] != 0)
        mean, used = window.mean, universe.columns[is_used]
        if self._expected is not None:
            self._complete(self._expected, used, "expected_returns")
            mean = np.nan_to_num(self._expected[universe.columns]) / window.periods_per_year
        self._complete(self.rates, used, "trading_cost")
        with infeasibility.naming_frozen(frozen[frozen != 0]):
            return self._request(window, mean, is_used, held, holding_years)

    def _request(
        self,
        window: WindowStatistics,
        mean: np.ndarray,
        is_used: np.ndarray,
        held: Holdings | None,
        holding_years: float,
    ) -> Request:
        settings, kept, count = self.settings, window.universe.columns, len(self.assets)
        periods_per_year, is_frozen = window.periods_per_year, window.universe.is_frozen
        rates, extra = np.nan_to_num(self.rates[kept]), 0.0
        previous, sold, selling_cost, per_period = np.zeros(len(kept)), 0.0, 0.0, 0.0
        if held is not None:
            previous, staying = held.weights[kept], np.zeros(count)
            staying[kept] = previous
            sold, selling_cost = held.trade(staying, self.rates)
            per_period = 1 / (
                periods_per_year * (settings.constraints.holding_years or holding_years)
            )
            extra = extra_turnover(settings.constraints.max_turnover, sum(held.delisted.values()))
        lower = np.where(is_frozen, previous, self.limits.lower[kept])
        upper = np.where(is_frozen, previous, self.limits.upper[kept])
        box = feasible_set(mean, lower, upper)
        limited = [
            each
            for each in self.limits.exposures
            if each.is_limited and (held is not None or each.total != TURNOVER)
        ]
        rows = [Rows.none(len(kept)), *(each.row(count, kept, sold - extra) for each in limited)]
        mandate = Mandate(
            box.lower,
            box.upper,
            mean,
            Rows.joined(rows),
            previous,
            replace(Costs.none(len(kept)), trading=per_period * rates),
            self._benchmark_within(kept, is_used),
            -per_period * selling_cost,
        )
        if len(ungrouped := kept[self.limits.is_ungrouped[kept] & is_used]):
            names = some(self.assets[ungrouped])
            self._warn_once(
                "ungrouped",
                f"groups gives no group for {names}, so no group's limit holds them: add them",
            )
        infeasibility.refuse_conflict(mandate, limited, sold)
        goal = infeasibility.reachable(
            mandate, self._goal(mean[~is_frozen], periods_per_year), periods_per_year
        )
        return Request(mandate, [goal], settings.tolerance, settings.solver)

    def _goal(self, mean: np.ndarray, periods_per_year: float) -> Goal:
        settings, objective = self.settings, self.settings.objective
        if objective.max_sharpe:
            return Goal("sharpe", objective.risk_free_rate / periods_per_year)
        if objective.risk_aversion is not None:
            return Goal("utility", objective.risk_aversion)
        if objective.target_volatility is not None:
            return Goal("return", objective.target_volatility**2 / periods_per_year)
        if settings.target_quantile is not None:
            return Goal(target=float(np.quantile(mean, settings.target_quantile)))
        target = settings.target_return
        return Goal(target=None if target is None else target / periods_per_year)

    def _rates(self) -> np.ndarray:
        given = self.settings.constraints.trading_cost
        if isinstance(given, Real):
            rates = stated = np.full(len(self.assets), float(given))
        else:
            table = self._tables.values(given, "trading_cost")
            rates, stated = self._by_asset(table), table.to_numpy()
        if not ((stated >= 0) & (stated < 1)).all():
            raise InputError("`trading_cost` must be from 0 to below 1: 0.001 is 10 basis points")
        return rates

    def _benchmark(self) -> np.ndarray | None:
        if (table := self.settings.objective.benchmark) is None:
            return None
        columns = self.settings.objective.benchmark_columns
        weights = self._tables.weights(table, "benchmark", columns)
        weights = weights[weights != 0]
        positions(weights.index, self._tables.assets, "benchmark", complete=False)
        total = float(weights.sum())
        if abs(total - 1) > ROUNDED_SUM:
            raise InputError(f"the benchmark's weights add up to {total:.6g}: make them sum to 1")
        if abs(total - 1) > 1e-9:
            logger.info("the benchmark's weights add up to %.9g, and are scaled to 1", total)
        return np.nan_to_num(self._by_asset(weights))

    def _benchmark_within(self, kept: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        if self.benchmark is None:
            return np.zeros(len(kept))
        weights = self.benchmark[kept] * is_used
        dropped = np.setdiff1d(np.flatnonzero(self.benchmark), kept[is_used])
        if len(dropped):
            share = self.benchmark[dropped].sum()
            lost = f"{some(self.assets[dropped])}, {share:.2%} of the benchmark"
            cure = "lower `min_coverage`, raise `max_stale`, or change the window"
            if weights.sum() <= ROUNDED_SUM:
                raise InputError(f"{lost}, cannot be used: {cure}")
            self._warn_once("benchmark", f"excluded {lost}, and scaled the rest to 1: {cure}")
        return weights if abs(weights.sum() - 1) < 1e-14 else weights / weights.sum()

    def _held(self) -> Holdings | None:
        if (table := self.settings.constraints.previous_weights) is None:
            return None
        columns = self.settings.constraints.previous_columns
        weights = self._tables.weights(table, "previous_weights", columns)
        weights = weights[weights != 0]
        if (total := float(weights.sum())) > 1 + ROUNDED_SUM:
            raise InputError(
                f"the previous weights add up to {total:.6g}: give shares of wealth, which sum to "
                "1 or less"
            )
        places = self._tables.assets.get_indexer(weights.index)
        self._complete(self.rates, places[places >= 0], "trading_cost")
        others = weights[places < 0]
        if len(others) and len(others) == len(weights):
            positions(weights.index, self._tables.assets, "previous_weights", complete=False)
        if len(others):
            self._warn_once(
                "previous",
                f"the previous weights hold {some(others.index)}, not in the panel, so they are "
                f"sold ({others.abs().sum():.2%} of turnover): check their names",
            )
        labels = [
            n if p < 0 else self.assets[p] for n, p in zip(weights.index, places, strict=True)
        ]
        self.previous = pd.Series(weights.to_numpy(), labels, name="previous")
        sold = float(others.abs().sum())
        highest_rate = float(np.nan_to_num(self.rates).max())
        return Holdings(np.nan_to_num(self._by_asset(weights)), sold, sold * highest_rate)

    def _by_asset(self, values: pd.Series) -> np.ndarray:
        return values.reindex(self._tables.assets).to_numpy(float)

    def _complete(self, values: np.ndarray, columns: np.ndarray, what: str) -> np.ndarray:
        if len(missing := columns[np.isnan(values[columns])]):
            raise InputError(f"{what} has no value for {some(self.assets[missing])}: add one")
        return values[columns]

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, MvdaskWarning, stacklevel=2)


def along_frontier(request: Request, points: int) -> Request:
    """From the least risk to the highest return."""
    later = [Goal(share=place / (points - 1)) for place in range(1, points)]
    return replace(request, goals=[Goal(), *later])
