"""The steps that solve: `optimize`, `frontier` and `backtest`, each with its outputs."""

from __future__ import annotations

import os
import re
import tempfile
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

import mvdask
from mvdask.allocators import allocator_for
from mvdask.context import setting
from mvdask.errors import InputError
from mvdask.estimation.stored_sketch import require_alike
from mvdask.jobs.carry import Carry
from mvdask.jobs.comparison import row_of
from mvdask.jobs.data_steps import SketchStep
from mvdask.jobs.sections import Key, Section, keys_of
from mvdask.jobs.step import (
    FinishedStep,
    JobContext,
    JobStep,
    StepPlan,
    digest,
    file_checksum,
    sketch_checksum,
)
from mvdask.jobs.variants import OUTPUTS, Variant
from mvdask.jobs.view_keys import view_in, view_keys, viewed, with_read
from mvdask.mandate.dated_model import models_in, read_supplied_model
from mvdask.notices import warn, warnings_so_far
from mvdask.options.estimates import RISK_MODELS, model_files
from mvdask.options.mandate import Constraints
from mvdask.options.names import RENAMED
from mvdask.options.settings import BacktestSettings, FrontierSettings, OptimizeSettings
from mvdask.panel import calendar
from mvdask.panel.durations import Duration, first_of_latest
from mvdask.panel.source import Source
from mvdask.report.destinations import suffix
from mvdask.report.outputs import Outputs
from mvdask.sketches.file import SketchFile
from mvdask.stream.sketch import Sketching
from mvdask.walkforward.calibration import Calibrate
from mvdask.walkforward.checkpoint import Checkpoint, checkpoint
from mvdask.walkforward.first_purchase import NO_BOOK_WITHIN_MAX_TRADE

VERBS = {"optimize": OptimizeSettings, "frontier": FrontierSettings, "backtest": BacktestSettings}
SUPPLIED = ("source", "device", "read", "kind", "storage_options")
ALIASES = {key: name.lower() for name, key in RENAMED.items() if name.startswith("Compression.")}
# A record keeps its times for these, as 0, where an earlier step has done the work.
_SHARED_STAGES = ("load", "moments", "sketch", "gram", "screen")
_PATH = str | os.PathLike


class Solved(NamedTuple):
    """A step's answer, of which nothing is published yet."""

    result: Any
    memo: dict[str, Any]
    checkpoint: Checkpoint | None = None


