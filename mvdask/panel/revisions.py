"""How a store is read while a revision, which replaces committed chunks, is moved into place.

A revision writes its chunks into a folder of their own. The root document that commits it names
that folder, the chunks are then moved over the old ones, and a second root drops the name. So
whenever its writer is killed, the store reads as wholly the old panel or wholly the new.
"""

from __future__ import annotations

import re
from contextlib import suppress

from mvdask.panel.layout import ROOT_DOCUMENT
from mvdask.panel.location import Location

# Attributes of the root document: that folder, and the earliest time that was ever revised.
PENDING, REVISED_FROM = "pending_revision", "revised_from"
FOLDER = re.compile(r"\.revision-[0-9a-f]{16}")


class RevisedLocation(Location):
    """A store whose chunks are looked for in a revision's folder first."""

    def __init__(self, store: Location, folder: str) -> None:
        if not FOLDER.fullmatch(folder):
            raise ValueError(folder)
        self.__dict__.update(store.__dict__)
        self.folder = folder

    def read(self, key: str, start: int | None = None) -> bytes:
        if key != ROOT_DOCUMENT:
            with suppress(FileNotFoundError):
                return super().read(f"{self.folder}/{key}", start)
        return super().read(key, start)

    def read_into(self, key: str, buffer: memoryview) -> memoryview:
        return memoryview(self.read(key))
