"""Black-Litterman: the returns that the market's weights imply, moved by the user's views."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.shared_products import shared_products
from mvdask.estimation.statistics import WindowStatistics
from mvdask.notices import warn
from mvdask.options.estimates import Estimates
from mvdask.tables.figures import has_numbers, in_unit, is_blank, numeric
from mvdask.tables.headings import meaning_of, unit_of
from mvdask.tables.labels import positions, refuse_repeats, some
from mvdask.tables.names import Names
from mvdask.tables.reader import Tables
from mvdask.tables.statement import Stated

TAU, MARKET_RISK_AVERSION, CONFIDENCE = 0.05, 2.5, 0.5
_HEADINGS = {
    "versus": r"versus|vs|against|relative to",
    "return": r"view|q",
    "confidence": r"confidence|conf",
    "variance": r"variance|omega",
}
_PAIR = re.compile(r"\s+(?:[-−–]|vs\.?|versus)\s+")


@dataclass(frozen=True)
class Views:
    """Each says that a portfolio, a row of `picks` over the panel's assets, has a year's return."""

    labels: pd.Index
    picks: np.ndarray
    returns: np.ndarray
    # A view has one of these two, and NaN for the other.
    confidence: np.ndarray
    variance: np.ndarray


class BlackLitterman:
    def __init__(self, estimates: Estimates, risk_free_rate: float, tables: Tables) -> None:
        self._views = read_views({} if estimates.views is None else estimates.views, tables)
        self._tau, self._rate = estimates.tau or TAU, risk_free_rate
        self._aversion = estimates.market_risk_aversion or MARKET_RISK_AVERSION
        # By a window's last bar. A backtest asks for each window's request many times.
        self._found: dict[Any, np.ndarray] = {}

    def mean(self, window: WindowStatistics, market: np.ndarray) -> np.ndarray:
        """The posterior mean per period. `market` has weights for the panel's assets."""
        if not market @ (is_traded := _is_traded(window)) > 0:
            raise InputError("no asset of the market can be used: check `market_weights`")
        if _key(window) not in self._found:
            self.prepare([window], market)
        if len(lost := self._views.labels[~self._is_usable(window)]):
            warn(
                f"the view on {some(lost)} is not used, as an asset in it is excluded or halted: "
                "lower `min_coverage`, raise `max_stale`, or leave it out",
                "unused views",
            )
        if (share := market[~is_traded].sum()) > 0.1:
            warn(
                f"{share:.2%} of the market is excluded or halted, so the rest implies the "
                "returns: lower `min_coverage`, raise `max_stale`, or change the window",
                "excluded market",
            )
        return self._found[_key(window)]

    def prepare(self, windows: Sequence[WindowStatistics], market: np.ndarray) -> None:
        """One product pass, for the market and every view in all these windows."""
        windows = [each for each in windows if market @ _is_traded(each) > 0]
        portfolios = []
        for window in windows:
            weights, picks = market * _is_traded(window), self._views.picks[self._is_usable(window)]
            rows = np.vstack([weights / weights.sum(), picks])
            portfolios.append(rows[:, window.universe.columns])
        products = shared_products([each.risk for each in windows], portfolios, "views")
        self._found = {
            _key(window): self._posterior(window, rows[1:], window.periods_per_year * product)
            for window, rows, product in zip(windows, portfolios, products, strict=True)
        }

    def _is_usable(self, window: WindowStatistics) -> np.ndarray:
        return np.count_nonzero(self._views.picks[:, ~_is_traded(window)], axis=1) == 0

    def _posterior(
        self, window: WindowStatistics, picks: np.ndarray, products: np.ndarray
    ) -> np.ndarray:
        """`products` has a year's covariance times the market, and then times each view."""
        views, is_usable = self._views, self._is_usable(window)
        prior, pulls = self._rate + self._aversion * products[0], self._tau * products[1:]
        inner, confidence = picks @ pulls.T, views.confidence[is_usable]
        noise = inner.diagonal() * (1 - confidence) / confidence
        inner = inner + np.diag(np.where(np.isnan(confidence), views.variance[is_usable], noise))
        unit = np.sqrt(np.where(inner.diagonal() > 0, inner.diagonal(), 1.0))
        inner, surprise = inner / unit / unit[:, None], views.returns[is_usable] - picks @ prior
        shares = np.linalg.lstsq(inner, surprise / unit, rcond=1e-12)[0]
        if (is_unmet := np.abs(inner @ shares * unit - surprise) > 1e-7).any():
            raise InputError(
                f"the certain `views` on {some(views.labels[is_usable][is_unmet])} contradict each "
                "other: correct them, or lower their confidence"
            )
        return (prior + shares / unit @ pulls) / window.periods_per_year


def _key(window: WindowStatistics) -> Any:
    return window.times[-1] if len(window.times) else None


def _is_traded(window: WindowStatistics) -> np.ndarray:
    """For each of the panel's assets."""
    return window.universe.widened(~window.universe.is_frozen[None])[0] != 0


def read_market(estimates: Estimates, tables: Tables) -> np.ndarray | None:
    """Weights or market values, scaled to 1 over the panel's assets."""
    if estimates.market_weights is None:
        return None
    given = tables.weights(estimates.market_weights, "market_weights", estimates.market_columns)
    positions(given.index[given != 0], tables.assets, "market_weights", complete=False)
    if not given.sum() > 0:
        raise InputError("`market_weights` must add up to more than 0: give weights or values")
    return given.reindex(tables.assets).fillna(0.0).to_numpy(float) / given.sum()


