"""Turns users' sources into parts, and handles the errors that involve several parts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly.rules import DataRules
from mvdask.ingestion.discovery.files import NO_TABLES, find_files
from mvdask.ingestion.discovery.unread import by_extension, unread_error
from mvdask.ingestion.formats.arrays import FramePart, slabs
from mvdask.ingestion.formats.datasets import is_array, panel_of, zarr_panel
from mvdask.ingestion.formats.parts import FilePart, Part, divide
from mvdask.ingestion.formats.text import CannotSplit
from mvdask.ingestion.notes import (
    VALUES_GUESS,
    Notes,
    ReadContext,
    quoted,
    values_guess,
    with_arguments,
)
from mvdask.ingestion.options import ReadOptions, argument
from mvdask.ingestion.parsing.bars import Bars, ConflictingValues, far_apart, show_time
from mvdask.ingestion.parsing.side_tables import OTHER, check_forms, other_fields
from mvdask.ingestion.parsing.times import AmbiguousDates

T = TypeVar("T")


def find_parts(
    sources: Any, context: ReadContext, storage_options: Mapping[str, Any] | None
) -> list[Part]:
    options, notes = context.options, context.notes
    if isinstance(sources, pd.DataFrame | pd.Series):
        return [FramePart(pd.DataFrame(sources))]
    if hasattr(sources, "dims") and hasattr(sources, "variable"):
        return list(slabs(sources))
    if is_array(sources) and getattr(sources, "ndim", 2) == 2:
        return list(slabs(panel_of(sources, context)))
    single = isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable)
    paths = [sources] if single else list(sources)
    is_one = len(paths) == 1 and isinstance(paths[0], str | os.PathLike)
    if is_one and (panel := zarr_panel(paths[0], context, storage_options)) is not None:
        return list(slabs(panel))
    files = find_files(paths, storage_options, notes, options.skip_files)
    for label in sorted(others := other_fields([file.label for file in files])):
        notes.pass_over(f"files of {OTHER}", label)
    files = [file for file in files if file.label not in others]
    return [part for file in files for part in divide(file, options, len(files) == 1)]


def no_data_error(parts: Sequence[Part], notes: Notes) -> InputError:
    for label in notes.passed_over.get(NO_TABLES, ()):
        if unread := by_extension(label):
            return unread_error(label, *unread)
    others = " and the other files" if len(parts) > 1 else ""
    why = "; ".join(f"{with_arguments(what)}: {count:,}" for what, count in notes.dropped.items())
    return InputError(
        f"there are no prices or returns in {parts[0].label if parts else 'the input'}{others}"
        + (f" (dropped: {why})" if why else "")
    )


class _StoredColumn(Exception):
    """The store was made from this column, so an append must not switch to a better one."""


def require_stored_column(samples: Sequence[Bars], notes: Notes, stored: Sequence[str]) -> None:
    """Have the files read again if the store's guesses name a column that was passed over."""
    if any(guess in stored for guess in notes.guesses if guess.startswith(VALUES_GUESS)):
        return
    for column in (column for bars in samples for column in bars.unadjusted):
        if values_guess(column) in stored:
            raise _StoredColumn(column)


def read_with_retries(
    attempt: Callable[[list[Part], ReadContext], T], parts: list[Part], context: ReadContext
) -> T:
    """Run `attempt`, and retry with the order of dates, a store's column or a rejoined file."""
    while True:
        trial = context.fresh()
        try:
            result = attempt(parts, trial)
        except AmbiguousDates as error:
            if context.date_order or not (order := _date_order(parts, context.options)):
                raise InputError(str(error)) from None
            context.date_order = order
        except _StoredColumn as error:
            context.options = replace(context.options, value_column=error.args[0])
            context.notes.warn(
                f"the store was made from column {quoted(error.args[0])}, so the append reads that "
                "too: to use the files' better prices, ingest everything again with "
                "`overwrite=True`"
            )
        except CannotSplit as error:
            parts = _rejoined(parts, error.args[0])
        else:
            if trial.notes.borrowed_order and trial.notes.date_orders - {context.date_order}:
                raise InputError(
                    f"{trial.notes.borrowed_order} could have the day or the month first, and "
                    "other dates are of both sorts: set `date_order` to dmy or mdy"
                )
            context.notes.absorb(trial.notes)
            check_forms(context.notes)
            context.notes.give_warnings()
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
            joined.append(replace(part, span=None, share=1.0))
    return joined


