"""Matches a user's labelled mandate to a panel's assets, and poses it for one window."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.universe import OUTSIDE
from mvdask.mandate import infeasibility
from mvdask.mandate.cardinality import read_min_positions
from mvdask.mandate.exposures import Exposure
from mvdask.mandate.limits import Limits
from mvdask.mandate.trading import (
    RATES,
    Carry,
    Holdings,
    by_asset,
    dearest_where_unknown,
    extra_turnover,
    read_rates,
)
from mvdask.mandate.views import BlackLitterman, read_market
from mvdask.notices import inform, warn
from mvdask.options.estimates import Estimates
from mvdask.options.mandate import Objective
from mvdask.options.settings import Settings
from mvdask.options.table import stating
from mvdask.solver.costs import Costs
from mvdask.solver.feasible import FULLY_INVESTED, finite_bounds
from mvdask.solver.limits import TURNOVER, Rows
from mvdask.solver.mandate import Mandate
from mvdask.tables.labels import positions, some
from mvdask.tables.membership import members
from mvdask.tables.reader import Tables
from mvdask.tables.weight_lists import ROUNDED_SUM


class Posed(NamedTuple):
    """One window's mandate as the solver's arrays, for an allocator to set its goal on."""

    mandate: Mandate
    # The expected returns per period, before the rate on cash is taken off.
    mean: np.ndarray
    # The weights of the holdings that cannot be traded, by name.
    frozen: pd.Series


class AlignedMandate:
    """A mandate whose tables are read, and matched to the panel's assets, before any pass."""

    def __init__(self, assets: pd.Index, settings: Settings, tables: Tables) -> None:
        self.settings, self.assets = settings, assets
        self._tables, self._dates = tables, tables.dates
        constraints = settings.constraints
        self.is_member = np.ones(len(assets), bool)
        if constraints.universe is not None:
            with tables.about("universe"):
                self.is_member = members(constraints.universe, tables)
        self.budget, self._stated_rates = constraints.budget_range, read_rates(constraints, tables)
        # A table may drop an asset that has still to be sold, or a short that is frozen.
        self.rates = dearest_where_unknown(self._stated_rates)
        self.previous: pd.Series | None = None
        self.held = self._held()
        held = self.held.weights if self.held else None
        bounds = settings.min_weight, settings.max_weight
        self.limits = Limits(assets, *bounds, constraints, tables, held)
        if held is not None and not self._dates:
            self._require_rates(np.flatnonzero(held * self.is_member))
        self.min_positions = read_min_positions(constraints, tables)
        cash_rate = 0.0 if self.budget == FULLY_INVESTED else settings.objective.risk_free_rate
        self.carry = Carry(cash_rate, self.rates.borrow)
        self._expected, self.unknown_returns = None, assets[:0]
        if (table := settings.estimates.expected_returns) is not None:
            with tables.about("expected_returns"):
                returns = tables.values(table, "expected_returns")
            self._expected = self._by_asset(returns)
            self.unknown_returns = returns.index[~returns.index.isin(tables.assets)]
        budgets = settings.objective.risk_budgets
        self.risk_budgets = by_asset(1 if budgets is None else budgets, "risk_budgets", tables)
        with tables.about("benchmark"):
            self.benchmark = self._benchmark()
        with tables.about("market_weights"):
            self._views, self._market = None, read_market(settings.estimates, tables)
        if settings.estimates.has_views:
            rate = settings.objective.risk_free_rate
            with tables.about("views"):
                self._views = BlackLitterman(settings.estimates, rate, tables)

    @property
    def held_weights(self) -> np.ndarray:
        """The previous weights over the panel's assets, or zeros."""
        return self.held.weights if self.held else np.zeros(len(self.assets))

    @property
    def risk_scale(self) -> float:
        """What the model's volatilities are multiplied by. The solver sees only the model's."""
        return float(self.settings.estimates.risk_scale)

    @property
    def has_trading_costs(self) -> bool:
        return bool(self.rates.trading.any() or self.rates.impact.any())

    @property
    def whole_benchmark(self) -> np.ndarray:
        """The benchmark scaled to 1, including the assets that a window excludes."""
        assert self.benchmark is not None
        return self.benchmark / self.benchmark.sum()

    @property
    def limits_trades(self) -> bool:
        constraints = self.settings.constraints
        return constraints.max_turnover is not None or constraints.max_trade is not None

    def without(self, option: str) -> AlignedMandate:
        """The same mandate, less one limit of its `Constraints`."""
        changes: dict[str, Any] = {option: None}
        less, settings = copy.copy(self), copy.copy(self.settings)
        settings.constraints = constraints = replace(settings.constraints, **changes)
        bounds = settings.min_weight, settings.max_weight
        held, less.settings = self.held.weights if self.held else None, settings
        less.limits = Limits(self.assets, *bounds, constraints, self._tables, held)
        return less

    def under(self, objective: Objective, estimates: Estimates) -> AlignedMandate:
        """The same mandate with another target or `risk_scale`. No table is read again."""
        other = copy.copy(self)
        other.settings = settings = copy.copy(self.settings)
        settings.objective, settings.estimates = objective, estimates
        return other

    def exposures(self, window: WindowStatistics, mandate: Mandate) -> list[Exposure]:
        """Every figure that is reported. The limited ones are the mandate's rows, in order."""
        kept, factors = window.universe.columns, window.risk.factors
        return self.limits.in_window(kept, factors, mandate.benchmark, mandate.lower.min() < 0)

    def prepare(self, windows: list[WindowStatistics]) -> None:
        """Take any products that these windows' requests will need, in one pass."""
        if self._views:
            self._views.prepare(windows, self._market_weights())

    def _market_weights(self) -> np.ndarray:
        market = self.benchmark if self._market is None else self._market
        assert market is not None
        return market

    def pose(self, window: WindowStatistics, held: Holdings | None, holding_years: float) -> Posed:
        """Turn the mandate into arrays over the window's universe, starting from `held`.

        It raises `InputError`, saying what can be reached, if the limits conflict.
        """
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
            self._complete(self._expected, used[~universe.is_halted[used]], "expected_returns")
            self._warn_of_gaps(self._expected, used, "expected_returns", "it counts as 0")
            mean = np.nan_to_num(self._expected[universe.columns]) / window.periods_per_year
        if self._views:
            mean = self._views.mean(window, self._market_weights())
        self._require_rates(used)
        shorts = universe.columns[frozen][weights[universe.columns[frozen]] < 0]
        self._warn_of_gaps(self._stated_rates.borrow, shorts, "borrow_cost", "it pays the highest")
        stuck = pd.Series(weights[universe.columns[frozen]], universe.assets[frozen])
        with infeasibility.naming_frozen(stuck):
            return Posed(self._arrays(window, mean, is_used, held, holding_years), mean, stuck)

    def means(self, window: WindowStatistics, held: np.ndarray) -> np.ndarray:
        """The universe's expected returns per period, for measuring the columns `held`."""
        if self._views:
            return self._views.mean(window, self._market_weights())
        if self._expected is None:
            return window.mean
        if len(missing := held[np.isnan(self._expected[held])]):
            names = some(self.assets[missing])
            warn(f"expected_returns has no value for {names}, so it counts as 0: add one")
        return np.nan_to_num(self._expected[window.universe.columns]) / window.periods_per_year

    def warn_of_unknown_rates(self, traded: np.ndarray, shorts: np.ndarray) -> None:
        """Warn if a table of costs lacks a column that is traded, or held short."""
        for name, columns in (("trading", traded), ("impact", traded), ("borrow", shorts)):
            if len(missing := columns[np.isnan(getattr(self._stated_rates, name)[columns])]):
                names, option = some(self.assets[missing]), RATES[name][0]
                warn(f"{option} has no value for {names}, so it pays the highest: add one")

    def _arrays(
        self,
        window: WindowStatistics,
        mean: np.ndarray,
        is_used: np.ndarray,
        held: Holdings | None,
        holding_years: float,
    ) -> Mandate:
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
            extra = extra_turnover(settings.constraints.max_turnover, held.proceeds)
            staying[kept] *= is_free | is_frozen
            self._warn_of_large_sales(np.abs(held.weights - staying))
        benchmark = self.benchmark_within(kept, is_used)
        lower, upper = self.limits.bounds(
            kept, ~is_free, benchmark, None if held is None else previous * (is_free | is_frozen)
        )
        limited = [
            each
            for each in self.limits.in_window(kept, window.risk.factors, benchmark, lower.min() < 0)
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
            Costs(*costs),
            benchmark,
            cash_rate - per_period * selling_cost,
            self.budget,
            cash_rate,
        )
        if len(ungrouped := kept[self.limits.is_ungrouped[kept] & is_used]):
            names = some(self.assets[ungrouped])
            warn(
                f"groups gives no group for {names}, so no group's limit holds them: add them",
                "ungrouped",
            )
        infeasibility.refuse_conflict(mandate, limited, sold)
        return mandate

    def _warn_of_large_sales(self, sales: np.ndarray) -> None:
        if (is_large := sales > self.limits.max_trade + 1e-12).any():
            warn(
                f"{some(self.assets[is_large])} is excluded, so it is sold whole, in a trade above "
                "`max_trade`: work that order over time",
                "sales",
            )

    def _benchmark(self) -> np.ndarray | None:
        if (table := self.settings.objective.benchmark) is None:
            return None
        columns = self.settings.objective.benchmark_columns
        weights = self._tables.weights(table, "benchmark", columns)
        weights = weights[weights != 0]
        positions(weights.index, self._tables.assets, "benchmark", complete=False)
        total = float(weights.sum())
        if abs(total - 1) > ROUNDED_SUM:
            raise InputError(
                f"the benchmark's weights add up to {total:.6g}: make them sum to 1, or give "
                f"{stating(unit='amount')} to take each as a share of that"
            )
        if abs(total - 1) > 1e-9:
            inform(f"the benchmark's weights add up to {total:.9g}, and are scaled to 1", "scaled")
        return np.nan_to_num(self._by_asset(weights))

    def benchmark_within(self, kept: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """The benchmark over the columns `kept`, without those not used, and scaled to 1."""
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
            warn(f"excluded {lost}, and scaled the rest to 1: {cure}", "benchmark")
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
                f"{most:g} or less, or state their unit, as in {stating(unit='amount')} for money"
            )
        places = self._tables.assets.get_indexer(weights.index)
        others = weights[places < 0]
        if len(others) and len(others) == len(weights):
            positions(weights.index, self._tables.assets, "previous_weights", complete=False)
        if len(others):
            warn(
                f"the previous weights hold {some(others.index)}, not in the panel, so they are "
                f"sold ({others.abs().sum():.2%} of turnover): check their names",
                "previous",
            )
        labels = [
            n if p < 0 else self.assets[p] for n, p in zip(weights.index, places, strict=True)
        ]
        self.previous = pd.Series(weights.to_numpy(), labels, name="previous")
        sold = others.abs().to_numpy()
        dearest = Costs(*(each.max() for each in vars(self.rates).values()))
        cost = float(dearest.of_trades(sold).sum())
        return Holdings(np.nan_to_num(self._by_asset(weights)), float(sold.sum()), cost)

    def _by_asset(self, values: pd.Series) -> np.ndarray:
        return values.reindex(self._tables.assets).to_numpy(float)

    def _require_rates(self, columns: np.ndarray) -> None:
        rates = self._stated_rates
        self._complete(rates.trading, columns, "trading_cost")
        self._complete(rates.impact, columns, "impact")
        self._complete(rates.borrow, columns[self.limits.lower[columns] < 0], "borrow_cost")

    def _warn_of_gaps(self, values: np.ndarray, frozen: np.ndarray, what: str, effect: str) -> None:
        if len(missing := frozen[np.isnan(values[frozen])]):
            warn(
                f"{what} has no value for {some(self.assets[missing])}, which is held and cannot "
                f"be traded, so {effect}: add one",
                ("frozen", what),
            )

    def _complete(self, values: np.ndarray, columns: np.ndarray, what: str) -> None:
        if len(missing := columns[np.isnan(values[columns])]):
            cure = ": add one"
            if what in self._dates:
                cure = f" in its entry of {self._dates[what]}: add one, or give a `universe`"
                cure += " without them"
            raise InputError(f"{what} has no value for {some(self.assets[missing])}{cure}")
