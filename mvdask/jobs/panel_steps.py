"""The steps that write the store: `synth` and `ingest`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mvdask.ingestion.discovery.files import File, find_files
from mvdask.ingestion.formats.parts import PART_BYTES
from mvdask.ingestion.ingest import ingest
from mvdask.ingestion.notes import Notes
from mvdask.ingestion.pipeline.staging import BAND_BYTES
from mvdask.jobs.marks import digest, source_mark
from mvdask.jobs.step import Done, Forecast, Site, Step
from mvdask.jobs.tables import Key, Table, keys_of
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import Layout
from mvdask.panel.location import shown
from mvdask.panel.market import asset_names, bar_times
from mvdask.panel.source import BLOCK_BYTES, Source, rows_per_block
from mvdask.portfolio.synth import MOST_PERIODS, synth
from mvdask.runtime.memory import Need, size_text


class Synth(Step):
    """It makes the store if there is none. Later appends to it are kept."""

    def __init__(self, name: str, table: Table, site: Site) -> None:
        super().__init__(name, table, site)
        self.arguments = table.arguments(keys_of(synth, without=("out", "storage_options")))
        if self.arguments["assets"] < 1 or not 2 <= self.arguments["periods"] <= MOST_PERIODS:
            raise table.error(f"assets must be 1 or more, and periods from 2 to {MOST_PERIODS:,}")

    def inputs(self) -> dict[str, Any]:
        return {"store": self.site.store.name}

    def is_intact(self, done: Done) -> bool:
        return self.site.store_mark() is not None

    def run(self, before: Done | None) -> Done:
        site = self.site
        if not self._keeps_the_store(before):
            synth(site.store.url, storage_options=site.storage_options, **self.arguments)
            site.store_changed()
        return Done(outputs={site.store.name: site.store_mark()})

    def forecast(self, before: Done | None, panel: Source | None) -> Forecast:
        if self._keeps_the_store(before):
            return Forecast("keep the store that is there", 0, panel=panel)
        assets, periods = self.arguments["assets"], self.arguments["periods"]
        layout = Layout(periods, assets, rows_per_block(assets), assets)
        reader = ChunkReader(self.site.store, layout)
        panel = Source(reader, bar_times(periods), asset_names(assets), layout.chunk_rows, 4)
        action = f"simulate {assets:,} assets × {periods:,} periods ({size_text(panel.nbytes)})"
        return Forecast(action, 0, [Need("synth", "", per_thread=8 * BLOCK_BYTES)], panel)

    def _keeps_the_store(self, before: Done | None) -> bool:
        is_there = self.site.store_mark() is not None
        return is_there and before is None and not self.arguments.get("overwrite")


class Ingest(Step):
    """It makes the store, and from then on appends the files that are new or changed."""

    def __init__(self, name: str, table: Table, site: Site) -> None:
        super().__init__(name, table, site)
        keys = keys_of(ingest, without=("out", "append", "storage_options"))
        self.arguments = table.arguments(keys | {"sources": Key(str | list, is_required=True)})
        sources = self.arguments["sources"]
        sources = [sources] if isinstance(sources, str) else sources
        if not all(isinstance(source, str) for source in sources):
            raise table.error("sources must be paths, globs or URLs")
        self.arguments["sources"] = [table.path(source) for source in sources]
        with table.blamed():
            self._files = find_files(self.arguments["sources"], site.storage_options, Notes())

    @cached_property
    def _marks(self) -> dict[str, str | None]:
        return {file.label: source_mark(file) for file in self._files}

    def inputs(self) -> dict[str, Any]:
        return {
            "sources": [shown(source) for source in self.arguments["sources"]],
            "files": len(self._files),
            "bytes": sum(file.size for file in self._files),
            "listing": digest(self._marks),
        }

    def is_intact(self, done: Done) -> bool:
        return self._wrote_this_store(done) and None not in self._marks.values()

    def run(self, before: Done | None) -> Done:
        site, files = self.site, self._unread(before)
        summary = before.result if before else {}
        if files:
            arguments: dict[str, Any] = {**self.arguments, "append": self._appends}
            if len(files) < len(self._files):
                arguments["sources"] = [_url(file) for file in files]
            summary = ingest(out=site.store.url, storage_options=site.storage_options, **arguments)
            site.store_changed()
        memo = {"files": self._marks, "options": digest(self.arguments)}
        outputs = {site.store.name: site.store_mark()}
        return Done(outputs=outputs, result=summary | {"files_read": len(files)}, memo=memo)

    def forecast(self, before: Done | None, panel: Source | None) -> Forecast:
        files = self._unread(before)
        verb = "append" if self._appends else "make the store from"
        # A part as text and as a table, or a band as prices and as returns.
        need = Need("ingest", "", per_thread=max(2 * PART_BYTES, 4 * BAND_BYTES))
        size = sum(file.size for file in files)
        panel = panel if self._appends else None
        return Forecast(f"{verb} {len(files):,} file(s)", size, [need], panel)

    @property
    def _appends(self) -> bool:
        return self.site.store_mark() is not None and not self.arguments.get("overwrite")

    def _wrote_this_store(self, done: Done) -> bool:
        return done.outputs == {self.site.store.name: self.site.store_mark()}

    def _unread(self, before: Done | None) -> list[File]:
        """Appending a file twice changes nothing, so when in doubt it is all of them."""
        if not (before and self._appends and self._wrote_this_store(before)):
            return self._files
        if before.memo["options"] != digest(self.arguments):
            return self._files
        read = before.memo["files"]
        marks = self._marks
        new = [f for f in self._files if not marks[f.label] or marks[f.label] != read.get(f.label)]
        # A single file's URL would lack a password or a chain that its source has.
        is_plain = all(url == shown(url) and "::" not in url for url in self.arguments["sources"])
        return new if is_plain or not new else self._files


def _url(file: File) -> str:
    return file.path if file.filesystem is None else file.filesystem.unstrip_protocol(file.path)
