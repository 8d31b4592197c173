"""Says how prices or returns would be read, and stores nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mvdask.ingestion import inputs
from mvdask.ingestion.assembly import sources
from mvdask.ingestion.assembly.rules import DataRules, HoldsReturns
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.notes import Notes, ReadContext, with_arguments
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.view import View, without_view
from mvdask.notices import collecting
from mvdask.panel.calendar import label_text, periods_per_year
from mvdask.panel.location import Location
from mvdask.panel.source import Source
from mvdask.panel.store import Store, is_store

ROWS_SHOWN, ASSETS_SHOWN, FORMS_SHOWN = 5, 8, 5
# Of larger input, only the start of a few files is read.
WHOLE_BYTES, SAMPLED_PARTS = 64 * 2**20, 8
Columns = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class _Start:
    """The first block of a part."""

    part: Part

    @property
    def label(self) -> str:
        return self.part.label

    @property
    def text_bytes(self) -> int:
        return self.part.text_bytes

    def read(self, context: ReadContext) -> Iterator[Bars]:
        return islice(self.part.read(context), 1)


def inspect_prices(
    source: Any,
    options: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Read files as `ingest` would, and say what was made of them. It raises where that would.

    The result is ready for JSON, and has the keys of `inspect_table`:

    - kind: "prices" or "returns".
    - columns: each one's name, role and unit, and its file if the files have several forms.
    - dates: None if undated, or else the form, entries, first and last.
    - passed_over: the columns, files and values that are not used, as text.
    - rows: the first few returns of the first few assets. `count` is how many rows there are.
    - warnings, notices: what a run would say.
    """
    options = options or ReadOptions()
    view = View.of(options)
    paths = source if isinstance(source, list | tuple) else [source]
    is_path = len(paths) == 1 and isinstance(paths[0], str | os.PathLike)
    if is_path and _is_store(location := Location(paths[0], storage_options)):
        panel = Store.open(location.url, storage_options).source()
        panel = view.applied_to(panel) if view else panel
        columns = [{"name": name, "role": "asset", "unit": "fraction"} for name in panel.assets]
        return _record("returns", columns, panel, [], [], ["it is a store, and is read as it is"])
    forms: dict[str, Columns] = {}

    def watch(label: str, columns: Sequence[tuple[str, str]]) -> None:
        forms[label] = tuple(columns)

    context = ReadContext(options, watch=watch)
    parts, notices = sources.find_parts(source, context, storage_options), []
    if sum(part.text_bytes for part in parts) > WHOLE_BYTES:
        parts = [_Start(part) for part in parts[:: -(-len(parts) // SAMPLED_PARTS)]]
        notices.append(f"the input is large, so this is of {len(parts)} samples of it")
    read = partial(sources.read_with_retries, partial(inputs.in_memory, bounded=False), parts)
    with collecting() as warnings:
        if options.overnight is not False:
            with suppress(HoldsReturns):
                (panel, rules), view = read(context), None
        if view:
            context.options = without_view(options)
            panel, rules = read(context)
            panel = view.applied_to(panel)
    firsts = {columns: label for label, columns in sorted(forms.items(), reverse=True)}
    shown = sorted(firsts.items(), key=lambda form: form[1])[:FORMS_SHOWN]
    columns = [
        {"name": name, "role": role, "unit": _unit(role, rules)}
        | ({"file": label} if len(shown) > 1 else {})
        for form, label in shown
        for name, role in form
    ]
    notices += map(with_arguments, context.notes.guesses)
    passed = _passed_over(columns, context.notes)
    return _record(rules.kind, columns, panel, passed, list(warnings), notices)


def _is_store(location: Location) -> bool:
    return (os.path.isdir(location.url) or location.url.endswith(".zarr")) and is_store(location)


def _unit(role: str, rules: DataRules) -> str | None:
    if role not in ("asset", "values"):
        return None
    if rules.kind == "prices":
        return "price"
    return "log " * bool(rules.options.log_returns) + ("percent" if rules.percent else "fraction")


def _passed_over(columns: list[dict[str, Any]], notes: Notes) -> list[str]:
    names = dict.fromkeys(each["name"] for each in columns if each["role"] == "passed over")
    lines = [f"the column {name!r}" for name in list(names)[:20]]
    lines += [f"{len(names) - 20:,} more columns"] * (len(names) > 20)
    for what, count in notes.dropped.items():
        files = notes.passed_over.get(what, [])
        named = f" ({', '.join(sorted(files))}{', ...' * (count > len(files))})" if files else ""
        lines.append(f"{with_arguments(what)}: {count:,}{named}")
    return lines


def _record(
    kind: str,
    columns: list[dict[str, Any]],
    panel: Source,
    passed_over: list[str],
    warnings: list[str],
    notices: list[str],
) -> dict[str, Any]:
    times, dates = panel.times, None
    if isinstance(times, pd.DatetimeIndex) and len(times):
        form = f"{periods_per_year(times):,.0f} bars a year" + f", in {times.tz}" * bool(times.tz)
        ends = {"first": label_text(times[0]), "last": label_text(times[-1])}
        dates = {"form": form, "entries": len(times), **ends}
    top = panel.rows(0, ROWS_SHOWN)
    names = [str(asset) for asset in panel.assets[:ASSETS_SHOWN]]
    blocks = (block[:, : len(names)].tolist() for block in panel.reader.blocks(0, top.periods))
    rows = [
        {name: None if np.isnan(value) else value for name, value in zip(names, row, strict=True)}
        for block in blocks
        for row in block
    ]
    return {
        "kind": kind,
        "columns": columns,
        "dates": dates,
        "passed_over": passed_over,
        "rows": [{"time": label_text(t), **row} for t, row in zip(top.times, rows, strict=True)],
        "count": len(times),
        "assets": len(panel.assets),
        "warnings": warnings,
        "notices": notices,
    }
