"""What the runner asks of a step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from mvdask.jobs.marks import store_mark
from mvdask.jobs.tables import Table
from mvdask.panel.location import Location
from mvdask.panel.source import Source
from mvdask.runtime.memory import Need


@dataclass
class Site:
    """What the steps of a job share."""

    store: Location
    device: str
    _marks: list[str | None] = field(default_factory=list)

    @property
    def storage_options(self) -> dict[str, Any]:
        return self.store.storage_options

    @property
    def arguments(self) -> dict[str, Any]:
        """For every function that makes passes."""
        return {"device": self.device, "storage_options": self.storage_options}

    def location(self, url: str) -> Location:
        return Location(url, self.storage_options)

    def store_mark(self) -> str | None:
        """Taken once, until a step has written the store."""
        self._marks = self._marks or [store_mark(self.store)]
        return self._marks[0]

    def store_changed(self) -> None:
        self._marks = []


@dataclass
class Done:
    """A finished step, as the job remembers it."""

    # Of its options and inputs.
    digest: str = ""
    # Each thing that it wrote, and its mark.
    outputs: dict[str, str | None] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)
    # For its next run alone.
    memo: dict[str, Any] = field(default_factory=dict)


@dataclass
class Forecast:
    action: str
    # None where it depends on a store that is not there yet.
    bytes_to_read: int | None = None
    needs: list[Need] = field(default_factory=list)
    # The panel after this step, if it is known. Only its shape and labels are of use.
    panel: Source | None = None


class Step(ABC):
    """Its constructor checks the table, and does no work."""

    # What was given, after checking.
    arguments: dict[str, Any]
    # Whether --force runs it again: only if no later step depends on it.
    can_be_forced = False

    def __init__(self, name: str, table: Table, site: Site) -> None:
        self.name, self.table, self.site = name, table, site

    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """Marks of all that its result depends on, besides its options."""

    @abstractmethod
    def is_intact(self, done: Done) -> bool:
        """Whether what it wrote is still there, unchanged."""

    @abstractmethod
    def run(self, before: Done | None) -> Done: ...

    @abstractmethod
    def forecast(self, before: Done | None, panel: Source | None) -> Forecast: ...
