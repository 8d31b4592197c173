"""Stores a view of a panel, and keeps later appends to the same view."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.assembly.state import NEVER, inherited_options
from mvdask.ingestion.formats.arrays import nanoseconds
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.notes import ReadContext
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.times import UNDATED
from mvdask.ingestion.view import NIGHT, View
from mvdask.panel.arrays import ArrayReader
from mvdask.panel.source import Reader, Source
from mvdask.panel.store import Store
from mvdask.stream.reading import Reading
from mvdask.stream.shares import cut_rows

# A part reads about this much of the panel, before any compounding.
PART_BYTES = 32_000_000
# How the returns of a panel that is open already are read.
AS_THEY_ARE = ReadOptions(kind="returns", percent=False, log_returns=False)


@dataclass(frozen=True)
class PanelPart:
    """Some rows of an open panel, from the reader's row `start` on."""

    reader: Reader
    start: int
    times: np.ndarray
    assets: list[Any]
    zone: str
    label: str = "the panel"

    @property
    def text_bytes(self) -> int:
        return 8 * len(self.times) * len(self.assets)

    def read(self, context: ReadContext) -> Iterator[Bars]:
        row = 0
        for block in self.reader.blocks(self.start, self.start + len(self.times)):
            values = block[:, : len(self.assets)].astype(np.float64)
            bars = Bars(self.times[row : row + len(block)], self.assets, values, zone=self.zone)
            yield replace(bars, label=self.label, ordered=True, from_python=True)
            row += len(block)


def parts_of(panel: Source) -> list[Part]:
    times, zone = np.arange(panel.periods), UNDATED
    if hasattr(panel.times, "tz"):
        times, zone = nanoseconds(panel.times, "the panel")
    reading, assets = Reading.of(panel, uuid.uuid4().hex), list(panel.assets)
    count, parts = -(-(panel.base or panel).nbytes // PART_BYTES), list[Part]()
    for start, stop in cut_rows(0, panel.periods, count, panel.chunk_rows):
        reader: Reader = reading
        if isinstance(panel.reader, ArrayReader):  # A task is to carry only its own rows.
            reader = ArrayReader(panel.reader.values[start:stop], start)
        parts.append(PanelPart(reader, start, times[start:stop], assets, zone))
    return parts


def stored_view(store: Store | None) -> dict[str, Any]:
    """What a store that holds a view remembers of it. Empty for any other."""
    return (store.attributes.get("ingest") or {}).get("view") or {} if store else {}


def continued(options: ReadOptions, store: Store) -> ReadOptions:
    """The options of an append: those given, with the view that the store holds."""
    held = stored_view(store).get("options") or {}
    made = View.of(ReadOptions(**held))
    unset = {name: value for name, value in held.items() if getattr(options, name) is None}
    asked = View.of(options := replace(options, **unset))
    if (asked and asked.name) != (made and made.name):
        how = f"is the view {made.name}" if made else "is not a view of a panel"
        raise InputError(
            f"{store.location.name} {how}, and an append cannot change that: leave out "
            "`ReadOptions.every`, `session` and `overnight`, or ingest everything again with "
            "`overwrite=True`"
        )
    return options


def require_joined(panel: Source, store: Store) -> None:
    """Refuse appended prices whose first return would be lost. A view keeps no last prices."""
    first, stored = (panel.base or panel).first_price, store.source().keys()[-1]
    if first is None or first <= stored or (panel.lacks_nights and first - stored > NIGHT):
        return
    raise InputError(
        f"{store.location.name} holds a view, so it keeps no last prices, and the move up to the "
        "first new price would be lost: give the earlier prices too, or append to a store of all "
        "the bars, and from that one to this"
    )


def record_of(options: ReadOptions, panel: Source, before: dict[str, Any]) -> dict[str, Any]:
    """What a store of this panel is to remember, given what it remembered `before`."""
    overnight = {"overnight": False} if options.overnight is False else {}
    record = {"options": inherited_options(options) | overnight} | before
    if panel.lacks_nights:
        record["lacks_nights"] = True
    if days := panel.trading_days():
        record["trading_days"] = days
    if panel.listed is not None and hasattr(panel.times, "tz"):
        keys, known = panel.keys(), record.get("first_prices", {})
        origin = min(int(keys[0]) - 1, (panel.base or panel).first_price or NEVER)
        times = np.concatenate([[origin], keys[:-1], [NEVER]])[panel.listed].tolist()
        pairs = zip(map(str, panel.assets), times, strict=True)
        record["first_prices"] = known | {name: min(at, known.get(name, at)) for name, at in pairs}
    return record
