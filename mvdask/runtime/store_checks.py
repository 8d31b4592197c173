"""Checks that every worker reads the store that the client opened, and that it stays the same."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from crc32c import crc32c

from mvdask.errors import InputError, MvdaskError
from mvdask.panel.layout import CHECKSUM_BYTES, ROOT_DOCUMENT
from mvdask.panel.location import Location
from mvdask.runtime.workers import Worker, count_note, on_workers

if TYPE_CHECKING:
    from distributed import Client

# An append may land between two looks, and a network file system may lag behind it.
DELAYS = (0.0, 0.2, 1.0)
_ROOTS = (ROOT_DOCUMENT, ".zgroup", ".zarray")
Checksums = tuple[int | bytes | None, ...]


class StoreChecks:
    """The stores that one run reads, and the workers that are known to see them."""

    def __init__(self) -> None:
        self._stores: dict[str, tuple[Location, Sequence[str]]] = {}
        self._full_chunks: list[tuple[Location, str, bytes | None]] = []
        self._seen: set[tuple[str, str | None]] = set()

    def add(self, location: Location, chunks: Sequence[str], whole: int) -> bool:
        """Record a store, as `Runner.reads` describes it. Return whether it is new."""
        if location.url in self._stores:
            return False
        self._stores[location.url] = location, chunks
        self._full_chunks += [(location, key, _checksum(location, key)) for key in chunks[:whole]]
        return True

    def require_visible(self, client: Client, workers: list[Worker]) -> None:
        for url, (location, chunks) in self._stores.items():
            new = [w.address for w in workers if w.address and (url, w.address) not in self._seen]
            if new:
                _require_visible(client, new, location, chunks)
                self._seen |= {(url, address) for address in new}

    def require_unchanged(self) -> None:
        for location, key, checksum in self._full_chunks:
            if _checksum(location, key) != checksum:
                raise MvdaskError(
                    f"{location.name} was replaced while it was being read: run again"
                )


def _require_visible(
    client: Client, addresses: list[str], location: Location, chunks: Sequence[str]
) -> None:
    """Compare the root document, and the checksums of `chunks`, there and here."""
    for delay in DELAYS:
        time.sleep(delay)
        here = _checksums(location, chunks)
        there = on_workers(client, addresses, partial(_checksums_or_error, location, chunks))
        addresses = [address for address, seen in there.items() if seen != here]
        if not addresses:
            return
        seen = there[addresses[0]]
        if isinstance(seen, str):
            break  # Its reads were retried already.
    place = f"worker {addresses[0]}{count_note(len(addresses))}"
    if isinstance(seen, str):
        raise InputError(f"{place} {seen}")
    fault = "sees another store at" if any(seen) else "cannot see"
    raise InputError(
        f"{place} {fault} {location.name}: keep it on storage that every worker shares, at the "
        "same path"
    )


def _checksums(location: Location, chunks: Sequence[str]) -> Checksums:
    root = next(filter(None, (_read(location, key) for key in _ROOTS)), None)
    return (root and crc32c(root), *(_checksum(location, key) for key in chunks))


def _checksum(location: Location, key: str) -> bytes | None:
    return _read(location, key, -CHECKSUM_BYTES)


def _read(location: Location, key: str, start: int | None = None) -> bytes | None:
    try:
        return location.read(key, start)
    except FileNotFoundError:
        return None


def _checksums_or_error(location: Location, chunks: Sequence[str]) -> Checksums | str:
    try:
        return _checksums(location, chunks)
    except MvdaskError as error:
        return str(error)