class SolveStep(JobStep):
    """Calls one of the three functions on the store, and publishes its outputs."""

    can_be_forced = True

    def __init__(
        self,
        name: str,
        section: Section,
        context: JobContext,
        verb: str,
        sketch_step: SketchStep | None,
        variant: Variant | None = None,
    ) -> None:
        super().__init__(name, section, context)
        self.verb, self._function = verb, getattr(mvdask, verb)
        self.variant, self._account = variant, variant.account if variant else None
        keys = keys_of(self._function, without=SUPPLIED)
        keys |= keys_of(Outputs) | {"name": Key(str)}
        if "sketch" in keys:
            keys["sketch"] = Key(bool | _PATH)
        if verb == "optimize":
            keys["carry_weights"] = Key(bool)
            keys["delist_after"] = Key(int | str)
            keys |= {"drift": Key(bool), "calibrate": Key(bool | float | str)}
        every = "resample" if verb == "backtest" else "every"
        given = section.arguments(keys | view_keys(every), ALIASES)
        self.arguments = with_read(given, section, every)
        call = self._call = {key: value for key, value in self.arguments.items() if key != "name"}
        if self._account:
            limits = call.get("constraints", Constraints())
            if limits.previous_weights is not None or "previous_shares" in call:
                raise section.error(
                    "accounts gives the holdings: leave out previous_weights and previous_shares"
                )
            with section.locating_errors():
                call["constraints"] = replace(limits, previous_weights=self._account.holdings)
        self.outputs = {key: call.pop(key) for key in OUTPUTS if key in call}
        self._decimals, self._carries = call.pop("decimals", None), call.pop("carry_weights", False)
        self._delist_after = call.pop("delist_after", None) if verb == "optimize" else None
        self._drifts = call.pop("drift", False)
        self._calibrate = call.pop("calibrate", False) if verb == "optimize" else False
        self.input_files = [
            p for key, p in section.paths.items() if key not in (*OUTPUTS, "sketch")
        ]
        if "spectrum" in keys and "report" in self.outputs:
            call.setdefault("spectrum", True)
        self._sketch_step: SketchStep | None = None
        if "sketch" in keys:
            self._sketch_step = chosen_sketch(self, call, call.pop("sketch", None), sketch_step)
        with section.locating_errors():
            self._check()
            how = (
                self._decimals,
                self._drifts,
                Calibrate.of(self._calibrate, self._settings.estimates.risk_scale),
            )
        carry = Carry(name, context, self._settings, self._delist_after, self._account, *how)
        self._carry = carry if self._carries else None
        if verb != "backtest":
            context.holdings.append(partial(carry.held_names, self._carries))

    def reads_output_of(self, other: SolveStep) -> bool:
        """Whether an input file may be one that the other step writes, under some date."""
        patterns = [re.escape(path).replace(r"\{date\}", ".+") for path in other.outputs.values()]
        return any(re.fullmatch(each, file) for each in patterns for file in self.input_files)

    def _check(self) -> None:
        call = self._call
        settings = self._settings = VERBS[self.verb](self.context.store.url, **call)
        calendar.check_bounds(settings.start, settings.end)
        if "sketch" in call and settings.estimates.half_life is not None:
            raise InputError("a stored sketch weighs all bars alike: set sketch = false")
        if self._sketch_step:
            require_alike(
                self._sketch_step.file.name, self._sketch_step.sketching, settings.compression
            )
        model = model_files(settings.estimates.risk_model)
        needs_bars = not model or self.verb == "backtest" or self._carries or "sketch" in call
        if (needs_bars or "read" in call) and not self.context.has_store:
            raise InputError("store is missing: add it, above the first table")
        for location in map(self.context.location, self.input_files):
            if location.url != self.context.model and not location.exists():
                is_model = model == [location.url]
                cure = f": give a saved model, or one of {', '.join(RISK_MODELS)}" * is_model
                raise InputError(f"{location.name} does not exist{cure}")
        if self._delist_after is not None:
            Duration.parse(self._delist_after, "delist_after")
            if not self._carries:
                raise InputError("delist_after applies to carried weights: set carry_weights")
        for key, is_set in {"drift": self._drifts, "calibrate": self._calibrate}.items():
            if is_set and not self._carries:
                raise InputError(f"{key} applies to carried weights: set carry_weights")
        constraints = settings.constraints
        if constraints.previous_weights is None and not self._carries and self.verb != "backtest":
            for key, is_given in {
                "trades": "trades" in self.outputs and "capital" not in call,
                "max_turnover": constraints.max_turnover is not None,
                "trading_cost": bool(constraints.trading_cost),
                "impact": bool(constraints.impact),
                "max_trade": constraints.max_trade is not None,
            }.items():
                if is_given:
                    raise InputError(f"{key} needs previous_weights or carry_weights: give one")
        for key in self.outputs:
            written = re.findall(r"(?<!\$)\{\w*\}", self.section.values[key])
            if unknown := set(written) - {"{date}"}:
                raise InputError(
                    f"{key} has {min(unknown)}, and only {{date}} is filled in: use it"
                )
        # Of a URL, only the name can be checked.
        drafts = self._drafts(tempfile.gettempdir())
        paths = {key: drafts[key] if "://" in path else path for key, path in self.outputs.items()}
        Outputs(**paths, decimals=self._decimals).check()

    def inputs(self) -> dict[str, Any]:
        context = self.context
        checksums = {context.store.name: context.store_checksum()} if context.has_store else {}
        if "sketch" in self._call:
            file = SketchFile(self._call["sketch"], context.storage_options)
            checksums[file.name] = sketch_checksum(file)
        if self._account:
            checksums["holdings"] = self._account.checksum
        paths = list(self.input_files)
        if len(model := model_files(self._settings.estimates.risk_model)) == 1:
            paths.remove(model[0])
            paths += models_in(context.location(model[0])) or model
        files = map(context.location, paths)
        return checksums | {location.name: file_checksum(location) for location in files}

    def outputs_intact(self, done: FinishedStep) -> bool:
        locations = [self.context.location(path) for path in self._dated(done.memo["end"]).values()]
        return done.outputs == {location.name: file_checksum(location) for location in locations}

    def run(self, before: FinishedStep | None) -> FinishedStep:
        return self.publish(self.solve(before))

    def solve(self, before: FinishedStep | None) -> Solved:
        """Find the answer. Several steps may do so at once, in shared passes."""
        context, call = self.context, dict(self._call)
        if not context.has_store:
            return self._solve_on_model()
        store = context.open_store()
        panel = store.source()
        panel = panel.rows(*calendar.window_rows(panel.times, None, call.get("end")))
        last = panel.times[-1]
        if view_in(call):  # The outputs take the store's last date: a week's bar has its Friday.
            panel = viewed(store.source(), call)
            panel = panel.rows(*calendar.window_rows(panel.times, None, call.get("end")))
        # Fix the end, so that bars appended during the run are not published under this date.
        if call.get("end") is None and "sketch" not in call:
            call["end"] = panel.times[-1]
        memo: dict[str, Any] = {"end": str(last)}
        if self._carry:
            self._carry.start(call, memo, before, (store, panel), last)
        is_from_cash = self._carry is not None and memo["held"] is None
        is_from_cash &= self._settings.constraints.previous_weights is None
        with setting(checkpoint, saved := self._checkpoint(last)):
            solve = self._bought_from_cash if is_from_cash else self._solved
            result = self._carry.solved(solve, call) if self._carry else solve(call)
        if self._carry:
            self._carry.finish(call, memo, result, (store, panel))
        return Solved(replace(result, warnings=warnings_so_far()), memo, saved)

    def publish(self, solved: Solved) -> FinishedStep:
        """Write the outputs, and return what the job's state keeps."""
        result, memo, saved = solved
        if self.variant:
            memo["row"] = row_of(result)
        outputs = self._publish(result, self._dated(memo["end"]))
        summary = figures(result.to_dict()) | {"end": memo["end"]}
        summary["seconds"] = dict.fromkeys(_SHARED_STAGES, 0.0) | summary["seconds"]
        if saved:
            saved.drop()
        return FinishedStep(outputs=outputs, result=summary, memo=memo)

    def _checkpoint(self, last: Any) -> Checkpoint | None:
        """Where a backtest up to the bar `last` keeps its progress."""
        if self.verb != "backtest" or self.context.records is None:
            return None
        folder, job = self.context.records
        options = self.section.expanded(dict(self.section.values))
        name = digest(self.name)[:16] if self.variant else quote(self.name, safe="")
        key = f".{job}.{name}.checkpoint"
        return Checkpoint(folder, key, digest([options, self.inputs(), last]))

    def _solved(self, call: dict[str, Any]) -> Any:
        return self._function(self.context.panel(), **call, **self.context.arguments)

    def _bought_from_cash(self, call: dict[str, Any]) -> Any:
        """Solve within `max_trade`, or if no first portfolio can keep to it, without."""
        if call["constraints"].max_trade is None:
            return self._solved(call)
        with suppress(InputError):
            return self._solved(call)
        result = self._solved(call | {"constraints": replace(call["constraints"], max_trade=None)})
        warn(NO_BOOK_WITHIN_MAX_TRADE)
        return result

    def _solve_on_model(self) -> Solved:
        """With no store, the outputs take the model's last date, or else today's."""
        settings = VERBS[self.verb](None, **self._call, **self.context.arguments)
        read_supplied_model(settings)
        call = self._call | {"estimates": settings.estimates}
        result = self._function(None, **call, **self.context.arguments)
        end = {"end": str(settings.estimates.supplied.end or pd.Timestamp.now().date())}
        return Solved(replace(result, warnings=warnings_so_far()), end)

    def _dated(self, last: str) -> dict[str, str]:
        return {key: path.replace("{date}", last[:10]) for key, path in self.outputs.items()}

    def _drafts(self, folder: str) -> dict[str, str]:
        names = {key: self.context.location(path).name for key, path in self.outputs.items()}
        return {key: os.path.join(folder, key + suffix(name)) for key, name in names.items()}

    def _publish(self, result: Any, paths: dict[str, str]) -> dict[str, str | None]:
        """Write every output to a temporary folder first, so that a failure publishes none."""
        with tempfile.TemporaryDirectory(prefix="mvdask-") as folder:
            drafts = self._drafts(folder)
            Outputs(**drafts, decimals=self._decimals).write(result)
            contents = {paths[key]: Path(draft).read_bytes() for key, draft in drafts.items()}
        checksums: dict[str, str | None] = {}
        for path, content in contents.items():
            self.context.publish(path, content)
            checksums[self.context.location(path).name] = digest(content)
        return checksums

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        method, has_sketch = self._settings.method, "sketch" in self._call
        action = f"solve by {method}" + (" from the sketch" if has_sketch else "")
        if written := [self.context.location(path).name for path in self.outputs.values()]:
            action += f", and write {', '.join(written)}"
        if panel is None:
            return StepPlan(action)
        view = viewed(panel, self._call)
        window = view.rows(*self._rows(view))
        stored = self._sketch_step.sketching if self._sketch_step else Sketching()
        planner = allocator_for(self._settings).method
        passes, needs = planner.plan(window, stored if has_sketch else None)
        return StepPlan(action, 0, needs, panel).reading(window, passes, self._settings.keep_rows)

    def _rows(self, panel: Source) -> tuple[int, int]:
        start, end = self._call.get("start"), self._call.get("end")
        first, stop = calendar.window_rows(panel.times, start, end)
        if self.verb != "backtest" and "window" in self._call:
            start = first = max(first_of_latest(panel.times[:stop], self._call["window"]), 0)
        sketched = self._sketch_step.rows(panel) if self._sketch_step else (first, stop)
        if stop != sketched[1] or (start is not None and first != sketched[0]):
            raise InputError(
                "its window is not the sketch's: make them alike, or set sketch = false"
            )
        return sketched


