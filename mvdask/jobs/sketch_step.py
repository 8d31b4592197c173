"""The `sketch` step: it keeps a stored sketch as the job file describes it."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from inspect import signature
from typing import Any

from mvdask.jobs.marks import sketch_mark
from mvdask.jobs.step import Done, Forecast, Site, Step
from mvdask.jobs.tables import Key, Table, keys_of
from mvdask.panel import calendar
from mvdask.panel.source import Source
from mvdask.panel.store import Store
from mvdask.portfolio.sketch import sketch
from mvdask.sketches.build import SketchBuild
from mvdask.sketches.file import SketchFile
from mvdask.sketches.head import Head
from mvdask.sketches.match import Mismatch, place
from mvdask.sketches.update import is_worth_updating, rows_to_read
from mvdask.stream.fold import fold_need

_SUPPLIED = ("source", "update", "wait", "device", "read", "storage_options")
logger = logging.getLogger("mvdask")


class SketchStep(Step):
    def __init__(self, name: str, table: Table, site: Site) -> None:
        super().__init__(name, table, site)
        out = Key(str | os.PathLike, is_required=True)
        self.arguments = table.arguments(keys_of(sketch, without=_SUPPLIED) | {"out": out})
        self.file = SketchFile(self.arguments["out"], site.storage_options)
        parameters = signature(sketch).parameters
        options = {key: each.default for key, each in parameters.items() if key not in _SUPPLIED}
        options |= self.arguments | {"out": self.file, "update": False}
        with table.blamed():
            self._build = SketchBuild(**options)
            calendar.check_bounds(self._build.start, self._build.end)
            replace(self._build, overwrite=True).stored_head()
        self.sketching = self._build.sketching(None)

    def inputs(self) -> dict[str, Any]:
        return {self.site.store.name: self.site.store_mark()}

    def is_intact(self, done: Done) -> bool:
        return done.outputs == {self.file.name: sketch_mark(self.file)}

    def run(self, before: Done | None) -> Done:
        site = self.site
        panel = Store.open(site.store.url, site.storage_options).source()

        def make(update: bool) -> Any:
            arguments: dict[str, Any] = {
                **self.arguments,
                "update": update,
                "overwrite": not update,
            }
            return sketch(site.store.url, **arguments, **site.arguments)

        try:
            made = make(update=self._stored(panel) is not None)
        except Mismatch:
            if not self._build.overwrite:
                raise
            logger.info("%s no longer matches the panel: building it afresh", self.file.name)
            made = make(update=False)
        return Done(outputs={self.file.name: sketch_mark(self.file)}, result=made.to_dict())

    def rows(self, panel: Source) -> tuple[int, int]:
        return self._build.rows(panel, None)[:2]

    def forecast(self, before: Done | None, panel: Source | None) -> Forecast:
        if panel is None:
            return Forecast(f"build {self.file.name}")
        first, stop = self.rows(panel)
        try:
            head = self._stored(panel) if self.site.store_mark() else None
        except Mismatch:
            if not self._build.overwrite:
                raise
            head = None
        verb = "update" if head and is_worth_updating(head, first, stop) else "build"
        need = fold_need("sketch", "", panel, self.sketching)
        size = rows_to_read(head, first, stop) * panel.row_bytes
        return Forecast(f"{verb} {self.file.name}, of {stop - first:,} bars", size, [need], panel)

    def _stored(self, panel: Source) -> Head | None:
        """The sketch to update: none if the table has changed what an update would keep."""
        if not self.file.location.exists():
            return None
        head, build = self.file.read_head()[0], self._build
        if head.sketching == self.sketching:
            head = place(head, panel, self.file.name)
            if build.window or build.start is not None or not (head.window or head.first_row):
                return head
        logger.info("%s was made with other options, so it is built afresh", self.file.name)
        return None
