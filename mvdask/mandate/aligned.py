"""Turns a user's labelled mandate into the solver's request for one window."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.universe import OUTSIDE
from mvdask.mandate import infeasibility
from mvdask.mandate.exposures import Exposure
from mvdask.mandate.holdings import ROUNDED_SUM
from mvdask.mandate.labels import positions, some
from mvdask.mandate.limits import Limits
from mvdask.mandate.membership import members
from mvdask.mandate.parity import parity_goal
from mvdask.mandate.positions import holding_limits, read_min_positions
from mvdask.mandate.tables import Tables
from mvdask.mandate.trading import (
    Carry,
    Holdings,
    by_asset,
    dearest_where_unknown,
    extra_turnover,
    read_rates,
)
from mvdask.mandate.views import BlackLitterman, read_market
from mvdask.options.settings import FrontierSettings, Settings
from mvdask.solver.costs import Costs
from mvdask.solver.feasible import FULLY_INVESTED, finite_bounds
from mvdask.solver.limits import TURNOVER, Rows
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.objectives import Request

logger = logging.getLogger("mvdask")


class AlignedMandate:
    """A mandate whose tables are read, and matched to the panel's assets, before any pass.

    `dates` has the date of each table that is an entry of a dated one. `first` is the run's first
    mandate, whose warnings are not given again.
    """

    def __init__(
        self,
        assets: pd.Index,
        settings: Settings,
        tables: Tables,
        dates: dict[str, str],
        first: AlignedMandate | None = None,
    ) -> None:
        self.settings, self.assets = settings, assets
        self._tables, self._dates = tables, dates
        self._said: set[str] = first._said if first else set()
        constraints = settings.constraints
        self.is_member = np.ones(len(assets), bool)
        if constraints.universe is not None:
            self.is_member = members(constraints.universe, tables)
        self.limits = Limits(assets, settings.min_weight, settings.max_weight, constraints, tables)
        self.budget, self.rates = constraints.budget_range, read_rates(constraints, tables)
        self._min_positions = read_min_positions(constraints, tables)
        self._stated_rates = self.rates
        if dates or constraints.universe is not None:
            # A table may drop an asset that has still to be sold.
            self.rates = dearest_where_unknown(self.rates)
        cash_rate = 0.0 if self.budget == FULLY_INVESTED else settings.objective.risk_free_rate
        self.carry = Carry(cash_rate, self.rates.borrow)
        self._expected, self.unknown_returns = None, assets[:0]
        if (table := settings.estimates.expected_returns) is not None:
            returns = tables.values(table, "expected_returns")
            self._expected = self._by_asset(returns)
            self.unknown_returns = returns.index[~returns.index.isin(tables.assets)]
        budgets = settings.objective.risk_budgets
        self._risk_budgets = by_asset(1 if budgets is None else budgets, "risk_budgets", tables)
        self.benchmark = self._benchmark()
        self._views, self._market = None, read_market(settings.estimates, tables)
        if settings.estimates.has_views:
            rate = settings.objective.risk_free_rate
            self._views = BlackLitterman(settings.estimates, rate, tables)
        self.previous: pd.Series | None = None
        self.held = self._held()

    @property
    def has_trading_costs(self) -> bool:
        return bool(np.nan_to_num([self.rates.trading, self.rates.impact]).any())

    @property
    def whole_benchmark(self) -> np.ndarray:
        """With the assets that a window excludes, and scaled to 1."""
        assert self.benchmark is not None
        return self.benchmark / self.benchmark.sum()

    @property
    def limits_trades(self) -> bool:
        constraints = self.settings.constraints
        return constraints.max_turnover is not None or constraints.max_trade is not None

    def exposures(self, window: WindowStatistics, mandate: Mandate) -> list[Exposure]:
        """Every figure that is reported. The limited ones are the mandate's rows, in order."""
        return self.limits.in_window(
            window.universe.columns, window.risk.factors, mandate.benchmark
        )

    def prepare(self, windows: list[WindowStatistics]) -> None:
        """Take any products that these windows' requests will need, in one pass."""
        if self._views:
            self._views.prepare(windows, self._market_weights())

    def _market_weights(self) -> np.ndarray:
        market = self.benchmark if self._market is None else self._market
        assert market is not None
        return market

    def build_request(
        self, window: WindowStatistics, held: Holdings | None, holding_years: float = 1.0
    ) -> Request:
        """Raises `InputError`, saying what can be reached, if no portfolio meets the mandate."""
        universe = window.universe
        weights = np.zeros(len(self.assets)) if held is None else held.weights
        infeasibility.refuse_required_exclusions(
            dict.fromkeys(self.assets[~self.is_member & ~universe.is_halted], OUTSIDE)
            | universe.excluded_given(weights),
            self.assets[self.limits.is_required],
        )
        frozen = np.flatnonzero(universe.is_frozen & (weights[universe.columns] != 0))
        # A backtest keeps halted assets that it might hold. Those it does not need no figures.
        is_used = ~universe.is_frozen | (weights[universe.columns] != 0)
        # Nor do those outside the universe, nor the halted ones that a dated table has dropped.
        is_needed = ~universe.is_frozen if self._dates else is_used
        mean, used = window.mean, universe.columns[is_needed & self.is_member[universe.columns]]
        if self._expected is not None:
            self._complete(self._expected, used, "expected_returns")
            mean = np.nan_to_num(self._expected[universe.columns]) / window.periods_per_year
        if self._views:
            mean = self._views.mean(window, self._market_weights(), self._warn_once)
        self._require_rates(used)
        stuck = pd.Series(weights[universe.columns[frozen]], universe.assets[frozen])
        with infeasibility.naming_frozen(stuck):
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
        is_free = ~is_frozen & self.is_member[kept]
        rates, extra = self.rates.take(kept), 0.0
        previous, sold, selling_cost, per_period = np.zeros(len(kept)), 0.0, 0.0, 0.0
        if held is not None:
            previous, staying = held.weights[kept], np.zeros(count)
            staying[kept] = previous
            sold, selling_cost = held.trade(staying, self.rates)
            per_period = 1 / (
                periods_per_year * (settings.constraints.holding_years or holding_years)
            )
            extra = extra_turnover(settings.constraints.max_turnover, sum(held.delisted.values()))
            staying[kept] *= is_free | is_frozen
            self._warn_of_large_sales(np.abs(held.weights - staying))
        benchmark = self._benchmark_within(kept, is_used)
        lower, upper = self.limits.bounds(
            kept, ~is_free, benchmark, None if held is None else previous * (is_free | is_frozen)
        )
        limited = [
            each
            for each in self.limits.in_window(kept, window.risk.factors, benchmark)
            if each.is_limited and (held is not None or each.total != TURNOVER)
        ]
        rows = [Rows.none(len(kept)), *(each.row(count, kept, sold - extra) for each in limited)]
        cash_rate = self.carry.cash_rate / periods_per_year
        costs = (
            per_period * rates.trading,
            per_period * rates.impact,
            rates.borrow / periods_per_year,
        )
        mandate = Mandate(
            *finite_bounds(lower, upper, self.budget),
            mean - cash_rate,
            Rows.joined(rows),
            previous,
            Costs(*np.nan_to_num(costs)),
            benchmark,
            cash_rate - per_period * selling_cost,
            self.budget,
            cash_rate,
        )
        if len(ungrouped := kept[self.limits.is_ungrouped[kept] & is_used]):
            names = some(self.assets[ungrouped])
            self._warn_once(
                "ungrouped",
                f"groups gives no group for {names}, so no group's limit holds them: add them",
            )
        if settings.objective.risk_parity:
            goal = parity_goal(self._risk_budgets, window.universe, mandate)
            return Request(mandate, [goal], settings.tolerance, settings.solver)
        infeasibility.refuse_conflict(mandate, limited, sold)
        goal = infeasibility.reachable(
            mandate, self._goal(mean[is_free], periods_per_year), periods_per_year
        )
        if not isinstance(settings, FrontierSettings):
            infeasibility.refuse_empty_book(mandate, goal)
        # A frozen holding counts as one, but stays at whatever size it has.
        least = np.where(is_frozen, 0.0, self._min_positions[kept])
        holdings = holding_limits(settings.constraints, least, mandate, window.universe.assets)
        return Request(mandate, [goal], settings.tolerance, settings.solver, holdings=holdings)

    def _warn_of_large_sales(self, sales: np.ndarray) -> None:
        if (is_large := sales > self.limits.max_trade + 1e-12).any():
            self._warn_once(
                "sales",
                f"{some(self.assets[is_large])} is excluded, so it is sold whole, in a trade above "
                "`max_trade`: work that order over time",
            )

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
        if (total := float(weights.sum())) > (most := max(self.budget[1], 1.0)) + ROUNDED_SUM + (
            most > 1
        ):
            raise InputError(
                f"the previous weights add up to {total:.6g}: give shares of wealth, which sum to "
                f"{most:g} or less"
            )
        places = self._tables.assets.get_indexer(weights.index)
        self._require_rates(places[(places >= 0) & self.is_member[places] & (not self._dates)])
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
        sold = others.abs().to_numpy()
        dearest = Costs(*(np.nan_to_num(each).max() for each in vars(self.rates).values()))
        cost = float(dearest.of_trades(sold).sum())
        return Holdings(np.nan_to_num(self._by_asset(weights)), float(sold.sum()), cost)

    def _by_asset(self, values: pd.Series) -> np.ndarray:
        return values.reindex(self._tables.assets).to_numpy(float)

    def _require_rates(self, columns: np.ndarray) -> None:
        rates = self._stated_rates
        self._complete(rates.trading, columns, "trading_cost")
        self._complete(rates.impact, columns, "impact")
        self._complete(rates.borrow, columns[self.limits.lower[columns] < 0], "borrow_cost")

    def _complete(self, values: np.ndarray, columns: np.ndarray, what: str) -> np.ndarray:
        if len(missing := columns[np.isnan(values[columns])]):
            cure = ": add one"
            if what in self._dates:
                cure = f" in its entry of {self._dates[what]}: add one, or give a `universe`"
                cure += " without them"
            raise InputError(f"{what} has no value for {some(self.assets[missing])}{cure}")
        return values[columns]

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, MvdaskWarning, stacklevel=2)


def along_frontier(request: Request, points: int) -> Request:
    """From the least risk to the highest return."""
    later = [Goal(share=place / (points - 1)) for place in range(1, points)]
    return replace(request, goals=[Goal(), *later])