def chosen_sketch(
    step: JobStep, call: dict[str, Any], given: bool | str | None, sketch_step: SketchStep | None
) -> SketchStep | None:
    """Put the sketch that the key asks for in `call`. Returns the step that makes it, if any."""
    if isinstance(given, str):
        call["sketch"] = given
        if sketch_step is None or given != sketch_step.arguments["out"]:
            if not SketchFile(given, step.context.storage_options).is_sketch():
                raise step.section.error("sketch is not the path of a sketch: correct it")
            return None
    elif given and not sketch_step:
        raise step.section.error("the job has no [sketch] to use: add one, or give a path")
    if not sketch_step or given is False:
        return None
    if given is None and call.get("window") not in (None, sketch_step.arguments.get("window")):
        return None
    if view_in(call) != view_in(sketch_step.arguments):
        if given is None:
            return None
        raise step.section.error(
            "its view is not the sketch's: make them alike, or set sketch = false"
        )
    call["sketch"] = sketch_step.arguments["out"]
    for bound in ({"end"} if "window" in call else {"start", "end"}) & sketch_step.arguments.keys():
        call.setdefault(bound, sketch_step.arguments[bound])
    return sketch_step


def figures(record: dict[str, Any]) -> dict[str, Any]:
    """The entries of a result's JSON that do not grow with the assets or the bars."""
    small = ("seconds", "model", "statistics", "risk_split", "allocation", "attribution")
    if split := record.get("attribution"):
        record = record | {"attribution": {name: split[name] for name in ("parts", "by_side")}}
    if record.get("allocation"):
        record = record | {"allocation": figures(record["allocation"])}
    return {k: v for k, v in record.items() if k in small or not isinstance(v, dict | list)}
