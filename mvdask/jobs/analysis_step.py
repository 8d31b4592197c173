"""The step that analyses weights: a file's, or those that an earlier step writes."""

from __future__ import annotations

import glob
import json
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import mvdask
from mvdask.errors import InputError
from mvdask.jobs.sections import Key, Section, keys_of
from mvdask.jobs.solve_step import ALIASES, SUPPLIED, SolveStep, figures
from mvdask.jobs.step import FinishedStep, JobContext, JobStep, StepPlan, digest, file_checksum
from mvdask.jobs.view_keys import view_in, view_keys, viewed, with_read
from mvdask.mandate.dated_model import models_in, read_supplied_model
from mvdask.options.analysis import AnalyzeSettings
from mvdask.options.declaration import TableLike
from mvdask.options.estimates import model_files
from mvdask.options.table import Table, path_of
from mvdask.panel import calendar
from mvdask.panel.durations import first_of_latest
from mvdask.panel.source import Source
from mvdask.report.destinations import PAGES, suffix

_SUFFIXES = {"out": (".json",), "report": PAGES}


class AnalysisStep(JobStep):
    """Calls `analyze` on the store, after the steps that solve, and publishes JSON and a report."""

    can_be_forced = True

    def __init__(
        self, name: str, section: Section, context: JobContext, earlier: Sequence[JobStep]
    ) -> None:
        super().__init__(name, section, context)
        keys = keys_of(mvdask.analyze, without=SUPPLIED) | view_keys() | {"name": Key(str)}
        keys |= {"weights": Key(TableLike, is_required=True)}
        keys |= dict.fromkeys(_SUFFIXES, Key(str | os.PathLike))
        self.arguments = with_read(section.arguments(keys, ALIASES), section)
        call = self._call = {key: value for key, value in self.arguments.items() if key != "name"}
        self.outputs = {key: call.pop(key) for key in _SUFFIXES if key in call}
        for key in ("weights", "trades"):
            if isinstance(books := call.get(key), dict):  # It may give a file for each book.
                call[key] = {book: self._located(f"{key} {book}", v) for book, v in books.items()}
        self._files = [path for key, path in section.paths.items() if key not in _SUFFIXES]
        solving = [step for step in earlier if isinstance(step, SolveStep)]
        written = {path: step for step in solving for path in step.outputs.values()}
        self._authors = [
            s for path, s in written.items() if any(_may_be(path, f) for f in self._files)
        ]
        self.follows = self._authors
        # To read what the job itself writes is no clash.
        self.input_files = [f for f in self._files if not any(_may_be(p, f) for p in written)]
        with section.locating_errors():
            self._check()

    def _located(self, word: str, value: Any) -> Any:
        is_file = isinstance(value, str) and re.search(r"\.[A-Za-z]{2,}$", value)
        if is_file:
            value = self.section.paths[word] = self.section.path(value)
        return value

    def _check(self) -> None:
        context = self.context
        settings = self._settings = AnalyzeSettings(**self._call)
        calendar.check_bounds(settings.start, settings.end)
        has_model = bool(model_files(settings.estimates.risk_model))
        if not context.has_store and (not has_model or "read" in self._call):
            raise InputError("store is missing: add it, above the first table")
        for path in self.input_files:
            location, is_open = context.location(path), "{date}" in path or glob.has_magic(path)
            if not is_open and location.url != context.model and not location.exists():
                raise InputError(f"{location.name} does not exist")
        for key, path in self.outputs.items():
            if suffix(context.location(path).name) not in _SUFFIXES[key]:
                raise InputError(f"{key} must end in {_SUFFIXES[key][0]}: rename it")
            if unknown := set(re.findall(r"(?<!\$)\{\w*\}", self.section.values[key])) - {"{date}"}:
                raise InputError(
                    f"{key} has {min(unknown)}, and only {{date}} is filled in: use it"
                )
            if path in self._files:
                raise InputError(f"{key} is also an input: choose another path")

    def _last(self) -> Any:
        """The last bar, which dates the files. With no store, the model's last date, or today."""
        if self.context.has_store:
            times = self.context.open_store().source().times
            return times[calendar.window_rows(times, None, self._call.get("end"))[1] - 1]
        settings = AnalyzeSettings(**self._call, **self.context.arguments)
        read_supplied_model(settings)
        model = settings.estimates.supplied
        return (model.end if model else None) or pd.Timestamp.now().date()

    def inputs(self) -> dict[str, Any]:
        context, paths = self.context, list(self._files)
        checksums = {context.store.name: context.store_checksum()} if context.has_store else {}
        if any("{date}" in path for path in paths) and all(checksums.values()):
            paths = [_dated(path, self._last()) for path in paths]
        if (
            len(model := model_files(self._settings.estimates.risk_model)) == 1
            and model[0] in paths
        ):
            paths.remove(model[0])
            paths += models_in(context.location(model[0])) or model
        files = [context.location(file) for path in paths for file in glob.glob(path) or [path]]
        return checksums | {location.name: file_checksum(location) for location in files}

    def outputs_intact(self, done: FinishedStep) -> bool:
        paths = [_dated(path, done.memo["end"]) for path in self.outputs.values()]
        locations = map(self.context.location, paths)
        return done.outputs == {location.name: file_checksum(location) for location in locations}

    def run(self, before: FinishedStep | None) -> FinishedStep:
        context = self.context
        if failed := [step.name for step in self._authors if step.name in context.failed]:
            raise InputError(f"it reads what {failed[0]!r} writes, which failed: mend that step")
        last, call = self._last(), dict(self._call)
        for key in call.keys() & {"weights", "trades"}:
            call[key] = _dated(call[key], last)
        if context.has_store and not view_in(call):
            call["end"] = last  # Bars that are appended meanwhile belong to a later date.
        source = context.panel() if context.has_store else None
        result = mvdask.analyze(source=source, **call, **context.arguments)
        record = result.to_dict()
        contents = {"out": json.dumps(record, allow_nan=False).encode()}
        if "report" in self.outputs:
            with tempfile.TemporaryDirectory(prefix="mvdask-") as folder:
                mvdask.write_report(result, draft := Path(folder, "report.html"))
                contents["report"] = draft.read_bytes()
        checksums: dict[str, str | None] = {}
        for key, path in self.outputs.items():
            context.publish(path := _dated(path, last), contents[key])
            checksums[context.location(path).name] = digest(contents[key])
        summary = {name: each for name, each in figures(record).items() if each is not None}
        if isinstance(result, mvdask.Analysis):
            summary |= result.figures.filter(items=["unmeasured", "broken"]).to_dict()
        else:
            summary["table"] = record["table"]
        return FinishedStep(outputs=checksums, result=summary, memo={"end": str(last)})

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        action, settings = "analyse the weights", self._settings
        if written := [self.context.location(path).name for path in self.outputs.values()]:
            action += f", and write {', '.join(written)}"
        if panel is None:
            return StepPlan(action)
        view = viewed(panel, self._call)
        first, stop = calendar.window_rows(view.times, settings.start, settings.end)
        if settings.window is not None:
            first = max(first_of_latest(view.times[:stop], settings.window), 0)
        return StepPlan(action, 0, [], panel).reading(view.rows(first, stop), 2, settings.keep_rows)


def _may_be(written: str, read: str) -> bool:
    """Whether a path that is read may be this output, under some date."""
    return written == read or bool(
        re.fullmatch(re.escape(written).replace(r"\{date\}", ".+"), read)
    )


def _dated(given: Any, last: Any) -> Any:
    """A path, a table or a dict of them, with the date in place of {date}."""
    if isinstance(given, dict):
        return {name: _dated(each, last) for name, each in given.items()}
    if isinstance(given, Table) and (path := path_of(given)):
        return replace(given, path=_dated(path, last))
    return given.replace("{date}", str(last)[:10]) if isinstance(given, str) else given
