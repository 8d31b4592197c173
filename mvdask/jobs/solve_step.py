"""The steps that solve: `optimize`, `frontier` and `backtest`, each with its outputs."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import mvdask
from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.stored_sketch import require_alike
from mvdask.formatting import by_name
from mvdask.jobs.marks import digest, file_mark, sketch_mark
from mvdask.jobs.sketch_step import SketchStep
from mvdask.jobs.step import Done, Forecast, Site, Step
from mvdask.jobs.tables import Key, Table, keys_of
from mvdask.methods import method_for
from mvdask.options.compression import Compression
from mvdask.options.mandate import Constraints, Estimates
from mvdask.options.names import RENAMED
from mvdask.options.settings import BacktestSettings, FrontierSettings, OptimizeSettings
from mvdask.panel import calendar
from mvdask.panel.folders import writing
from mvdask.panel.location import file_in
from mvdask.panel.source import Source
from mvdask.panel.store import Store
from mvdask.report.destinations import suffix
from mvdask.report.outputs import Outputs
from mvdask.sketches.file import SketchFile
from mvdask.stream.sketch import Sketching

VERBS = {"optimize": OptimizeSettings, "frontier": FrontierSettings, "backtest": BacktestSettings}
# In the order in which they appear: whoever waits for the weights then finds the rest.
OUTPUTS = ("report", "trades", "out")
_SUPPLIED = ("source", "device", "read", "kind", "storage_options")
_ALIASES = {key: name.lower() for name, key in RENAMED.items() if name.startswith("Compression.")}
_PATH = str | os.PathLike


class Solve(Step):
    can_be_forced = True

    def __init__(
        self, name: str, table: Table, site: Site, verb: str, sketching: SketchStep | None
    ) -> None:
        super().__init__(name, table, site)
        self._verb, self._function = verb, getattr(mvdask, verb)
        keys = keys_of(self._function, without=_SUPPLIED)
        keys |= keys_of(Outputs) | {"name": Key(str)}
        if "sketch" in keys:
            keys["sketch"] = Key(bool | _PATH)
        if verb == "optimize":
            keys["carry_weights"] = Key(bool)
        self.arguments = table.arguments(keys, _ALIASES)
        call = self._call = {key: value for key, value in self.arguments.items() if key != "name"}
        self.outputs = {key: call.pop(key) for key in OUTPUTS if key in call}
        self._decimals, self._carries = call.pop("decimals", None), call.pop("carry_weights", False)
        self.input_files = [p for key, p in table.paths.items() if key not in (*OUTPUTS, "sketch")]
        if "spectrum" in keys and "report" in self.outputs:
            call.setdefault("spectrum", True)
        self._sketching: SketchStep | None = None
        if "sketch" in keys:
            self._choose_sketch(call.pop("sketch", None), sketching)
        with table.blamed():
            self._check()

    def _choose_sketch(self, given: bool | str | None, sketching: SketchStep | None) -> None:
        if isinstance(given, str):
            self._call["sketch"] = given
            if sketching is None or given != sketching.arguments["out"]:
                if not SketchFile(given, self.site.storage_options).is_sketch():
                    raise self.table.error("sketch is not the path of a sketch: correct it")
                return
        elif given and not sketching:
            raise self.table.error("the job has no [sketch] to use: add one, or give a path")
        if sketching and given is not False:
            self._sketching, self._call["sketch"] = sketching, sketching.arguments["out"]
            for bound in {"start", "end"} & sketching.arguments.keys():
                self._call.setdefault(bound, sketching.arguments[bound])

    def _check(self) -> None:
        call = self._call
        self._settings = VERBS[self._verb](self.site.store.url, **call)
        calendar.check_bounds(call.get("start"), call.get("end"))
        if "sketch" in call and call.get("estimates", Estimates()).half_life is not None:
            raise InputError("a stored sketch weighs all bars alike: set sketch = false")
        if self._sketching:
            compression = call.get("compression", Compression())
            require_alike(self._sketching.file.name, self._sketching.sketching, compression)
        for path in self.input_files:
            if not (location := self.site.location(path)).exists():
                raise InputError(f"{location.name} does not exist")
        constraints = call.get("constraints", Constraints())
        if constraints.previous_weights is None and not self._carries and self._verb != "backtest":
            for key, is_given in {
                "trades": "trades" in self.outputs,
                "max_turnover": constraints.max_turnover is not None,
                "trading_cost": bool(constraints.trading_cost),
            }.items():
                if is_given:
                    raise InputError(f"{key} needs previous_weights or carry_weights: give one")
        for key in self.outputs:
            written = re.findall(r"(?<!\$)\{\w*\}", self.table.values[key])
            if unknown := set(written) - {"{date}"}:
                raise InputError(
                    f"{key} has {min(unknown)}, and only {{date}} is filled in: use it"
                )
        # Of a URL, only the name can be checked.
        drafts = self._drafts(tempfile.gettempdir())
        paths = {key: drafts[key] if "://" in path else path for key, path in self.outputs.items()}
        Outputs(**paths, decimals=self._decimals).check()

    def inputs(self) -> dict[str, Any]:
        site = self.site
        marks = {site.store.name: site.store_mark()}
        if "sketch" in self._call:
            file = SketchFile(self._call["sketch"], site.storage_options)
            marks[file.name] = sketch_mark(file)
        files = map(site.location, self.input_files)
        return marks | {location.name: file_mark(location) for location in files}

    def is_intact(self, done: Done) -> bool:
        locations = [self.site.location(path) for path in self._dated(done.memo["end"]).values()]
        return done.outputs == {location.name: file_mark(location) for location in locations}

    def run(self, before: Done | None) -> Done:
        site, call = self.site, dict(self._call)
        times = Store.open(site.store.url, site.storage_options).times
        last = times[calendar.window_rows(times, None, call.get("end"))[1] - 1]
        # Named, so that bars appended from now on cannot end up under this date.
        if call.get("end") is None and "sketch" not in call:
            call["end"] = last
        memo: dict[str, Any] = {"end": str(last)}
        if self._carries:
            memo["book"] = self._book_mark()
            memo["held"] = self._held(before, last, memo["book"])
            call["constraints"] = _carried(call.get("constraints", Constraints()), memo["held"])
        result = self._function(site.store.url, **call, **site.arguments)
        if self._carries:
            memo["weights"] = self._as_published(result.weights)
        outputs = self._publish(result, self._dated(memo["end"]))
        summary = figures(result.to_dict()) | {"end": str(last)}
        return Done(outputs=outputs, result=summary, memo=memo)

    def _book_mark(self) -> str | None:
        book = self._call.get("constraints", Constraints()).previous_weights
        if isinstance(book, str):
            return file_mark(self.site.location(book))
        return None if book is None else digest(book)

    def _as_published(self, weights: pd.Series) -> dict[str, float]:
        """What was traded to is the rounded weights, so the next trades must start from those."""
        from mvdask.report.weights import rounded

        if self._decimals is not None:
            weights = rounded(weights[weights != 0], self._decimals)
        return by_name(weights[weights != 0])

    def _held(self, before: Done | None, last: Any, book: str | None) -> dict[str, float] | None:
        """The last weights for an earlier bar: a second run on the same bars trades no further."""
        if before is None or "weights" not in before.memo:
            return None
        moment = pd.Timestamp if isinstance(last, pd.Timestamp) else int
        if last < moment(before.memo["end"]):
            raise InputError(
                f"the carried weights are of {before.memo['end']}, after this window's end: leave "
                "out carry_weights, or give the job another name"
            )
        if book and book != before.memo.get("book"):
            warnings.warn(
                "previous_weights is new or changed, so this run starts from it, and not from the "
                "carried weights",
                MvdaskWarning,
                stacklevel=2,
            )
            return None
        return before.memo["held" if str(last) == before.memo["end"] else "weights"]

    def _dated(self, last: str) -> dict[str, str]:
        return {key: path.replace("{date}", last[:10]) for key, path in self.outputs.items()}

    def _drafts(self, folder: str) -> dict[str, str]:
        names = {key: self.site.location(path).name for key, path in self.outputs.items()}
        return {key: os.path.join(folder, key + suffix(name)) for key, name in names.items()}

    def _publish(self, result: Any, paths: dict[str, str]) -> dict[str, str | None]:
        """None appears until all have been made."""
        with tempfile.TemporaryDirectory(prefix="mvdask-") as folder:
            drafts = self._drafts(folder)
            Outputs(**drafts, decimals=self._decimals).write(result)
            contents = {paths[key]: Path(draft).read_bytes() for key, draft in drafts.items()}
        marks: dict[str, str | None] = {}
        for path, content in contents.items():
            location = self.site.location(path)
            parent, key = file_in(location)
            with writing(location):
                parent.write(key, content)
            marks[location.name] = digest(content)
        return marks

    def forecast(self, before: Done | None, panel: Source | None) -> Forecast:
        call = self._call
        method, has_sketch = call.get("method", "exact"), "sketch" in call
        action = f"solve by {method}" + (" from the sketch" if has_sketch else "")
        if written := [self.site.location(path).name for path in self.outputs.values()]:
            action += f", and write {', '.join(written)}"
        if panel is None:
            return Forecast(action)
        window = panel.rows(*self._rows(panel))
        stored = self._sketching.sketching if self._sketching else Sketching()
        _, passes, needs = method_for(self._settings).plan(
            window, [], stored if has_sketch else None
        )
        action += f"; {passes} pass(es) or more over {window.periods:,} bars"
        return Forecast(action, passes * window.nbytes, needs, panel)

    def _rows(self, panel: Source) -> tuple[int, int]:
        start, end = self._call.get("start"), self._call.get("end")
        first, stop = calendar.window_rows(panel.times, start, end)
        sketched = self._sketching.rows(panel) if self._sketching else (first, stop)
        if stop != sketched[1] or (start is not None and first != sketched[0]):
            raise InputError(
                "its window is not the sketch's: make them alike, or set sketch = false"
            )
        return sketched


def _carried(constraints: Constraints, held: dict[str, float] | None) -> Constraints:
    """The first run starts from `previous_weights`, or else from cash, with no limit on buying."""
    if held is not None:
        return replace(constraints, previous_weights=held)
    if constraints.previous_weights is not None:
        return constraints
    warnings.warn(
        "there are no weights to carry yet, so this run buys from cash: to start from a "
        "portfolio, give previous_weights",
        MvdaskWarning,
        stacklevel=2,
    )
    return replace(constraints, previous_weights={}, max_turnover=None)


def figures(record: dict[str, Any]) -> dict[str, Any]:
    """Of a result's JSON, what does not grow with the assets or the bars."""
    small = ("seconds", "model", "statistics")
    return {k: v for k, v in record.items() if k in small or not isinstance(v, dict | list)}