def read_views(table: Any, tables: Tables) -> Views:
    stated = tables.open(table, "views")
    frame, names = _frame(stated, tables), Names(tables.assets)
    roles = _roles(frame, names, stated) if len(frame) else {}
    figures = {role: np.full(len(frame), np.nan) for role in ("return", "confidence", "variance")}
    for role in figures.keys() & roles.keys():
        values = numeric(frame[[roles[role]]], "views", frame).iloc[:, 0]
        unit = (stated.divisor if role == "return" else None) or unit_of(roles[role])
        figures[role] = in_unit(values, frame[roles[role]], unit).to_numpy()
    figures["return"] = figures["return"] * stated.periods
    figures["variance"] = figures["variance"] * stated.periods**2
    others = frame.drop(columns=list(roles.values()))
    terms = [name for name in others if name in names or has_numbers(others[name])]
    terms = [name for name in terms if name in names or "value" not in stated.columns]
    weights = numeric(others[terms], "views", frame).fillna(0.0).to_numpy()
    picks, labels = np.zeros((len(frame), len(tables.assets))), list(frame.index)
    for term, column in zip(terms, weights.T, strict=True):
        picks[:, _place(term, names, tables)] += column
    for row in np.flatnonzero(~weights.any(axis=1)):
        legs = [labels[row]] if labels[row] in names else _PAIR.split(labels[row], 1)
        if "versus" in roles and not _is_empty(other := frame[roles["versus"]].iloc[row], names):
            other = int(other) if isinstance(other, float) and other.is_integer() else other
            legs = [labels[row], str(other)]
        for leg, sign in zip(legs, (1.0, -1.0), strict=False):
            picks[row, _place(leg, names, tables)] += sign
        labels[row] = " - ".join(legs)
    returns, confidence, variance = figures.values()
    for is_faulty, fault in (
        (~np.isfinite(returns), "has no return: give one"),
        (~picks.any(axis=1) | ~np.isfinite(picks).all(axis=1), "is of no portfolio: correct it"),
        (np.abs(returns) >= 2, "expects 200% a year or more: for 8%, give 0.08 or 8%"),
        ((confidence < 0) | (confidence > 1), "needs a confidence from 0 to 1, such as 0.6 or 60%"),
        ((variance < 0) | np.isinf(variance), "needs a finite variance of 0 or more"),
        (~np.isnan(confidence + variance), "has both a confidence and a variance: keep one"),
    ):
        if is_faulty.any():
            raise InputError(f"in `views`, {some(pd.Index(labels)[is_faulty])} {fault}")
    confidence = np.where(np.isnan(confidence) & np.isnan(variance), CONFIDENCE, confidence)
    counts = confidence != 0
    return Views(*(a[counts] for a in (pd.Index(labels), picks, returns, confidence, variance)))


def _frame(stated: Stated, tables: Tables) -> pd.DataFrame:
    """Indexed by each view's asset or name."""
    table = stated.data
    if isinstance(table, dict):
        rows = {k: v if isinstance(v, dict) else {"return": v} for k, v in table.items()}
        table = {" - ".join(map(str, k)) if isinstance(k, tuple) else k: v for k, v in rows.items()}
    elif isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex):
        table = table.rename_axis(table.index.name or "asset")
    frame = tables.frame(replace(stated, data=table), "views")
    refuse_repeats(frame.columns, "views")
    if _role(str(frame.index.name)) == "versus":
        # That column has the most names, but the labels are in another.
        frame = frame.reset_index()
        texts = [n for n in frame if not _role(n) and meaning_of(n) != "remark"]
        if not texts:
            raise InputError("`views` has no column of assets: add one, headed asset")
        key = next((name for name in texts if meaning_of(name) == "name"), texts[0])
        frame = frame.set_index(frame.pop(key).map(str))
    return frame


def _role(heading: str) -> str | None:
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"\(.*?\)", "", heading.lower())))
    found = (role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, words))
    return next(found, "return" if meaning_of(heading) == "return" else None)


def _roles(frame: pd.DataFrame, names: Names, stated: Stated) -> dict[str, str]:
    """The heading of each column that describes a view."""
    if frame.shape[1] == 1 and _role(frame.columns[0]) in (None, "return"):
        return {"return": frame.columns[0]}
    found = [(_role(name), name) for name in frame if name not in names.exact and _role(name)]
    found = [(r, name) for r, name in found if r != "return" or has_numbers(frame[name])]
    given = {"return": "value", "versus": "versus", "confidence": "confidence"}
    given = {role: name for role, key in given.items() if (name := stated.column(key))}
    found = [(r, name) for r, name in found if r not in given and name not in given.values()]
    found += given.items()
    roles = {str(role): name for role, name in found}
    if "return" not in roles or len(roles) < len(found):
        raise InputError(
            f"`views` has the columns {some(frame.columns, 8)}: head one return, and any others "
            "versus, confidence or variance"
        )
    return roles


def _is_empty(cell: Any, names: Names) -> bool:
    return is_blank(cell) and not (isinstance(cell, str) and cell in names.exact)


def _place(label: str, names: Names, tables: Tables) -> int:
    name = names.respelled(pd.Index([label])).get(label, label)
    if name not in names.exact:
        raise InputError(
            f"`views` names {label!r}, not among the assets ({some(tables.assets)}): give an "
            "asset, or 'A - B' for one against another"
        )
    return int(tables.assets.get_loc(name))
