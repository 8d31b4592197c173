"""How a store is read while a revision, which replaces committed chunks, is moved into place.

A revision writes its chunks into a folder of their own. The root document that commits it names
that folder, the chunks are then moved over the old ones, and a second root drops the name. So
whenever its writer is killed, the store reads as wholly the old panel or wholly the new.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace

from crc32c import crc32c

from mvdask.panel.chunks import ChunkReader, read_checked
from mvdask.panel.layout import ROOT_DOCUMENT, Seal, chunk_key
from mvdask.panel.location import Location
from mvdask.panel.source import Source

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


def sealed_at_its_end(window: Source) -> Source:
    """The same window, which can still be read after its store revises later bars.

    Such a revision may rewrite the chunks that hold the window's last bars. So these are checked
    against the commit now, and from then on against the checksums of the window's own bars.
    """
    if not isinstance(reader := window.reader, ChunkReader):
        return window
    layout, seals = reader.layout, []
    row, bars = divmod(window.stop, layout.chunk_rows)
    if not bars or window.stop == layout.periods:
        return window
    length = 4 * bars * layout.chunk_columns
    for column in layout.columns_in(row):
        payload = read_checked(reader.location, chunk_key(row, column), layout.seal(row, column))
        seals.append(((row, column), Seal(length, crc32c(payload[:length]))))
    return replace(window, reader=replace(reader, layout=replace(layout, end_seals=tuple(seals))))
