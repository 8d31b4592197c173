"""`analyze`: the risk, losses and limits of weights that the user already has."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.allocators import allocator_for
from mvdask.errors import InputError
from mvdask.estimation.first_pass import moments_pass
from mvdask.estimation.given_window import ModelWindow
from mvdask.estimation.statistics import Planner
from mvdask.estimation.window import Window, open_window
from mvdask.formatting import counted
from mvdask.mandate.dated_model import read_supplied_model
from mvdask.mandate.timeline import Timeline
from mvdask.notices import warn, warnings_so_far
from mvdask.options.analysis import AnalyzeSettings
from mvdask.pipeline.analysis import Analyst, Position
from mvdask.pipeline.checks import Checks
from mvdask.portfolio.analysis import Analyses, Analysis
from mvdask.portfolio.verb import verb
from mvdask.tables.books import is_table, read_book, read_trades, several
from mvdask.tables.labels import some
from mvdask.tables.read_once import TablesReadOnce
from mvdask.tables.reader import Tables

# A trade that leaves less than this share of a holding has sold all of it.
ROUNDING = 1e-12


@verb(AnalyzeSettings)
def analyze(settings: AnalyzeSettings) -> Analysis | Analyses:
    """Measure the risk, losses, exposures and limits of weights that you already have.

    No holding is refused for a halt or a short history. What cannot be measured is named in the
    result's `unmeasured`. docs/analysis.md defines each figure.

    Parameters
    ----------
    weights : table of weights by asset, Portfolio, or several of them
        Shares of wealth, in any form that `previous_weights` takes. For many books, give a dict by
        name, a list, a folder or pattern of files, or a DataFrame with a book a row or column.
    source : PreparedPanel, path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns. It may be left out if `estimates` has a `FactorModel`.
    weight_columns : str or list of str, optional
        The column of weights or market values, or the column of assets and then that one.
    trades : table by asset, optional
        Changes of weight. The result is of the book after them, and has the one `before`. For many
        books, one table for them all, or a dict by their names.
    var_level : float
        The confidence of VaR and CVaR.
    var_horizon : int or str, optional
        Their horizon: a number of bars, or "1h", "10d" or "1mo". By default a day.
    stress_periods : dict or table, optional
        Past periods by name, as {"crash": ("2020-02-20", "2020-03-23"), "2022": "2022"}. They may
        lie anywhere in the panel.
    shocks : dict or table, optional
        Factors' returns by scenario, as {"sell-off": {"market": -0.1}}.
    min_weight, max_weight, target_return, objective, constraints : optional
        A mandate, as for `optimize`: its benchmark, groups, costs and limits. If it has any limit,
        all are checked, the defaults too. With `previous_weights`, the trades lead from those.
    estimates, start, end, window, min_coverage, max_stale, periods_per_year, compression
        As for `optimize`.
    kind, read, storage_options, keep_rows, device
        As for `optimize`.

    Returns
    -------
    Analysis, or Analyses for many books

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=2000)
    >>> found = mvdask.analyze({"A00000": 0.7, "A00001": 0.3}, "panel.zarr", max_weight=0.5)
    >>> found.broken.name.tolist(), round(found.by_asset.risk.sum().item(), 6)
    (['A00000'], 1.0)
    """
    started, constraints = time.perf_counter(), settings.constraints
    read_supplied_model(settings)
    is_absent = isinstance(settings.source, list | tuple | None) and not settings.source
    if is_absent and not settings.estimates.supplied:
        raise InputError("there is nothing to measure on: give a panel, or your own `risk_model`")
    previous = constraints.previous_weights, constraints.previous_columns
    # Each book brings its own holdings. With none, the limits would have to be within reach.
    settings.constraints = replace(constraints, previous_weights={}, previous_columns=None)
    how = _first_pass(settings), True, None, settings.window
    with open_window(settings.source, None, settings, *how) as opened:
        _require_bars(opened, settings)
        tables = TablesReadOnce(opened.assets, settings.storage_options)
        books = several(settings.weights, tables, settings.weight_columns is not None)
        positions, places = _positions(settings, books, previous, tables)
        aligned = Timeline(opened.assets, settings, opened.times).at(opened.last_bar)
        with Checks(
            settings, opened.assets, opened.times, opened.first_row, opened.panel
        ) as checks:
            analyst = Analyst(opened, aligned, settings, positions, tables)
            largest = np.max([np.abs(each.weights) for each in positions], axis=0)
            checks.of_holdings(analyst.window, aligned.settings, largest)
        figures = [analyst.figures(at) for at in range(len(positions))]
        _warn_of_gaps(figures, settings)
        seconds = opened.runner.seconds | {"total": time.perf_counter() - started}
        run: dict[str, Any] = {"passes": opened.runner.passes, "seconds": seconds}
    run["warnings"] = warnings_so_far()
    run["risk_model"] = "supplied" if settings.estimates.supplied else settings.estimates.risk_model
    if len(times := analyst.window.times):
        run |= {"start": times[0], "end": times[-1]}
    found: list[Analysis] = []
    for position, own in zip(positions, figures, strict=True):
        before = None if position.origin is None else found[position.origin]
        found.append(Analysis(**own, **run, before=before))
    if books is None:
        return found[-1]
    return Analyses({name: found[at] for name, at in zip(books, places, strict=True)})


def _first_pass(settings: AnalyzeSettings) -> Planner:
    """Factors come from the sums that `optimize` would use. The rest needs only the moments."""
    if settings.estimates.has_factors:
        return allocator_for(settings).method.first_pass
    return lambda source, *_: moments_pass(source)


def _require_bars(opened: Window, settings: AnalyzeSettings) -> None:
    if not isinstance(opened, ModelWindow):
        return
    if settings.stress_periods is not None:
        raise InputError("`stress_periods` needs a panel: give one, or leave it out")
    if settings.target_return is not None and settings.estimates.uses_sample_means:
        raise InputError("a risk model has no returns: give `expected_returns`, or a panel")


def _positions(
    settings: AnalyzeSettings,
    books: dict[Any, Any] | None,
    previous: tuple[Any, Any],
    tables: Tables,
) -> tuple[list[Position], list[int]]:
    """Every book before and after its trades, and the places of those after."""
    budget, names = settings.constraints.budget_range[1], tables.assets
    positions, places, trades = list[Position](), list[int](), _trades(settings, books, tables)
    if previous[0] is not None:
        held = read_book(previous[0], tables, "previous_weights", previous[1], budget)
        positions.append(Position.of(held, names))
    for name, table in ({None: settings.weights} if books is None else books).items():
        with _naming(name):
            book = read_book(table, tables, "weights", settings.weight_columns, budget)
        origin = None if previous[0] is None else 0
        if (changes := trades.get(name)) is not None:
            origin = len(positions)
            positions.append(Position.of(book, names))
            book = book.add(changes, fill_value=0.0)
            book = book.mask(book.abs() <= ROUNDING * changes.abs().reindex(book.index), 0.0)
        places.append(len(positions))
        positions.append(Position.of(book, names, origin))
    return positions, places


def _trades(
    settings: AnalyzeSettings, books: dict[Any, Any] | None, tables: Tables
) -> dict[Any, pd.Series]:
    """Each book's trades by its name, which for a single book is None."""
    given: Any = settings.trades
    if given is None:
        return {}
    if books is None or is_table(given):
        return dict.fromkeys(books or [None], read_trades(given, tables))
    if unknown := [name for name in given if name not in books]:
        raise InputError(
            f"`trades` names {some(pd.Index(unknown))}, not among the books: correct it"
        )
    found = {}
    for name, table in given.items():
        with _naming(name):
            found[name] = read_trades(table, tables)
    return found


@contextmanager
def _naming(book: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if book is None:
            raise
        raise InputError(f"in the book {book!r}, {error}") from None


def _warn_of_gaps(figures: list[dict[str, Any]], settings: AnalyzeSettings) -> None:
    """Warn once, of all the books, if their risk leaves out a holding or understates one."""
    for field in ("unmeasured", "doubtful"):
        if not (tables := [each[field] for each in figures if len(each[field])]):
            continue
        names = pd.concat(tables).sort_values("weight", key=abs, ascending=False).index.unique()
        most = max(table.weight.abs().sum() for table in tables)
        which = f"{counted(len(names), 'holding')} ({some(names, most=5)}), "
        which += f"{'up to ' * (len(figures) > 1)}{most:.2%} of wealth"
        if field == "unmeasured":
            warn(f"the risk leaves out {which}: the list of what is unmeasured says why")
        elif settings.estimates.risk_model == "sample":
            warn(
                f"halts or short histories understate the risk of {which}, as a missing return "
                'counts as zero: `risk_model="blend"` estimates each asset on the bars that it has'
            )
