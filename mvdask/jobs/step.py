"""What every step of a job offers, and the checksums that show whether it is still finished."""

from __future__ import annotations

import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.prepared import PreparedPanel
from mvdask.ingestion.discovery.files import File, explained, secrets_of
from mvdask.jobs.sections import Section
from mvdask.options.prepare import PrepareSettings
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.folders import writing
from mvdask.panel.location import Location, WriteGuard, file_in
from mvdask.panel.source import Source
from mvdask.panel.store import Store, is_store
from mvdask.portfolio.prepare import prepared
from mvdask.runtime.memory import Need
from mvdask.sketches.file import SketchFile
from mvdask.sketches.fingerprint import read_checksums
from mvdask.stream.reading import is_remote, stored

_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


@dataclass
class JobContext:
    """The store and the device, which all the steps of a job share."""

    store: Location
    device: str
    # The default for that key of [ingest].
    strict: bool = False
    # Keys of [ingest] that the command line sets for this run only.
    overrides: dict[str, bool] = field(default_factory=dict)
    # Each step's last finished run.
    finished: Mapping[str, FinishedStep] = field(default_factory=dict)
    # For each step that starts from holdings, what names them among a panel's assets.
    holdings: list[Callable[[pd.Index], Iterable[str]]] = field(default_factory=list)
    # False if the job names no store, as it only solves against supplied models.
    has_store: bool = True
    # The model that an earlier step saves, which need not be there yet.
    model: str | None = None
    # While the job runs with its records on remote storage, the lease on them.
    lease: WriteGuard | None = None
    # The folder of the job's records, and the job's name, which its files there take.
    records: tuple[Location, str] | None = None
    # The error of each step that has failed in this run, by its name.
    failed: dict[str, str] = field(default_factory=dict)
    _checksums: list[str | None] = field(default_factory=list)
    _store: Store | None = None
    _panel: PreparedPanel | None = None
    _closing: ExitStack = field(default_factory=ExitStack)

    @property
    def storage_options(self) -> dict[str, Any]:
        return self.store.storage_options

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that every function that reads the store takes."""
        return {"device": self.device, "storage_options": self.storage_options}

    def location(self, url: str) -> Location:
        return Location(url, self.storage_options)

    def publish(self, url: str, content: bytes) -> None:
        """Write an output, unless another run of the job has taken over."""
        location = self.location(url)
        location.lease = self.lease
        parent, key = file_in(location)
        with writing(location):
            parent.write(key, content)

    def store_checksum(self) -> str | None:
        """Cached until a step calls `store_changed`. None if there is no store."""
        if not self.has_store:
            return None
        self._checksums = self._checksums or [store_checksum(self.store)]
        return self._checksums[0]

    def open_store(self) -> Store:
        """The store as this run first found it, after any ingest."""
        self._store = self._store or Store.open(self.store.url, self.storage_options)
        return self._store

    def panel(self) -> PreparedPanel:
        """The source for every step after the ingest. It is prepared when first needed."""
        if self._panel is None:
            self.open_store()  # First, so that the panel has every bar that dates an output.
            how = PrepareSettings(self.store.url, **self.arguments)
            self._panel = self._closing.enter_context(prepared(how, keeps_all=False))
        return self._panel

    def close_store(self) -> None:
        self._store = self._panel = None
        self._closing.close()

    def store_changed(self) -> None:
        self._checksums = []
        self.close_store()


@dataclass
class FinishedStep:
    """A finished step, as the job's state file holds it. The field names are written to disk."""

    # The hash of its options and inputs.
    digest: str = ""
    # The checksum of each output, by path.
    outputs: dict[str, str | None] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)
    # What the step's next run needs, such as the weights to carry.
    memo: dict[str, Any] = field(default_factory=dict)


@dataclass
class StepPlan:
    """What a step would do, read and need, for a dry run."""

    action: str
    # None where it depends on a store that is not there yet.
    bytes_to_read: int | None = None
    needs: list[Need] = field(default_factory=list)
    # The panel after this step, if it is known. Only its shape and labels are of use.
    panel: Source | None = None

    def reading(self, window: Source, passes: int, keeps_rows: bool) -> StepPlan:
        """The plan with this many passes over the window, and what they take from storage."""
        action = f"{self.action}; {passes} pass(es) or more over {window.periods:,} bars"
        if is_remote(window) and keeps_rows:
            action, passes = f"{action}, fetched once if the workers have room", min(passes, 1)
        elif is_remote(window):
            action += ", streamed in each"
        read = stored(window).nbytes
        if 2 * window.nbytes <= read and keeps_rows:  # Coarser bars are kept once they are made.
            passes = min(passes, 1)
        return replace(self, action=action, bytes_to_read=passes * read)


class JobStep(ABC):
    """One section of a job file. The constructor checks the section, and does no work."""

    # What was given, after checking.
    arguments: dict[str, Any]
    # Whether a forced run repeats it. Only steps that no later step depends on are repeated.
    can_be_forced = False
    needs_cluster = True
    # The steps whose results it sums up or reads.
    follows: Sequence[JobStep] = ()

    def __init__(self, name: str, section: Section, context: JobContext) -> None:
        self.name, self.section, self.context = name, section, context

    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """Checksums of everything that its result depends on, besides its options."""

    @abstractmethod
    def outputs_intact(self, done: FinishedStep) -> bool:
        """Whether what it wrote is still there, unchanged."""

    @abstractmethod
    def run(self, before: FinishedStep | None) -> FinishedStep:
        """Do the work. `before` is its last finished run, if any."""

    @abstractmethod
    def plan(self, before: FinishedStep | None, panel: Source | None) -> StepPlan:
        """Say what `run` would do, on the panel that the earlier steps would leave."""


def digest(value: Any) -> str:
    data = (
        value
        if isinstance(value, bytes)
        else json.dumps(value, default=str, sort_keys=True).encode()
    )
    return hashlib.sha256(data).hexdigest()


def store_checksum(location: Location) -> str | None:
    if not is_store(location):
        return None
    store = Store.open(location.url, location.storage_options)
    rows = list(range(store.layout.row_chunks))
    checksums = read_checksums(ChunkReader(store.location, store.layout), rows)
    keys = store.source().keys().tobytes()
    return digest([digest(keys), str(store.times[0]), store.assets.tolist(), checksums])


def sketch_checksum(file: SketchFile) -> str | None:
    try:
        head, matrix = file.read_head()
    except InputError:
        return None
    return digest([matrix.checksum, head.span, head.window, len(head.assets)])


def file_checksum(location: Location) -> str | None:
    """The SHA-256 of a small file."""
    if not location.exists():
        return None
    filesystem, path = location.filesystem()
    with explained(location.name, secrets_of(location.url, location.storage_options)):
        return digest(filesystem.cat_file(path))


def source_version(file: File) -> str | None:
    """A vendor file's size and modification stamp, as it is too large to hash. None if unknown."""
    with explained(file.label, file.secrets):
        if file.filesystem is None:
            return f"{file.size} {os.stat(file.path).st_mtime_ns}"
        details: Mapping[str, Any] = file.filesystem.info(file.path)
    version = next((details[key] for key in _VERSIONS if details.get(key)), None)
    return None if version is None else f"{file.size} {version}"
