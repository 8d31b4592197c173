"""Measures books that no solver chose, all in one pass after those of the risk model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.estimation.risk_model import PanelRisk
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.universe import CONSTANT, Account
from mvdask.estimation.window import Window
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.exposures import TOTAL, is_weight
from mvdask.mandate.trading import Holdings
from mvdask.options.analysis import AnalyzeSettings
from mvdask.pipeline import stress
from mvdask.pipeline.book_limits import BookCompliance
from mvdask.pipeline.measure import Measurer
from mvdask.solver.costs import Costs
from mvdask.solver.limits import Rows
from mvdask.solver.mandate import Mandate
from mvdask.stream.fold import fold
from mvdask.stream.reduction import Combined
from mvdask.tables.reader import Tables
from mvdask.tables.scenarios import read_periods, read_shocks

NOT_IN_PANEL, NO_GROUP = "not in the panel", "(no group)"
# What `Measurer` finds for a solved portfolio too.
_SHARED = ["mean", "variance", "tracking_error", "risk_split", "factor_exposures", "periods"]
_SHARED += ["periods_per_year", "risk_free_rate", "shrinkage", "risk_scale"]


class Position(NamedTuple):
    """A book's weights: in the panel's assets, and by name in those that the panel lacks."""

    weights: np.ndarray
    others: pd.Series
    # The place among the positions of the one that it was traded from.
    origin: int | None = None

    @classmethod
    def of(cls, book: pd.Series, names: pd.Index, origin: int | None = None) -> Position:
        book = book[book != 0]
        weights = book.reindex(names, fill_value=0.0).to_numpy(float)
        return cls(weights, book[~book.index.isin(names)], origin)


class Analyst:
    """Takes the passes for some positions on one open window, and then gives each one's figures."""

    def __init__(
        self,
        opened: Window,
        aligned: AlignedMandate,
        settings: AnalyzeSettings,
        positions: list[Position],
        tables: Tables,
    ) -> None:
        self._aligned, self._settings, self._positions = aligned, settings, positions
        self._books = books = np.stack([each.weights for each in positions])
        periods = settings.stress_periods
        periods = None if periods is None else read_periods(periods, tables)
        is_held = np.count_nonzero(books, axis=0) > 0
        account = Account(
            aligned.settings, is_held, aligned.benchmark, aligned.is_member, only_measures=True
        )
        self.window = window = opened.estimate(account)
        universe, factors, bars = window.universe, window.risk.factors, window.bars
        self._has_means = bars is not None or not settings.estimates.uses_sample_means
        self._horizon = stress.LossHorizon.of(
            settings.var_horizon, bars.source if bars else None, window.periods_per_year
        )
        self._moves: dict[str, np.ndarray] = {}
        if settings.shocks is not None and factors:
            self._shocks = read_shocks(settings.shocks, tables, factors.names)
            self._moves = stress.factor_moves(self._shocks, factors)
        self._mean = aligned.means(window, np.flatnonzero(is_held))
        self._x = books[:, universe.columns]
        # As in a solve, the benchmark keeps an asset that fails a data rule only if it is held.
        self._benchmarks = np.stack(
            [
                aligned.benchmark_within(universe.columns, universe.is_basis | (x != 0))
                for x in self._x
            ]
        )
        replay = None
        if bars and opened.panel:
            replay = stress.Replay(books, opened.panel, bars.source, self._horizon, periods)
        self._take_pass(replay)

    def _take_pass(self, replay: stress.Replay | None) -> None:
        """Multiply the books and benchmarks by Σ, and hold the books through the bars."""
        risk, bars, count = self.window.risk, self.window.bars, len(self._x)
        rows, which = self._x - self._benchmarks, None
        if self._aligned.benchmark is not None:
            distinct, which = np.unique(self._benchmarks, axis=0, return_inverse=True)
            rows = np.concatenate([rows, distinct])
        products, self._history = None, None
        if replay and bars:
            runner, reductions = risk.runner, list[Any]([replay.reduction])
            # Under a `horizon`, Σ is of other rows than the bars.
            if isinstance(risk, PanelRisk) and risk.sample.source.horizon == 1:
                reductions.append(risk.sample.product_pass(rows))
            with runner.stage("measure", bars.source.nbytes):
                sums = runner.fetch(fold(runner, "measure", bars.source, Combined(*reductions)))
            if isinstance(risk, PanelRisk) and sums.parts[1:]:
                products = risk.product_of(sums.parts[1], rows)
            unknown = np.array([each.others.abs().sum() for each in self._positions])
            self._history = replay.history(runner, sums.parts[0], unknown)
        products = risk.times(rows, "measure") if products is None else products
        self._active_products = products[:count]
        self._benchmark_products = self._benchmarks if which is None else products[count:][which]

    def figures(self, at: int) -> dict[str, Any]:
        """The fields of the `Analysis` of the position at this place."""
        aligned, window, position = self._aligned, self.window, self._positions[at]
        x, benchmark = self._x[at], self._benchmarks[at]
        active, towards = self._active_products[at], self._benchmark_products[at]
        measurer = Measurer(aligned, window, self._mandate(benchmark), towards)
        measured = measurer.figures(x, active)
        found = {name: measured.get(name) for name in _SHARED}
        found["mean"] = found["mean"] if self._has_means else None
        weights = self._by_name(position.weights, position.others)
        by_asset = self._by_asset(at, weights, measured)
        market = float(benchmark @ towards)
        volatility = (window.periods_per_year * measured["variance"]) ** 0.5
        found |= {
            "weights": weights.sort_values(key=abs, ascending=False, kind="stable"),
            "beta": float(x @ towards) / market if market > 0 else None,
            "by_asset": by_asset,
            "by_group": self._by_group(by_asset),
            "shocks": self._shock_losses(x),
            **self._gaps(position),
            **self._tail(at, volatility),
        }
        held = self._held(position)
        shorts = np.flatnonzero(position.weights < 0)
        traded = np.flatnonzero(position.weights - held.weights) if held else shorts[:0]
        aligned.warn_of_unknown_rates(traded, shorts)
        if aligned.rates.borrow.any():
            unknown = -position.others.clip(upper=0).sum() * aligned.rates.borrow.max()
            found["borrow_cost"] = aligned.carry.fee(position.weights) + float(unknown)
        if held:
            found["turnover"], found["cost"] = held.trade(position.weights, aligned.rates)
        if self._settings.has_mandate:
            own = {"book": position.weights, "others": position.others, "benchmark": benchmark}
            compliance = BookCompliance(aligned, window, held, self._mean, **own)
            found["limits"] = compliance.report(max(float((x - benchmark) @ active), 0.0))
        return found

    def _mandate(self, benchmark: np.ndarray) -> Mandate:
        """What `Measurer` reads of a mandate. Nothing is posed, as the limits need not be met."""
        aligned, kept = self._aligned, self.window.universe.columns
        cash_rate = aligned.carry.cash_rate / self.window.periods_per_year
        zeros = np.zeros(len(kept))
        return Mandate(
            lower=aligned.limits.lower[kept],
            upper=aligned.limits.upper[kept],
            mean=self._mean - cash_rate,
            limits=Rows.none(len(kept)),
            previous=zeros,
            costs=Costs(zeros, zeros, zeros),
            benchmark=benchmark,
            cash_rate=cash_rate,
        )

    def _by_name(self, weights: np.ndarray, others: pd.Series) -> pd.Series:
        held = pd.Series(weights, self._aligned.assets)[weights != 0]
        return (pd.concat([held, others]) if len(others) else held).rename("weight")

    def _held(self, position: Position) -> Holdings | None:
        """What the position was traded from. What is not in the panel pays the highest rates."""
        if position.origin is None:
            return None
        before, rates = self._positions[position.origin], self._aligned.rates
        traded = position.others.sub(before.others, fill_value=0.0).abs().to_numpy(float)
        dearest = Costs(*(each.max() for each in vars(rates).values()))
        return Holdings(before.weights, float(traded.sum()), float(dearest.of_trades(traded).sum()))

    def _by_asset(self, at: int, weights: pd.Series, measured: dict[str, Any]) -> pd.DataFrame:
        universe, year = self.window.universe, self.window.periods_per_year
        x, benchmark, active = self._x[at], self._benchmarks[at], self._active_products[at]
        volatility = (year * measured["variance"]) ** 0.5
        scaled = year * self._aligned.risk_scale**2
        marginal = scaled * (active + self._benchmark_products[at]) / (volatility or np.nan)
        table = pd.DataFrame({"weight": x, "risk": measured["risk_contributions"]}, universe.assets)
        table["contribution"], table["marginal_risk"] = volatility * table.risk, marginal
        if (error := measured["tracking_error"]) is not None:
            table["active_weight"] = x - benchmark
            table["active_risk"] = scaled * (x - benchmark) * active / (error**2 or np.inf) + 0.0
            table["active_contribution"] = error * table.active_risk
            table["marginal_active_risk"] = scaled * active / (error or np.nan)
        table = table[universe.is_basis | (x != 0)]
        if len(rest := weights[~weights.index.isin(table.index)]):
            more = {"active_weight": rest} if error is not None else {}
            table = pd.concat([table, rest.to_frame().assign(**more)])
        order = np.lexsort((-table.weight.abs().to_numpy(), -table.risk.abs().fillna(0).to_numpy()))
        return table.iloc[order].rename_axis("asset")

    def _by_group(self, by_asset: pd.DataFrame) -> pd.DataFrame | None:
        """The sums of `by_asset` in each group. Every grouping adds up to the whole book."""
        assets, labels = self._aligned.assets, dict[str, np.ndarray]()
        for each in self._aligned.limits.exposures:
            if is_weight(each.kind) and each.kind != TOTAL and not each.is_active:
                # The last place stands for whatever is not in the panel.
                names = labels.setdefault(each.kind, np.full(len(assets) + 1, NO_GROUP, object))
                names[each.columns] = each.name
        if not labels:
            return None
        parts = by_asset.drop(columns=by_asset.filter(like="marginal").columns)
        places = assets.get_indexer(by_asset.index)
        sums = {kind: parts.groupby(names[places]).sum() for kind, names in labels.items()}
        table = pd.concat(sums, names=["grouping", "group"])
        return table[(table.index.get_level_values(1) != NO_GROUP) | table.any(axis=1).to_numpy()]

    def _gaps(self, position: Position) -> dict[str, pd.DataFrame]:
        """The holdings whose risk is left out, and those whose risk rests on little."""
        window, assets = self.window, self._aligned.assets
        lacking = NOT_IN_PANEL if window.bars else "not in the risk model"
        unmeasured = {name: (weight, lacking) for name, weight in position.others.items()}
        doubtful = {}
        columns = np.flatnonzero(position.weights)
        for column, name in zip(columns.tolist(), assets[columns], strict=True):
            weight = position.weights[column]
            if why := window.universe.excluded.get(name) or self._lacks_risk(window, column):
                unmeasured[name] = weight, why
            elif why := self._doubt(window, column, name):
                doubtful[name] = weight, why
        return {"unmeasured": _reasons(unmeasured), "doubtful": _reasons(doubtful)}

    def _lacks_risk(self, window: WindowStatistics, column: int) -> str:
        """Why a halted holding, which is always kept, shows no risk."""
        if self._settings.estimates.supplied or not window.bars:
            return ""
        moments = window.bars.sums.moments
        if moments.last.changed_row[column] >= window.bars.source.offset:
            return ""
        return CONSTANT if moments.count[column] else "no returns in the window"

    def _doubt(self, window: WindowStatistics, column: int, name: Any) -> str:
        reasons, estimates = [window.universe.frozen.get(name, "")], self._settings.estimates
        if model := estimates.supplied:
            if reasons[0] and str(name) not in model.exposures.index.map(str):
                reasons.append("the median asset's risk stands in")
            if name in model.young or str(name) in model.young:
                reasons.append("a short history when the risk model was built")
        elif window.bars:
            share = window.bars.sums.moments.count[column] / len(window.times)
            if share < self._settings.min_coverage:
                reasons.append(f"returns in {share:.1%} of the bars")
        return "; ".join(filter(None, reasons))

    def _tail(self, at: int, volatility: float) -> dict[str, Any]:
        level, history = self._settings.var_level, self._history
        normal = stress.normal_losses(volatility, self._horizon.years, level)
        found: dict[str, Any] = {"var_level": level, "var_horizon": self._horizon.text}
        found["normal_var"], found["normal_cvar"] = normal
        if history:
            found["var"], found["cvar"] = stress.tail_losses(history.over_horizon[:, at], level)
            found["daily_returns"] = history.days[at].rename("return")
            found["stress_periods"] = history.periods[at] if history.periods else None
        return found

    def _shock_losses(self, x: np.ndarray) -> pd.DataFrame | None:
        if not self._moves or not (factors := self.window.risk.factors):
            return None
        losses = {
            name: -moves @ (factors.exposures @ x) + 0.0 for name, moves in self._moves.items()
        }
        return pd.DataFrame(losses, self._shocks.index.rename("scenario"))


def _reasons(rows: dict[Any, tuple[float, str]]) -> pd.DataFrame:
    names = pd.Index(list(rows), dtype=object, name="asset", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), names, ["weight", "reason"]).astype({"weight": float})
    return table.sort_values("weight", key=abs, ascending=False, kind="stable")
