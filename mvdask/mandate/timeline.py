"""A mandate through time: at each bar, the plain mandate of the entries that are known by then."""

from __future__ import annotations

import copy
import os
from contextlib import suppress
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.dated_model import DatedModel
from mvdask.notices import collecting, inform
from mvdask.options.declaration import from_percent
from mvdask.options.settings import Settings
from mvdask.options.table import Table
from mvdask.tables.dated import Bar, Dated, is_stamp
from mvdask.tables.dated_tables import dated
from mvdask.tables.membership import dated_universe
from mvdask.tables.names import Names
from mvdask.tables.read_once import TablesReadOnce

COSTS = ("trading_cost", "impact", "borrow_cost")
_BY_ASSET = ["min_weight", "max_weight", "benchmark", "expected_returns", "universe", "bounds"]
_BY_ASSET += ["groups", *COSTS, "max_trade", "max_active_weight", "min_position", "risk_budgets"]
_BY_ASSET += ["views", "market_weights"]
_BY_NAME = ("group_limits", "active_group_limits", "factor_limits", "active_factor_limits")
_OWNERS = ("objective", "constraints", "estimates")
# More than a backtest's batch of windows. Supplied models are large, and are taken one at a time.
MANDATES_KEPT = 64


class Timeline:
    """Gives the mandate that holds at any bar, reading each table once.

    `times` are all the panel's, which show when each date closes.
    """

    def __init__(self, assets: pd.Index, settings: Settings, times: pd.Index | None) -> None:
        self._assets, self._settings, self._times = assets, settings, times
        self._tables = TablesReadOnce(assets, settings.storage_options)
        is_undated = times is not None and not isinstance(times, pd.DatetimeIndex)
        year = settings.periods_per_year
        self._tables.is_annual = not is_undated if year is None else year != 1
        self._has_begun = False
        self._mandate = lru_cache(2 if settings.estimates.supplied else MANDATES_KEPT)(self._build)
        found = {name: self._read(name) for name in (*_BY_ASSET, *_BY_NAME)}
        if isinstance(model := settings.estimates.supplied, DatedModel):
            found["risk_model"] = model.models
        self.dated = {name: table for name, table in found.items() if table}
        if self.dated and is_undated:
            raise InputError(
                f"{next(iter(self.dated))} is dated, and the panel has no dates: give the panel "
                "dates, or the table of one date"
            )

    def at(self, time: Any) -> AlignedMandate:
        """The mandate for the window that ends at this bar, or with no bar the latest one."""
        if not self.dated:
            return self._mandate(())
        bar = None if time is None else Bar.of(self._times, time)
        places = tuple(table.place(bar) for table in self.dated.values())
        for table, place in zip(self.dated.values(), places, strict=True):
            table.check(place)
            if bar:
                table.warn_if_stale(place, bar)
                table.warn_if_late(place, bar, self._times)
        return self._mandate(places)

    def _read(self, name: str) -> Dated | None:
        table = getattr(_owner(self._settings, name), name, None)
        if table is None or (isinstance(table, str) and from_percent(table) is not None):
            return None
        if name == "universe":
            return dated_universe(table, self._tables)
        if name in ("min_weight", "max_weight") and isinstance(table, str | os.PathLike):
            return None
        if name == "benchmark" and (columns := self._settings.objective.benchmark_columns):
            chosen = columns if isinstance(columns, str) else ",".join(columns)
            if is_stamp(chosen.split(",")[-1]):  # One of a column for each date.
                return None
        if name not in _BY_NAME:
            return dated(table, name, self._tables)
        # The names are not known yet. What is wrong with a plain table is said when they are.
        with suppress(InputError), collecting(is_muted=True):
            return dated(table, name, self._tables, Names(()))
        return None

    def _build(self, places: tuple[int, ...]) -> AlignedMandate:
        pairs, tables = list(zip(self.dated.items(), places, strict=True)), self._tables
        tables.dates = {name: table.label(place) for (name, table), place in pairs if table.ages}
        entries = {name: table.entry(place) for (name, table), place in pairs}
        if self._has_begun:  # Only the first rebalance starts from them.
            entries |= {"previous_weights": None, "previous_columns": None}
        for name in ("min_weight", "max_weight"):
            given = entries.get(name, getattr(self._settings, name))
            if name in entries or isinstance(given, Table):
                with tables.about(name):
                    entries[name] = tables.values(given, name)
        mandate = AlignedMandate(self._assets, _with(self._settings, entries), tables)
        if listed := ", ".join(f"{name} of {date}" for name, date in tables.dates.items()):
            inform(f"dated: {listed}", "dated")
        self._has_begun = True
        return mandate


def _owner(settings: Settings, name: str) -> Any:
    groups = (getattr(settings, owner) for owner in _OWNERS)
    return next((group for group in groups if hasattr(group, name)), settings)


def _with(settings: Settings, entries: dict[str, Any]) -> Settings:
    """The settings with these tables in place of the dated ones."""
    settings, entries = copy.copy(settings), dict(entries)
    for owner in _OWNERS:
        group = getattr(settings, owner)
        if own := {f.name: entries.pop(f.name) for f in fields(group) if f.name in entries}:
            setattr(settings, owner, replace(group, **own))
    vars(settings).update(entries)
    return settings
