"""`Attribution`: where a backtest's return came from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask import formatting
from mvdask.formatting import by_row, records
from mvdask.walkforward.contributions import APART, SIDES, Contributions

COLUMNS = ["contribution", "active_contribution"]
UNGROUPED, SPECIFIC = "(no group)", "(specific)"
# What is left of a grouping's sum below this share of the assets' gains and losses is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Attribution:
    """The parts of a backtest's total return, as shares of the wealth that it started with.

    The tables have the column `contribution`. With a benchmark they also have
    `active_contribution`, which splits the portfolio's total return less the benchmark's.

    Attributes
    ----------
    parts : DataFrame
        The rows `holdings`, `costs`, `borrow_fees` and `cash`, which add up to the total. The next
        four tables each split `holdings`.
    by_asset : DataFrame
        A row for each asset that the portfolio or the benchmark ever held.
    by_side : DataFrame
        The rows `long` and `short`, and with a benchmark `not_held`, for its other assets.
    by_group : DataFrame or None
        With `groups`, a row for each grouping and group. Each grouping adds up to `holdings`.
    by_factor : DataFrame or None
        Under a model with factors, a row for each, and "(specific)" for the rest.
    by_period : DataFrame
        A row for the bars from each rebalance to the next. `contribution` is the sum of the further
        columns `long`, `short`, `costs`, `borrow_fees` and `cash`.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> found = mvdask.backtest("panel.zarr", window=300, every=100)
    >>> total = found.attribution.parts.contribution.sum()
    >>> bool(abs(total - found.statistics.total_return["portfolio"]) < 1e-12)
    True
    """

    parts: pd.DataFrame
    by_asset: pd.DataFrame
    by_side: pd.DataFrame
    by_group: pd.DataFrame | None
    by_factor: pd.DataFrame | None
    by_period: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        """The tables as JSON can hold them. Groups and periods are lists of rows."""
        named = ["parts", "by_asset", "by_side", "by_factor"]
        return {name: by_row(getattr(self, name)) for name in named} | {
            "by_group": None if self.by_group is None else records(self.by_group.reset_index()),
            "by_period": records(self.by_period.rename_axis("time").reset_index()),
        }

    def _shown(self) -> pd.DataFrame:
        """The sides, what stands apart and the total, without the rows that are zero."""
        table = pd.concat([self.by_side, self.parts.drop("holdings")])
        table = pd.concat([table[table.any(axis=1)], self.parts.sum().to_frame("total").T])
        return table.rename(lambda name: name.replace("_", " "))

    def _text_table(self) -> list[list[str]]:
        return formatting.text_table(self._shown().rename(str.capitalize), "Return from")

    def _text_tables(self) -> dict[str, list[list[str]]]:
        """By heading, the sides and the largest rows of the other tables, best first."""
        groups = self.by_group
        if groups is not None:
            groups = groups.set_axis([f"{grouping}: {name}" for grouping, name in groups.index])
        found = {"Return by side": self._text_table()}
        for name, table in {
            "asset": self.by_asset,
            "group": groups,
            "factor": self.by_factor,
        }.items():
            if table is not None:
                largest = table.sort_values(list(table)[-1], key=abs).tail(formatting.ROWS_SHOWN)
                cut = f", the largest of {len(table):,}" * (len(largest) < len(table))
                largest = largest.sort_values(list(table)[-1], ascending=False)
                found[f"Return by {name}{cut}"] = formatting.text_table(largest, name.capitalize())
        return found

    def _repr_html_(self) -> str:
        return formatting.html_table(self._text_table())

    def __repr__(self) -> str:
        return f"<Attribution: {len(self.by_asset):,} assets>\n{self._shown()}"


def attribution(
    sums: Contributions, assets: pd.Index, dates: pd.Index, has_benchmark: bool
) -> Attribution:
    """Label a backtest's sums."""

    def table(pairs: Any, index: Any) -> pd.DataFrame:
        money = np.reshape(pairs, (-1, 2)) * [1.0, sums.benchmark_wealth] + 0.0
        return pd.DataFrame(money, index, COLUMNS).iloc[:, : 1 + has_benchmark]

    periods = np.array(sums.by_period)
    kinds = table(periods.sum(axis=0).T, SIDES + APART)
    by_asset = table(sums.by_asset.T[sums.was_held], assets[sums.was_held])
    holdings, by_group, by_factor = kinds.loc[SIDES].sum(), None, None
    if sums.by_group:
        index = pd.MultiIndex.from_tuples(list(sums.by_group), names=["grouping", "group"])
        by_group = table(list(sums.by_group.values()), index)
        for grouping, found in by_group.groupby("grouping", sort=False).sum().iterrows():
            if ((holdings - found).abs() > ROUNDING * by_asset.abs().sum()).any():
                by_group.loc[(grouping, UNGROUPED), :] = holdings - found
        by_group = by_group.sort_index()
    if sums.by_factor:
        by_factor = table(list(sums.by_factor.values()), list(sums.by_factor))
        by_factor.loc[SPECIFIC] = holdings - by_factor.sum()
    own = pd.DataFrame(periods[:, 0] + 0.0, dates, SIDES + APART).drop(columns="not_held")
    return Attribution(
        parts=pd.concat([holdings.to_frame("holdings").T, kinds.loc[APART]]),
        by_asset=by_asset,
        by_side=kinds.loc[SIDES[: 2 + has_benchmark]],
        by_group=by_group,
        by_factor=by_factor,
        by_period=pd.concat([table(periods.sum(axis=2), dates), own], axis=1),
    )
