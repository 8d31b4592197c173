"""A sketch's file. docs/sketches.md gives the format.

The head comes last, so that a client can read it alone and leave the matrix to a worker.
"""

from __future__ import annotations

import json
import os
import struct
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from crc32c import crc32c

from mvdask.documents import parse_json
from mvdask.errors import InputError
from mvdask.panel.chunks import read_buffer
from mvdask.panel.folders import remove_files, writing
from mvdask.panel.location import Location, file_in
from mvdask.panel.lock import sole_writer
from mvdask.sketches.fingerprint import Fingerprint, PartialChunkChecksum
from mvdask.sketches.head import Head
from mvdask.stream.large_moves import LargeMoves
from mvdask.stream.moments import LastValues, MomentSums
from mvdask.stream.sketch import Sketching

FORMAT_VERSION = 1
MAGIC = b"mvsketch"
# The lengths of the vectors and of the document, their checksum, the version and the magic.
_FOOTER = struct.Struct("<QQII8s")


@dataclass(frozen=True)
class Matrix:
    """The shape and checksum of Φ'R and Φ'1, which are at the start of the file."""

    size: int
    assets: int
    checksum: int


class SketchFile:
    def __init__(
        self, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        self.location = Location(url, storage_options)
        self.name = self.location.name
        self._folder, self._key = file_in(self.location)

    def __repr__(self) -> str:
        return f"SketchFile({self.name!r})"

    def beside(self, suffix: str) -> SketchFile:
        """A hidden file next to this one, named .NAME.suffix."""
        url = f"{self._folder.url}/.{self._key}.{suffix}"
        file = SketchFile(url, self.location.storage_options)
        file._folder.lease = self._folder.lease
        return file

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the sketch. It, and files `beside` it, are then written under its lease."""
        # A remote lease is a file in a folder, which a sketch is not.
        lock = self.location if self.location.is_local else self.beside("lock").location
        lock.name = self.name
        with ExitStack() as stack:
            with writing(lock):
                stack.enter_context(sole_writer(lock))
            self._folder.lease = lock.lease
            try:
                yield
            finally:
                self._folder.lease = None

    def is_sketch(self) -> bool:
        if self.location.is_local and not os.path.isfile(self.location.url):
            return False
        if not self.location.is_local:
            filesystem, path = self.location.filesystem()
            if not self.location.exists() or filesystem.isdir(path):
                return False
        return self._folder.read(self._key, -len(MAGIC)) == MAGIC

    def write(self, head: Head, sums: np.ndarray, ones: np.ndarray) -> None:
        matrix = [np.ascontiguousarray(each, "<f8").data.cast("B") for each in (sums, ones)]
        document = _document(head) | {"matrix_checksum": crc32c(matrix[1], crc32c(matrix[0]))}
        last = head.moments.last
        has_labels = head.is_dated or head.times.dtype.kind not in "iu"
        whole = [head.keys if has_labels else head.times, last.row, last.changed_row]
        real = [head.moments.sums.ravel(), last.value, head.wear]
        vectors = (
            np.concatenate(whole).astype("<i8").tobytes()
            + np.concatenate(real).astype("<f8").tobytes()
        )
        text = json.dumps(document).encode()
        checksum = crc32c(text, crc32c(vectors))
        footer = _FOOTER.pack(len(vectors), len(text), checksum, FORMAT_VERSION, MAGIC)
        with writing(self.location):
            self._remove_drafts()
            self._folder.write(self._key, *matrix, vectors, text, footer)

    def read_head(self) -> tuple[Head, Matrix]:
        if not self.is_sketch():
            exists = self.location.exists()
            fault = "is not a sketch, or is cut short" if exists else "does not exist"
            raise InputError(f"{self.name} {fault}: make one with `mvdask sketch`")
        footer = self._folder.read(self._key, -_FOOTER.size).rjust(_FOOTER.size)
        vector_bytes, text_bytes, checksum, version, _ = _FOOTER.unpack(footer)
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has format version {version}, and this mvdask reads up to "
                f"{FORMAT_VERSION}: upgrade mvdask"
            )
        data = self._folder.read(self._key, -(vector_bytes + text_bytes + _FOOTER.size))
        data = data[: -_FOOTER.size]
        if len(data) != vector_bytes + text_bytes or crc32c(data) != checksum:
            raise self._damaged()
        try:
            document = parse_json(data[vector_bytes:])
        except ValueError:
            raise self._damaged() from None
        head = _head(document, data[:vector_bytes])
        return head, Matrix(head.sketching.size, len(head.assets), document["matrix_checksum"])

    def read_matrix(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Read Φ'R and Φ'1. Raise FileNotFoundError if this process cannot see the file."""
        cells = matrix.size * matrix.assets
        length = 8 * (cells + matrix.size)
        data = self._folder.read_into(self._key, read_buffer(length))[:length]
        if len(data) != length or crc32c(data) != matrix.checksum:
            raise self._damaged()
        values = np.frombuffer(data, "<f8")
        return values[:cells].reshape(matrix.size, matrix.assets), values[cells:]

    def remove(self) -> None:
        self._remove_drafts()
        if self.location.exists():
            remove_files(self._folder, [self._key])

    def _remove_drafts(self) -> None:
        """Remove the partial files left by a writer that was killed."""
        if self.location.is_local and os.path.isdir(self._folder.url):
            for name in os.listdir(self._folder.url):
                if name.rsplit(".", 2)[::2] == [f".{self._key}", "partial"]:
                    with suppress(OSError):
                        os.unlink(f"{self._folder.url}/{name}")

    def _damaged(self) -> InputError:
        return InputError(
            f"{self.name} is damaged, or was replaced as it was read (wrong checksum): run again, "
            "or sketch it again with `overwrite=True`"
        )


def _document(head: Head) -> dict[str, Any]:
    are_numbers = head.assets.dtype.kind in "iu"
    zone = getattr(head.times, "tz", None)
    return {
        **asdict(head.sketching),
        "assets": (head.assets if are_numbers else head.assets.map(str)).tolist(),
        "periods": len(head.times),
        "dated": head.is_dated,
        "timezone": _zone_name(zone) if zone else None,
        "first_row": head.first_row,
        "key_before": head.key_before,
        "key_after": head.key_after,
        "window": head.window,
        "large_moves": [each.tolist() for each in vars(head.moments.moves).values()],
        "fingerprint": head.fingerprint and vars(head.fingerprint),
        "view": head.view,
        "trading_days": head.trading_days,
    }


def _zone_name(zone: Any) -> str:
    """A name that pandas can read back. A dateutil zone is known only by its file's path."""
    name = str(zone)
    if "zoneinfo/" in name:
        return name.partition("zoneinfo/")[2].rstrip("')")
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def _head(document: dict[str, Any], vectors: bytes) -> Head:
    periods, assets = document["periods"], len(document["assets"])
    whole = np.frombuffer(vectors, "<i8", periods + 2 * assets)
    real = np.frombuffer(vectors, "<f8", offset=whole.nbytes).reshape(5, assets)
    times = pd.Index(whole[:periods], name="time")
    if document["dated"]:
        times = pd.DatetimeIndex(whole[:periods].view("M8[ns]"), name="time")
        if zone := document["timezone"]:
            times = times.tz_localize("UTC").tz_convert(zone)
    row, changed_row = whole[periods:].reshape(2, assets)
    fingerprint = document["fingerprint"] and Fingerprint(
        tuple(document["fingerprint"]["chunk_shape"]),
        {int(row): checksums for row, checksums in document["fingerprint"]["chunks"].items()},
        tuple(PartialChunkChecksum(*each) for each in document["fingerprint"]["seals"]),
    )
    moves = LargeMoves.largest(*document.get("large_moves", [[], [], []]))
    return Head(
        Sketching(document["size"], document["seed"], document["kind"]),
        times,
        pd.Index(document["assets"], name="asset"),
        document["first_row"],
        document["key_before"],
        document["key_after"],
        MomentSums(real[:3], float(periods), LastValues(row, real[3], changed_row), moves),
        real[4],
        fingerprint,
        document["window"],
        document.get("view"),
        document.get("trading_days"),
    )
