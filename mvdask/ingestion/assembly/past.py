"""Decides how much of a store an append leaves as it is."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly.append_check import Changes
from mvdask.ingestion.assembly.findings import listed
from mvdask.ingestion.assembly.mending import day_start, split_scalings
from mvdask.ingestion.assembly.state import NEVER, State, stored_times
from mvdask.ingestion.assembly.stored_bars import StoredBars
from mvdask.ingestion.assembly.stored_rows import StoredRows
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.parsing.bars import local_days, show_time
from mvdask.ingestion.updates import Update
from mvdask.panel.revisions import REVISED_FROM
from mvdask.panel.store import Store

# The attribute with the first time of the last append, if that was warned of.
DOUBTED_FROM = "doubted_from"
logger = logging.getLogger("mvdask")


def revisable_from(store: Store, update: Update) -> int:
    """The time from which given values may replace stored ones."""
    if update.revise:
        return -NEVER
    return store.attributes.get(DOUBTED_FROM, NEVER) if update.is_redelivery else NEVER


def _cure_of_damage(store: Store, times: np.ndarray, zone: str) -> str:
    """How to drop the last chunks, as the end of an error, if that would leave a panel."""
    layout = store.layout
    bars = layout.periods - (layout.row_chunks - 1) * layout.chunk_rows
    days = local_days(times, zone)
    if np.searchsorted(days, day := days[max(len(days) - bars, 0)]) < 2:
        return ""
    date = day.astype("M8[D]")
    return f', or pass `drop_from="{date}"` and append the bars from that date on again'


@dataclass(frozen=True)
class Past:
    store: Store
    bars: StoredBars
    # The times of the stored bars that stay in the panel, and of those that are not written again.
    kept: np.ndarray
    earlier: np.ndarray
    # The time of the first change to what is stored.
    since: int

    @classmethod
    def of(
        cls, store: Store, old: State, new: State, assets: pd.Index, zone: str, update: Update
    ) -> Past:
        """The store, as the renames and splits in `new`, and a drop, would leave it."""
        times = kept = stored_times(store, old)
        columns = assets.get_indexer([new.renames.get(name, name) for name in store.assets])
        applied = tuple(s._replace(asset=new.renames.get(s.asset, s.asset)) for s in old.splits)
        scalings = split_scalings(new, assets, zone, applied)
        changes = [start for _, start, _, _ in scalings]
        if update.drop_from:
            kept = times[times < day_start(update.drop_from, zone)]
            if len(kept) < 2:
                raise InputError(
                    f"`drop_from` would leave nothing of {store.location.name}: give a later "
                    "date, or ingest everything again with `overwrite=True`"
                )
        if len(moved := np.flatnonzero(columns != np.arange(len(columns)))):
            # Two columns join, so those after them move. A store of returns has no first times.
            prices = old.kind == "prices"
            changes.append(old.first_times[moved[0] :].min() if prices else times[0])
        if changes or len(kept) < len(times) or new.renames != old.renames:
            changes.append(kept[-1])
        rows = StoredRows(store.location, store.layout, _cure_of_damage(store, times, zone))
        bars = StoredBars(rows, times, old, zone, assets, columns, scalings)
        return cls(store, bars, kept, times, int(min(changes, default=NEVER)))

    @property
    def is_revised(self) -> bool:
        return self.since < NEVER

    def with_changes(self, changes: Changes, reach: int) -> Past:
        """Go back to the day of the first change, or of the bar `reach` bars before it."""
        bars, since = self.bars, min(self.since, changes.since)
        if since == NEVER:
            return self
        if reach:
            bar = max(int(np.searchsorted(bars.times, since)) - reach, 0)
            since = min(since, int(bars.times[bar]))
        if changes.readjusted:
            names = listed(quoted(bars.assets[each[0]]) for each in changes.readjusted)
            logger.info("the prices of %s were adjusted anew: earlier returns stay", names)
        logger.info("revising %s from %s", self.store.location.name, show_time(since, bars.zone))
        bars = replace(bars, scalings=bars.scalings + changes.readjusted)
        return replace(self, bars=bars, earlier=bars.times[: bars.first_bar(since)], since=since)

    def attributes(self, start: int, state: State, is_doubted: bool) -> dict[str, Any]:
        """The store's attributes, less what they say of the bars from `start` on."""
        attributes = {k: v for k, v in self.store.attributes.items() if k != DOUBTED_FROM}
        if is_doubted:
            attributes[DOUBTED_FROM] = max(start, int(self.kept[-1])) if self.is_revised else start
        if not self.is_revised:
            return attributes
        start = int(min([start, *self.bars.times[len(self.earlier) :][:1]]))
        attributes[REVISED_FROM] = min(start, attributes.get(REVISED_FROM, start))
        if summary := attributes.get("summary"):
            moves = [
                move | {"asset": state.renames.get(move["asset"], move["asset"])}
                for move in summary["largest_moves"]
                if move["time"] < show_time(start, self.bars.zone)
            ]
            attributes["summary"] = summary | {"largest_moves": moves}
        return attributes
