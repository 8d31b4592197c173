"""Finding the files that sources name, and opening them within the limits."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatch
from typing import IO, Any

from mvdask.errors import InputError
from mvdask.ingestion.discovery.unread import READ, by_extension, unread_error
from mvdask.ingestion.notes import Notes
from mvdask.panel.layout import ROOT_DOCUMENT
from mvdask.panel.location import shown

_TABLES: tuple[str, ...] = (
    "csv",
    "tsv",
    "txt",
    "tab",
    "dat",
    "parquet",
    "parq",
    "pq",
    "xlsx",
    "xlsm",
)
_TABLES += ("feather", "ftr", "arrow", "ipc", "nc", "nc4", "h5", "hdf5", "hdf")
_PACKED = ("gz", "gzip", "zst", "zstd", "bz2", "xz", "zip")
EXTENSIONS = re.compile(rf"(\.({'|'.join(_TABLES + _PACKED)}))+$", re.IGNORECASE)
_NO_DATA = re.compile(r"(readme|licen[cs]e)(\.|$)", re.IGNORECASE)
_HIDDEN = re.compile(r"\.|~\$|__MACOSX$|_SUCCESS$|_(common_)?metadata$|_delta_log$|_temporary$")
NO_TABLES = "files that are not tables"
SKIPPED = "files named in `skip_files`"


@dataclass(frozen=True)
class File:
    path: str
    # For messages. It never holds credentials.
    label: str
    size: int
    # None for the local disk, which needs no fsspec.
    filesystem: Any = field(default=None, repr=False, compare=False)
    secrets: tuple[str, ...] = field(default=(), repr=False, compare=False)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with explained(self.label, self.secrets):
            opener = open if self.filesystem is None else self.filesystem.open
            with opener(self.path, "rb") as handle:
                yield handle


def secrets_of(url: str, storage_options: Mapping[str, Any] | None) -> tuple[str, ...]:
    """The passwords and tokens in a URL and its options, which messages must not show."""
    found = re.findall(r"://[^/:]*:([^/]*)@", url) + re.findall(r"[?&][^=&]+=([^&]+)", url)
    pending: list[Any] = [storage_options or {}]
    while pending:
        item = pending.pop()
        if isinstance(item, Mapping):
            pending.extend(item.values())
        elif isinstance(item, str):
            found.append(item)
    return tuple(secret for secret in found if len(secret) > 3)


@contextmanager
def explained(label: str, secrets: tuple[str, ...]) -> Iterator[None]:
    """Turn errors from file systems and decoders into one `InputError` without credentials."""
    try:
        yield
    except Exception as error:
        home = type(error).__module__.partition(".")[0]
        foreign = home not in ("builtins", "mvdask") and not isinstance(error, MemoryError)
        if not (foreign or isinstance(error, OSError | EOFError)):
            raise
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, FileNotFoundError):
            cause = "no such file or folder"
        for secret in secrets:
            cause = cause.replace(secret, "***")
        cause = re.sub(r"\w+://\S+", "the URL", " ".join(cause.split()))
        raise InputError(f"cannot read {label}: {cause[:300]}") from None


def is_table(relative: str) -> bool | None:
    """Whether a file in a folder or archive is read; None if it is not even worth a mention."""
    parts = relative.split("/")
    if any(_HIDDEN.match(part) for part in parts if part not in (".", "..")):
        return None
    return bool(EXTENSIONS.search(parts[-1])) and not _NO_DATA.match(parts[-1])


def find_files(
    sources: Iterable[Any],
    storage_options: Mapping[str, Any] | None,
    notes: Notes,
    skip: str | None = None,
) -> list[File]:
    """Every file once, in the order of the sources and then of their paths."""
    files: dict[tuple[str, str], File] = {}
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a source must be a path or a URL, not {type(source).__name__}")
        url = os.fspath(source)
        secrets = secrets_of(url, storage_options)
        others: list[str] = []
        with explained(shown(url), secrets):
            found = _remote(url, storage_options, secrets, others) if "://" in url else None
            found = _local(url, others) if found is None else found
        for path in [file.label for file in found] + others:
            if is_skipped(path, skip):
                notes.pass_over(SKIPPED, path)
        found = [file for file in found if not is_skipped(file.label, skip)]
        _account_for([path for path in others if not is_skipped(path, skip)], found, notes)
        if not found:
            but = " but those of `skip_files`" if notes.dropped[SKIPPED] else ""
            raise InputError(f"{shown(url)} holds no {READ} files{but}")
        for file in found:
            files.setdefault((file.path, file.label if file.filesystem else ""), file)
    if not files:
        raise InputError("there is nothing to read: name a file, folder, glob or URL")
    return list(files.values())


def is_skipped(path: str, patterns: str | None) -> bool:
    """Whether the path ends as one of the patterns, which commas separate."""
    each = (pattern.strip().strip("/") for pattern in (patterns or "").split(","))
    return any(fnmatch(f"/{path}", f"*/{p}{rest}") for p in each if p for rest in ("", "/*"))


def _account_for(others: list[str], tables: list[File], notes: Notes) -> None:
    """Count the files that are no tables, and name those that may hold prices in another format."""
    stems = {os.path.basename(file.path).partition(".")[0] for file in tables} if others else ()
    for path in others:
        notes.pass_over(NO_TABLES, path)
        if not (unread := by_extension(path)):
            continue
        if not tables or re.search(r"features/[^/]+/\w+\.\w+\.bin$", path):
            raise unread_error(path, *unread)
        # A copy of a table that is read, or a vendor's manifest, takes nothing from the panel.
        if os.path.basename(path).partition(".")[0] not in stems and "JSON" not in unread[0]:
            notes.warn(
                f"{unread_error(path, *unread)}, or if it holds no prices, name it in `skip_files`",
                topic=unread[0],
            )


def _tables(root: str, paths: Iterable[str], others: list[str]) -> list[str]:
    """The paths under `root` that are tables and lie outside any Zarr store. Adds to `others`."""
    paths = sorted(paths)
    stores = tuple(p.removesuffix(ROOT_DOCUMENT) for p in paths if p.endswith("/" + ROOT_DOCUMENT))
    if root.rstrip("/") + "/" in stores:
        raise InputError(
            f"{root} is a Zarr store already, not a folder of prices: to use it, name no other "
            "source beside it"
        )
    verdicts = {p: is_table(p[len(root) :].strip("/")) for p in paths if not p.startswith(stores)}
    others += [path for path, verdict in verdicts.items() if verdict is False]
    return [path for path, verdict in verdicts.items() if verdict]


def _local(source: str, others: list[str]) -> list[File]:
    source = os.path.expanduser(source)
    matches = [source]
    if not os.path.exists(source) and glob.has_magic(source):
        matches = sorted(glob.glob(source, recursive=True))
        if not matches:
            raise InputError(f"no file matches {source}")
    paths = []
    for match in matches:
        if os.path.isdir(match):
            paths += _tables(match, _walk(match, set()), others)
        elif len(matches) == 1 or _wanted(source, match, others):
            if os.path.exists(match) and not os.path.isfile(match):
                raise InputError(f"{match} is a pipe or a device: save it to a file first")
            paths.append(match)
    return [File(os.path.abspath(path), path, os.path.getsize(path)) for path in paths]


def _wanted(pattern: str, match: str, others: list[str]) -> bool:
    """Whether to read a glob's match. A glob that ends in * takes only tables, as a folder does."""
    return not pattern.endswith("*") or bool(_tables(os.path.dirname(match), [match], others))


