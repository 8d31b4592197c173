"""A mandate through time: at each bar, the plain mandate of the entries that are known by then."""

from __future__ import annotations

import copy
import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.dated import Bar, Dated, is_stamp
from mvdask.mandate.dated_model import DatedModel
from mvdask.mandate.dated_tables import dated
from mvdask.mandate.membership import dated_universe
from mvdask.mandate.names import Names
from mvdask.mandate.read_once import TablesReadOnce
from mvdask.options.declaration import from_percent
from mvdask.options.settings import Settings

COSTS = ("trading_cost", "impact", "borrow_cost")
_BY_ASSET = ["min_weight", "max_weight", "benchmark", "expected_returns", "universe", "bounds"]
_BY_ASSET += ["groups", *COSTS, "max_trade", "max_active_weight", "min_position", "risk_budgets"]
_BY_ASSET += ["views", "market_weights"]
_BY_NAME = ("group_limits", "active_group_limits", "factor_limits", "active_factor_limits")
_OWNERS = ("objective", "constraints", "estimates")
# More than a backtest's batch of windows. Supplied models are large, and are taken one at a time.
MANDATES_KEPT = 64
logger = logging.getLogger("mvdask")


class Timeline:
    """Reads each table once. `times` are all the panel's, which show when each date closes."""

    def __init__(self, assets: pd.Index, settings: Settings, times: pd.Index | None) -> None:
        self._assets, self._settings, self._times = assets, settings, times
        self._tables = TablesReadOnce(assets, settings.storage_options)
        self._first: AlignedMandate | None = None
        self._heard: set[str] = set()
        self._mandate = lru_cache(2 if settings.estimates.supplied else MANDATES_KEPT)(self._build)
        self._places: dict[Any, tuple[int, ...]] = {}
        found = {name: self._read(name) for name in (*_BY_ASSET, *_BY_NAME)}
        if isinstance(model := settings.estimates.supplied, DatedModel):
            found["risk_model"] = model.models
        self.dated = {name: table for name, table in found.items() if table}
        if self.dated and times is not None and not isinstance(times, pd.DatetimeIndex):
            raise InputError(
                f"{next(iter(self.dated))} is dated, and the panel has no dates: give the panel "
                "dates, or the table of one date"
            )

    def at(self, time: Any) -> AlignedMandate:
        """For the window that ends at this bar. With no panel, the latest entries are taken."""
        if not self.dated:
            return self._mandate(())
        if time not in self._places:
            bar = None if time is None else Bar.of(self._times, time)
            with self._saying_once():
                self._places[time] = tuple(table.place(bar) for table in self.dated.values())
            for table, place in zip(self.dated.values(), self._places[time], strict=True):
                if bar:
                    table.warn_if_stale(place, bar)
        return self._mandate(self._places[time])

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
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            return dated(table, name, self._tables, Names(()))
        return None

    def _build(self, places: tuple[int, ...]) -> AlignedMandate:
        pairs = list(zip(self.dated.items(), places, strict=True))
        labels = {name: table.label(place) for (name, table), place in pairs if table.ages}
        with self._saying_once():
            entries = {name: table.entry(place) for (name, table), place in pairs}
            if self._first:  # Only the first rebalance starts from them.
                entries |= {"previous_weights": None, "previous_columns": None}
            try:
                for name in {"min_weight", "max_weight"} & entries.keys():
                    entries[name] = self._tables.values(entries[name], name)
                settings = _with(self._settings, entries)
                mandate = AlignedMandate(self._assets, settings, self._tables, labels, self._first)
            except InputError as error:
                faulty = [at for name, at in labels.items() if name in str(error)[:40]]
                if not faulty:
                    raise
                raise InputError(f"in the entry of {faulty[0]}, {error}") from None
        if not self._first and labels:
            logger.info("dated: %s", ", ".join(f"{name} of {at}" for name, at in labels.items()))
        self._first = self._first or mandate
        return mandate

    @contextmanager
    def _saying_once(self) -> Iterator[None]:
        """Keep every date's entry from repeating the notices and warnings of the first."""

        def is_new(message: str) -> bool:
            topic = re.sub(r"'.*'( and [\d,]+ more)?|[-\d.,]+", "", message)
            was_heard = topic in earlier
            self._heard.add(topic)
            return not was_heard

        def is_new_record(record: logging.LogRecord) -> bool:
            return is_new(record.getMessage())

        if not self.dated:
            yield
            return
        earlier = set(self._heard)
        logger.addFilter(is_new_record)
        try:
            with warnings.catch_warnings(
                record=True, action="always", category=MvdaskWarning
            ) as got:
                yield
        finally:
            logger.removeFilter(is_new_record)
            for each in got:
                if is_new(str(each.message)):
                    warnings.warn(each.message, stacklevel=3)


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
