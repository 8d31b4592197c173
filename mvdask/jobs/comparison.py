"""The step that compares a sweep's settings, or accounts, in one table."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mvdask.formatting import records
from mvdask.jobs.sections import Key, Section
from mvdask.jobs.step import FinishedStep, JobContext, JobStep, StepPlan, digest, file_checksum
from mvdask.jobs.variants import Variant, file_names
from mvdask.panel.source import Source
from mvdask.portfolio.batch import Batch
from mvdask.report.destinations import TABLES, destination, suffix


def row_of(result: Any) -> dict[str, Any]:
    """A result's row of `Batch.table`, as the job's state keeps it."""
    return records(Batch({"only": result}, [], 0).table)[0]


class ComparisonStep(JobStep):
    """Writes a row for each variant: from the job's state, or with its error if it has failed."""

    can_be_forced, needs_cluster = True, False

    def __init__(
        self, name: str, section: Section, context: JobContext, steps: Mapping[Variant, JobStep]
    ) -> None:
        super().__init__(name, section, context)
        self._steps, self.follows = steps, list(steps.values())
        self.input_files = list(section.paths.values())
        given = {key: value for key, value in section.values.items() if key == "comparison"}
        own = replace(section, values=given, paths={})
        self.arguments = own.arguments({"comparison": Key(str | os.PathLike)})
        if unknown := set(re.findall(r"(?<!\$)\{\w*\}", given.get("comparison", ""))) - {"{date}"}:
            raise section.error(f"comparison has {min(unknown)}, and is one file: leave it out")
        assert context.records
        folder, job = context.records
        usual = f"{folder.url}/{job}.{file_names([name])[name]}.csv"
        path = self.arguments.get("comparison", usual)
        self.outputs = {"comparison": path}
        self._form = suffix(context.location(path).name)
        # Of a URL, only the name can be checked.
        draft = os.path.join(tempfile.gettempdir(), f"comparison{self._form}")
        with section.locating_errors():
            destination(draft if "://" in path else path, TABLES, "comparison")

    def _memos(self) -> dict[Variant, dict[str, Any]]:
        finished, failed = self.context.finished, self.context.failed
        return {
            variant: {"row": {"certified": False, "error": failed[step.name]}}
            if step.name in failed
            else finished.get(step.name, FinishedStep()).memo
            for variant, step in self._steps.items()
        }

    def _path(self) -> str:
        """With the latest date of any variant, or if all have failed, the store's."""
        ends = [memo["end"] for memo in self._memos().values() if "end" in memo]
        if not ends:
            context = self.context
            ends = [
                str(context.open_store().times[-1] if context.has_store else pd.Timestamp.now())
            ]
        last = max((end[:10] for end in ends), key=lambda end: (len(end), end))
        return self.outputs["comparison"].replace("{date}", last)

    def inputs(self) -> dict[str, Any]:
        memos = self._memos().items()
        return {"rows": digest([[each.label, m.get("row"), m.get("end")] for each, m in memos])}

    def outputs_intact(self, done: FinishedStep) -> bool:
        location = self.context.location(self._path())
        return done.outputs == {location.name: file_checksum(location)}

    def run(self, before: FinishedStep | None) -> FinishedStep:
        from mvdask.report.weights import encoded

        memos = self._memos()
        figures = pd.DataFrame([memo["row"] for memo in memos.values()])
        last = [name for name in ("gap", "certified", "error") if name in figures]
        figures = figures[[*figures.columns.drop(last), *last]]
        keys = pd.DataFrame([variant.columns for variant in memos])
        # A key may have values of several types, and the name of a figure.
        keys = keys.astype({key: str for key in keys if keys[key].dtype == object})
        keys = keys.rename(columns={key: f"sweep_{key}" for key in keys if key in figures})
        table = pd.concat([keys, figures], axis=1)
        if self._form == ".csv":
            table = table.astype(object).where(table.notna(), "")
        content, path = encoded(table, self._form, None), self._path()
        self.context.publish(path, content)
        failed = sum("error" in memo["row"] for memo in memos.values())
        return FinishedStep(
            outputs={self.context.location(path).name: digest(content)},
            result={"solved": len(memos) - failed, "failed": failed},
        )

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        name = self.context.location(self.outputs["comparison"]).name
        action = f"compare these {len(self._steps):,}, which share their passes, in {name}"
        return StepPlan(action, 0, panel=panel)
