"""The steps that prepare data: `synth` and `ingest` write the store, and `sketch` its sketch."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from inspect import signature
from typing import Any

import pandas as pd

from mvdask.cached import cached_property
from mvdask.ingestion.assembly.staging import BAND_BYTES
from mvdask.ingestion.discovery.files import File, find_files
from mvdask.ingestion.formats.parts import PART_BYTES
from mvdask.ingestion.ingest import ingest, ingest_into
from mvdask.ingestion.inputs import store_among
from mvdask.ingestion.notes import Notes
from mvdask.ingestion.parsing.side_tables import other_fields, path_kind
from mvdask.ingestion.updates import Update
from mvdask.jobs.sections import Key, Section, keys_of
from mvdask.jobs.step import (
    FinishedStep,
    JobContext,
    JobStep,
    StepPlan,
    digest,
    sketch_checksum,
    source_version,
    store_checksum,
)
from mvdask.jobs.view_keys import view_keys, viewed, with_read
from mvdask.panel import calendar
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import Layout
from mvdask.panel.location import shown
from mvdask.panel.market import asset_names, bar_times
from mvdask.panel.source import BLOCK_BYTES, Source, rows_per_block
from mvdask.panel.store import Store
from mvdask.portfolio.sketch import sketch
from mvdask.portfolio.synth import MOST_PERIODS, synth
from mvdask.runtime.memory import Need, size_text
from mvdask.sketches.build import SketchBuild
from mvdask.sketches.file import SketchFile
from mvdask.sketches.head import Head
from mvdask.sketches.match import Mismatch, place
from mvdask.sketches.revised import is_outdated
from mvdask.sketches.update import is_worth_updating, rows_to_read
from mvdask.stream.fold import fold_need

_SUPPLIED = ("source", "update", "wait", "device", "read", "storage_options")
_UPDATE_KEYS = ("strict", "revise", "rename", "split", "drop_from")
logger = logging.getLogger("mvdask")


class SynthStep(JobStep):
    """Simulates the store if there is none, and keeps whatever is appended to it later."""

    def __init__(self, name: str, section: Section, context: JobContext) -> None:
        super().__init__(name, section, context)
        self.arguments = section.arguments(keys_of(synth, without=("out", "storage_options")))
        if self.arguments["assets"] < 1 or not 2 <= self.arguments["periods"] <= MOST_PERIODS:
            raise section.error(f"assets must be 1 or more, and periods from 2 to {MOST_PERIODS:,}")

    def inputs(self) -> dict[str, Any]:
        return {"store": self.context.store.name}

    def outputs_intact(self, done: FinishedStep) -> bool:
        return self.context.store_checksum() is not None

    def run(self, before: FinishedStep | None) -> FinishedStep:
        context = self.context
        if not self._keeps_the_store(before):
            synth(context.store.url, storage_options=context.storage_options, **self.arguments)
            context.store_changed()
        return FinishedStep(outputs={context.store.name: context.store_checksum()})

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        if self._keeps_the_store(before):
            return StepPlan("keep the store that is there", 0, panel=panel)
        assets, periods = self.arguments["assets"], self.arguments["periods"]
        layout = Layout(periods, assets, rows_per_block(assets), assets)
        reader = ChunkReader(self.context.store, layout)
        panel = Source(reader, bar_times(periods), asset_names(assets), layout.chunk_rows, 4)
        action = f"simulate {assets:,} assets × {periods:,} periods ({size_text(panel.nbytes)})"
        return StepPlan(action, 0, [Need("synth", "", per_thread=8 * BLOCK_BYTES)], panel)

    def _keeps_the_store(self, before: FinishedStep | None) -> bool:
        is_there = self.context.store_checksum() is not None
        return is_there and before is None and not self.arguments.get("overwrite")


class IngestStep(JobStep):
    """Makes the store, and from then on appends the files that are new or changed."""

    def __init__(self, name: str, section: Section, context: JobContext) -> None:
        super().__init__(name, section, context)
        keys = keys_of(ingest, without=("out", "append", "storage_options"))
        keys |= {"sources": Key(str | list, is_required=True), "split": Key(str | list)}
        self.arguments = section.arguments(keys)
        sources = self.arguments["sources"]
        sources = [sources] if isinstance(sources, str) else sources
        if not all(isinstance(source, str) for source in sources):
            raise section.error("sources must be paths, globs or URLs")
        self.arguments["sources"] = [section.path(source) for source in sources]
        with section.locating_errors():
            Update.of(**self._update_arguments)
            skip = getattr(self.arguments.get("options"), "skip_files", None)
            sources = self.arguments["sources"]
            # Another store counts as one file, which is read again whenever it changes.
            self._origin = store_among(sources, context.storage_options)
            if origin := self._origin:
                size = Store.open(origin.url, context.storage_options).source().nbytes
                self._files = [File(origin.url, origin.name, size)]
            else:
                self._files = find_files(sources, context.storage_options, Notes(), skip)

    @property
    def _update_arguments(self) -> dict[str, Any]:
        given = {key: self.arguments[key] for key in _UPDATE_KEYS if key in self.arguments}
        return {"strict": self.context.strict} | given | self.context.overrides

    @cached_property
    def _versions(self) -> dict[str, str | None]:
        if self._origin:
            return {self._origin.name: store_checksum(self._origin)}
        return {file.label: source_version(file) for file in self._files}

    def inputs(self) -> dict[str, Any]:
        return {
            "sources": [shown(source) for source in self.arguments["sources"]],
            "files": len(self._files),
            "bytes": sum(file.size for file in self._files),
            "listing": digest(self._versions),
        }

    def outputs_intact(self, done: FinishedStep) -> bool:
        return self._wrote_this_store(done) and None not in self._versions.values()

    def run(self, before: FinishedStep | None) -> FinishedStep:
        context, files = self.context, self._unread(before)
        summary = before.result if before else {}
        update = replace(Update.of(**self._update_arguments), held=self._held)
        memo = {
            "files": self._versions,
            "options": digest(self.arguments),
            "drop_from": update.drop_from,
            # How often this step has made the store anew, which the sketch then follows.
            "builds": (before.memo.get("builds", 0) if before else 0) + (not self._appends),
        }
        # Left in the file, the key must not drop the bars that come later.
        if not self._appends or (before and before.memo.get("drop_from") == update.drop_from):
            update = replace(update, drop_from=None)
        if before and "revise" not in self._update_arguments:
            read = before.memo["files"]
            again = any(read.get(label, now) != now for label, now in self._versions.items())
            update = replace(update, is_redelivery=again)
        if files:
            summary = self._ingest(files, update)
            context.store_changed()
        outputs = {context.store.name: context.store_checksum()}
        return FinishedStep(outputs=outputs, result=summary | {"files_read": len(files)}, memo=memo)

    def _ingest(self, files: list[File], update: Update) -> dict[str, Any]:
        given = self.arguments
        sources = list(map(_url, files)) if len(files) < len(self._files) else given["sources"]
        overwrite, options = given.get("overwrite", False), given.get("options")
        return ingest_into(self.context.store, sources, update, self._appends, overwrite, options)

    def _held(self, assets: pd.Index) -> set[str]:
        return {name for holdings in self.context.holdings for name in holdings(assets)}

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        files = self._unread(before)
        verb = "append" if self._appends else "make the store from"
        # A part as text and as a table, or a band as prices and as returns.
        need = Need("ingest", "", per_thread=max(2 * PART_BYTES, 4 * BAND_BYTES))
        size = sum(file.size for file in files)
        panel = panel if self._appends else None
        return StepPlan(f"{verb} {len(files):,} file(s)", size, [need], panel)

    @property
    def _appends(self) -> bool:
        return self.context.store_checksum() is not None and not self.arguments.get("overwrite")

    def _wrote_this_store(self, done: FinishedStep) -> bool:
        return done.outputs == {self.context.store.name: self.context.store_checksum()}

    def _unread(self, before: FinishedStep | None) -> list[File]:
        """The new or changed files. When in doubt, all: appending a file twice changes nothing."""
        if not (before and self._appends and self._wrote_this_store(before)):
            return self._files
        if before.memo["options"] != digest(self.arguments):
            return self._files
        read = before.memo["files"]
        versions = self._versions
        new = [
            f
            for f in self._files
            if not versions[f.label] or versions[f.label] != read.get(f.label)
        ]
        labels = [file.label for file in new]
        # A side file is known as one only beside the prices.
        if (len(new) == 1 and path_kind(labels[0])) or other_fields(list(versions)) & set(labels):
            return self._files
        # A single file's URL would lack a password or a chain that its source has.
        is_plain = all(url == shown(url) and "::" not in url for url in self.arguments["sources"])
        return new if is_plain or not new else self._files


def _url(file: File) -> str:
    return file.path if file.filesystem is None else file.filesystem.unstrip_protocol(file.path)


class SketchStep(JobStep):
    """Keeps a stored sketch up to date, and rebuilds it when its options change."""

    def __init__(self, name: str, section: Section, context: JobContext) -> None:
        super().__init__(name, section, context)
        out = Key(str | os.PathLike, is_required=True)
        keys = keys_of(sketch, without=_SUPPLIED) | {"out": out} | view_keys()
        self.arguments = with_read(section.arguments(keys), section)
        self.file = SketchFile(self.arguments["out"], context.storage_options)
        parameters = signature(sketch).parameters
        options = {key: each.default for key, each in parameters.items() if key not in _SUPPLIED}
        options |= self.arguments | {"out": self.file, "update": False}
        options.pop("read", None)
        with section.locating_errors():
            self._build = SketchBuild(**options)
            calendar.check_bounds(self._build.start, self._build.end)
            replace(self._build, overwrite=True).stored_head()
        self.sketching = self._build.sketching(None)

    def inputs(self) -> dict[str, Any]:
        return {self.context.store.name: self.context.store_checksum()}

    def outputs_intact(self, done: FinishedStep) -> bool:
        return done.outputs == {self.file.name: sketch_checksum(self.file)}

    def run(self, before: FinishedStep | None) -> FinishedStep:
        context = self.context
        store = Store.open(context.store.url, context.storage_options)
        panel = viewed(store.source(), self.arguments)

        def make(update: bool) -> Any:
            arguments: dict[str, Any] = {
                **self.arguments,
                "update": update,
                "overwrite": not update,
            }
            return sketch(context.panel(), **arguments, **context.arguments)

        try:
            made = make(update=self._stored(panel) is not None)
        except Mismatch:
            if not self._may_rebuild(before, panel):
                raise
            logger.info("%s no longer matches the panel: building it afresh", self.file.name)
            made = make(update=False)
        outputs = {self.file.name: sketch_checksum(self.file)}
        return FinishedStep(outputs=outputs, result=made.to_dict(), memo={"builds": self._builds})

    @property
    def _builds(self) -> int:
        done = self.context.finished.get("ingest")
        return done.memo.get("builds", 0) if done else 0

    def _may_rebuild(self, before: FinishedStep | None, panel: Source) -> bool:
        """Whether to replace a sketch that does not match: as asked, or as the job explains it."""
        is_rebuilt = self._builds > (before.memo.get("builds", 0) if before else 0)
        return self._build.overwrite or is_rebuilt or is_outdated(self.file.read_head()[0], panel)

    def rows(self, panel: Source) -> tuple[int, int]:
        return self._build.rows(panel, None)[:2]

    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        if panel is None:
            return StepPlan(f"build {self.file.name}")
        store, panel = panel, viewed(panel, self.arguments)
        first, stop = self.rows(panel)
        try:
            head = self._stored(panel) if self.context.store_checksum() else None
        except Mismatch:
            if not self._may_rebuild(before, panel):
                raise
            head = None
        verb = "update" if head and is_worth_updating(head, first, stop) else "build"
        need = fold_need("sketch", "", panel, self.sketching)
        size = rows_to_read(head, first, stop) * store.nbytes // panel.periods
        return StepPlan(f"{verb} {self.file.name}, of {stop - first:,} bars", size, [need], store)

    def _stored(self, panel: Source) -> Head | None:
        """The stored sketch, if there is one and it was made with the same options."""
        if not self.file.location.exists():
            return None
        head, build = self.file.read_head()[0], self._build
        if (head.sketching, head.view) == (self.sketching, panel.view):
            head = place(head, panel, self.file.name)
            if build.window or build.start is not None or not (head.window or head.first_row):
                return head
        logger.info("%s was made with other options, so it is built afresh", self.file.name)
        return None