def _walk(folder: str, seen: set[str]) -> Iterator[str]:
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    with os.scandir(folder) as entries:
        for entry in list(entries):
            if not entry.is_dir():
                yield entry.path.replace(os.sep, "/")
            elif not _HIDDEN.match(entry.name):
                yield from _walk(entry.path, seen)


def _remote(
    url: str, storage_options: Mapping[str, Any] | None, secrets: tuple[str, ...], others: list[str]
) -> list[File]:
    from fsspec.core import url_to_fs

    try:
        filesystem, path = url_to_fs(url, **(storage_options or {}))
    except (ImportError, ValueError, TypeError) as error:
        raise OSError(str(error)) from None
    filesystem.invalidate_cache()
    web = url.startswith(("http://", "https://"))
    if glob.has_magic(path.partition("?")[0] if web else path):
        entries = filesystem.glob(path, detail=True)
        folders = [name for name, entry in entries.items() if entry["type"] == "directory"]
        names = [n for n in sorted(entries) if n not in folders and _wanted(path, n, others)]
    elif (not web or url.endswith("/")) and filesystem.isdir(path):
        entries, folders, names = {}, [path], []
    else:
        entries, folders, names = {path: filesystem.info(path)}, [], [path]
    for folder in folders:
        found = filesystem.find(folder, detail=True)
        entries |= found
        names += _tables(folder, found, others)
    labels = {name: shown(filesystem.unstrip_protocol(name)) for name in names}
    return [File(n, labels[n], entries[n].get("size") or 0, filesystem, secrets) for n in names]
