"""Refuses an output that could not be written, before the work that would fill it."""

from __future__ import annotations

import os
from numbers import Integral

from mvdask.errors import InputError

PathLike = str | os.PathLike[str]
TABLES = (".csv", ".parquet", ".json")
PAGES = (".html", ".htm")
# Beyond this, float64 cannot keep a sum exact.
MOST_DECIMALS = 12


def check_decimals(decimals: int | None) -> None:
    is_whole = isinstance(decimals, Integral) and not isinstance(decimals, bool)
    if decimals is not None and not (is_whole and 1 <= decimals <= MOST_DECIMALS):
        raise InputError(f"`decimals` must be a whole number from 1 to {MOST_DECIMALS}")


def destination(path: PathLike, suffixes: tuple[str, ...], what: str) -> str:
    """The file that `path` names, through any link, if it can be written."""
    given = os.fspath(path)
    if "://" in given:
        raise InputError(f"{what} is a URL: give a local path, and copy the file from there")
    if suffix(given) not in suffixes:
        choices = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        raise InputError(f"{what} {given} has no known format: end its name in {choices}")
    file = resolved(given)
    if os.path.isdir(file):
        raise InputError(f"{what} {given} is a folder: name a file")
    folder = os.path.dirname(file)
    # A drive or a share that is absent is its own parent.
    while not os.path.lexists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(
            f"{what} {given} cannot be written, as {folder} is not a writable folder: choose "
            "another place"
        )
    return file


def suffix(path: PathLike) -> str:
    return os.path.splitext(path)[1].lower()


def resolved(path: PathLike) -> str:
    return os.path.realpath(os.path.expanduser(path))