def _values_of(
    wanted: Callable[[str], bool], parts: Sequence[Part], rules: DataRules, context: ReadContext
) -> Iterator[tuple[Bars, str, pd.Series]]:
    """Some assets' values by time, found by reading the parts again. Only errors need it."""
    with suppress(InputError):
        for bars in (bars for part in parts for bars in part.read(context.fresh())):
            for column, name in enumerate(map(str, bars.assets)):
                if wanted(name):
                    own = bars if bars.codes is None else bars.take(bars.codes == column)
                    values = own.values[:, column] if own.codes is None else own.values
                    yield bars, name, pd.Series(values, rules.in_panel_zone(own).times).dropna()


def files_with(
    asset: Any, time: int, parts: Sequence[Part], rules: DataRules, context: ReadContext
) -> str:
    """Name the files that hold an asset at a time."""
    return _files(_values_of(str(asset).__eq__, parts, rules, context), time, rules)


def _files(found: Iterable[tuple[Bars, str, pd.Series]], time: int, rules: DataRules) -> str:
    labels = {
        bars.label: None
        for bars, _, values in found
        if time in values.index
        or (rules.options.every and time in rules.grid_times(values.index.to_numpy()))
    }
    return " and ".join(list(labels)[:3]) or "the input"


def conflict_error(
    conflict: ConflictingValues, parts: Sequence[Part], rules: DataRules, context: ReadContext
) -> InputError:
    """Advise `duplicates` only where it would not splice two series into one."""
    found = list(_values_of(str(conflict.asset).__eq__, parts, rules, context))
    apart = "`asset_column` or `asset_pattern`"
    cure = (
        f"set `duplicates` to first or last to say which wins, or {apart} if these are two assets"
    )
    if finer := _finer_name(conflict, found, parts, rules, context):
        cure = f"the rows are of different listings, so pass {argument('asset_column', finer)}"
        if abs(conflict.first - conflict.second) < 0.01 * abs(conflict.first):
            cure += ", or `duplicates` if they are trades of one asset"
    elif _files_disagree(found):
        wide = all(bars.ordered for bars, _, _ in found)
        cure = "the files disagree at most times, so they hold different series: leave one out, or "
        cure += "if each file is one asset, give its `value_column`" if wide else f"pass {apart}"
    elif far_apart(conflict.first, conflict.second):
        cure = (
            f"these are too far apart for one asset, and `duplicates` could splice two: tell them "
            f"apart with {apart}, or remove the wrong row"
        )
    return InputError(
        f"{_files(found, conflict.time, rules)}: {quoted(conflict.asset)} at "
        f"{show_time(conflict.time, rules.zone)} is both {conflict.first:.15g} and "
        f"{conflict.second:.15g}: {cure}"
    )


def _finer_name(
    conflict: ConflictingValues,
    found: list[tuple[Bars, str, pd.Series]],
    parts: Sequence[Part],
    rules: DataRules,
    context: ReadContext,
) -> str | None:
    """An `asset_column` of two columns under which the conflict is gone."""
    labels = {bars.label for bars, _, values in found if conflict.time in values.index}
    parts = [part for part in parts if any(label.startswith(part.label) for label in labels)]
    prefix = f"{conflict.asset}:"
    for columns in dict.fromkeys(name for bars, _, _ in found for name in bars.finer_names):
        trial = ReadContext(replace(context.options, asset_column=columns), context.date_order)
        seen: dict[str, set[float]] = {}
        for _, name, values in _values_of(lambda n: n.startswith(prefix), parts, rules, trial):
            seen.setdefault(name, set()).update(values[values.index == conflict.time])
        counts = [len(values) for values in seen.values() if values]
        if len(counts) > 1 and max(counts) == 1:
            return columns
    return None


def _files_disagree(found: list[tuple[Bars, str, pd.Series]]) -> bool:
    """Whether files differ at most of the times that they share. A correction touches few."""
    if len({bars.label for bars, _, _ in found}) < 2:
        return False
    firsts = pd.concat([values[~values.index.duplicated()] for _, _, values in found])
    shared = firsts[firsts.index.duplicated(keep=False)].groupby(level=0).nunique()
    return len(shared) >= 5 and (shared > 1).mean() > 0.5


def asset_order(assets: Sequence[Any], ordered: bool) -> list[Any]:
    """A wide table's own order; otherwise, by name."""
    return list(assets) if ordered else sorted(assets)
