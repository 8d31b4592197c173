"""Turns users' sources into parts, and handles the errors that involve several parts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.discovery.files import find_files
from mvdask.ingestion.formats.arrays import FramePart, slabs
from mvdask.ingestion.formats.parts import FilePart, Part, divide
from mvdask.ingestion.formats.text import CannotSplit
from mvdask.ingestion.notes import Notes, ReadContext, quoted, with_arguments
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import ConflictingValues, show_time
from mvdask.ingestion.parsing.times import AmbiguousDates
from mvdask.ingestion.pipeline.rules import DataRules

T = TypeVar("T")


def find_parts(
    sources: Any, options: ReadOptions, storage_options: Mapping[str, Any] | None, notes: Notes
) -> list[Part]:
    if isinstance(sources, pd.DataFrame | pd.Series):
        return [FramePart(pd.DataFrame(sources))]
    if hasattr(sources, "dims") and hasattr(sources, "variable"):
        return list(slabs(sources))
    single = isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable)
    files = find_files([sources] if single else sources, storage_options, notes)
    return [part for file in files for part in divide(file, options)]


def no_data_error(parts: Sequence[Part], notes: Notes) -> InputError:
    others = " and the other files" if len(parts) > 1 else ""
    why = "; ".join(f"{with_arguments(what)}: {count:,}" for what, count in notes.dropped.items())
    return InputError(
        f"there are no prices or returns in {parts[0].label if parts else 'the input'}{others}"
        + (f" (dropped: {why})" if why else "")
    )


def read_with_retries(
    attempt: Callable[[list[Part], ReadContext], T], parts: list[Part], context: ReadContext
) -> T:
    """Run `attempt`, and retry after finding the order of dates or rejoining a split file."""
    while True:
        trial = context.fresh()
        try:
            result = attempt(parts, trial)
        except AmbiguousDates as error:
            if context.date_order or not (order := _date_order(parts, context.options)):
                raise InputError(str(error)) from None
            context.date_order = order
        except CannotSplit as error:
            parts = _rejoined(parts, error.args[0])
        else:
            if trial.notes.borrowed_order and trial.notes.date_orders - {context.date_order}:
                raise InputError(
                    f"{trial.notes.borrowed_order} could have the day or the month first, and "
                    "other dates are of both sorts: set `date_order` to dmy or mdy"
                )
            context.notes.absorb(trial.notes)
            return result


def _date_order(parts: list[Part], options: ReadOptions) -> str | None:
    # Unsettled dates are valid either way round, so either order gets past them.
    context = ReadContext(options, date_order="mdy")
    for part in parts:
        for _ in part.read(context):
            if context.notes.date_orders:
                return next(iter(context.notes.date_orders))
    return None


def _rejoined(parts: list[Part], label: str) -> list[Part]:
    joined: list[Part] = []
    for part in parts:
        if not (isinstance(part, FilePart) and part.label == label and part.span):
            joined.append(part)
        elif not part.span.start:
            joined.append(FilePart(part.file))
    return joined


def files_with(
    asset: Any, time: int, parts: Sequence[Part], rules: DataRules, context: ReadContext
) -> str:
    """Name the files that hold an asset at a time, by reading them again. Only errors need it."""
    labels: dict[str, None] = {}
    with suppress(InputError):
        for bars in (bars for part in parts for bars in part.read(context.fresh())):
            names = list(map(str, bars.assets))
            if str(asset) not in names:
                continue
            times, column = rules.in_panel_zone(bars).times, names.index(str(asset))
            there = times == time
            if rules.options.every:
                there |= rules.grid_times(times) == time
            if bars.codes is None:
                values = bars.values[there, column]
            else:
                values = bars.values[there & (bars.codes == column)]
            if not np.isnan(values).all():
                labels[bars.label] = None
    return " and ".join(list(labels)[:3]) or "the input"


def conflict_error(
    conflict: ConflictingValues, parts: Sequence[Part], rules: DataRules, context: ReadContext
) -> InputError:
    return InputError(
        f"{files_with(conflict.asset, conflict.time, parts, rules, context)}: "
        f"{quoted(conflict.asset)} at {show_time(conflict.time, rules.zone)} is both "
        f"{conflict.first:.15g} and {conflict.second:.15g}: set `duplicates` to first or last to "
        "say which wins, or `asset_column` or `asset_pattern` if these are two assets"
    )


def asset_order(assets: Sequence[Any], ordered: bool) -> list[Any]:
    """A wide table's own order; otherwise, by name."""
    return list(assets) if ordered else sorted(assets)
