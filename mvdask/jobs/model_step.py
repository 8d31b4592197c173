"""The step that builds the store's factor model, and saves it."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

from mvdask.errors import InputError
from mvdask.jobs.data_steps import SketchStep
from mvdask.jobs.sections import Key, Section, keys_of
from mvdask.jobs.solve_step import ALIASES, SUPPLIED, chosen_sketch
from mvdask.jobs.step import (
    FinishedStep,
    JobContext,
    JobStep,
    StepPlan,
    file_checksum,
    sketch_checksum,
)
from mvdask.jobs.view_keys import view_keys, viewed, with_read
from mvdask.mandate.model_file import require_replaceable
from mvdask.methods import method_for
from mvdask.options.risk_model import RiskModelSettings
from mvdask.panel import calendar
from mvdask.panel.durations import first_of_latest
from mvdask.panel.source import Source
from mvdask.portfolio.risk_model import risk_model
from mvdask.sketches.file import SketchFile
from mvdask.stream.sketch import Sketching


class RiskModelStep(JobStep):
    """Builds the model afresh whenever the store or its options change."""

    def __init__(
        self, name: str, section: Section, context: JobContext, sketch_step: SketchStep | None
    ) -> None:
        super().__init__(name, section, context)
        keys = keys_of(risk_model, without=SUPPLIED)
        keys |= {"out": Key(str | os.PathLike, is_required=True)}
        keys |= {"sketch": Key(bool | str | os.PathLike)}
        self.arguments = with_read(section.arguments(keys | view_keys(), ALIASES), section)
        self.out, call = context.location(self.arguments["out"]), dict(self.arguments)
        # The job's sketch would bring its own window, and weighs all bars alike.
        has_own_bars = call.keys() & {"window", "start", "end", "half_life"}
        given = call.pop("sketch", False if has_own_bars else None)
        self._sketch_step = chosen_sketch(self, call, given, sketch_step)
        self._call = call
        with section.locating_errors():
            self._settings = RiskModelSettings(context.store.url, **call).for_window()
            calendar.check_bounds(self._settings.start, self._settings.end)
            if "{date}" in self.out.url:
                raise InputError("out is the one file that later steps read: leave out {date}")
            require_replaceable(self.out)
        context.model = self.out.url

    def inputs(self) -> dict[str, Any]:
        checksums = {self.context.store.name: self.context.store_checksum()}
        if "sketch" in self._call:
            file = SketchFile(self._call["sketch"], self.context.storage_options)
            checksums[file.name] = sketch_checksum(file)
        return checksums

    def outputs_intact(self, done: FinishedStep) -> bool:
        return done.outputs == {self.out.name: file_checksum(self.out)}

    def run(self, before: FinishedStep | None) -> FinishedStep:
        context = self.context
        if context.lease is None:
            model = risk_model(context.panel(), **self._call, **context.arguments)
        else:
            require_replaceable(self.out)
            with tempfile.TemporaryDirectory(prefix="mvdask-") as folder:
                draft = Path(folder, "model")
                call: dict[str, Any] = self._call | {"out": draft}
                model = risk_model(context.panel(), **call, **context.arguments)
                context.publish(self.out.url, draft.read_bytes())
        outputs = {self.out.name: file_checksum(self.out)}
        return FinishedStep(outputs=outputs, result=model.to_dict())

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        action, settings = f"build {self.out.name}", self._settings
        if panel is None:
            return StepPlan(action)
        view = viewed(panel, self._call)
        first, stop = calendar.window_rows(view.times, settings.start, settings.end)
        stored = Sketching() if "sketch" in self._call else None
        if self._sketch_step:
            (first, stop), stored = self._sketch_step.rows(view), self._sketch_step.sketching
        elif "window" in self._call:
            first = max(first_of_latest(view.times[:stop], self._call["window"]), 0)
        window = view.rows(first, stop)
        passes, needs = method_for(settings).plan(window, stored)
        return StepPlan(action, 0, needs, panel).reading(window, passes, settings.keep_rows)
