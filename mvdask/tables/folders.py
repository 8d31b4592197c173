"""Reads a folder that has a file for each date."""

from __future__ import annotations

import os
import re

import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.location import Location
from mvdask.tables.labels import some
from mvdask.tables.readings import note_passed_over

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)(?!\d)")
_MONTH_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])(?!\d)")
# Files that say nothing of any date.
_ASIDE = re.compile(r"(?i)[._~].*|(readme|licen[cs]e|thumbs|desktop)(\..*)?|.*\.(md|pdf|log)")


def file_name(path: str) -> str:
    """The last part of a URL, or of a path on any system."""
    return re.split(r"[/\\]", path.rstrip("/\\"))[-1]


def date_in_name(path: str) -> str | None:
    """The day, or else the month, in a file's name."""
    name = file_name(path)
    found = _DATE_IN_NAME.search(name) or _MONTH_IN_NAME.search(name)
    return "-".join(found.groups()) if found else None


def files_in(location: Location) -> list[str] | None:
    """The files in a folder, less notes and hidden ones. None if it is no folder."""
    if location.is_local:
        if not os.path.isdir(location.url):
            return None
        names = os.listdir(location.url)
    else:
        filesystem, path = location.filesystem()
        if not location.exists() or not filesystem.isdir(path):
            return None
        names = [file_name(each) for each in filesystem.ls(path, detail=False)]
    for name in filter(_ASIDE.fullmatch, names):
        note_passed_over(f"the file {name}")
    join = os.path.join if location.is_local else lambda *parts: "/".join(parts)
    return [join(location.url, name) for name in sorted(names) if not _ASIDE.fullmatch(name)]


def dated_files(location: Location, path: str, what: str) -> dict[str, str] | None:
    """Each file of a table's folder, by the date in its name. A folder's URL ends in a slash."""
    files = files_in(location) if location.is_local or path.endswith("/") else None
    if files is None:
        return None
    dates = pd.Index([date_in_name(file) or "" for file in files], dtype=object)
    names = pd.Index(map(file_name, files), dtype=object)
    if not files or "" in dates:
        fault = f"{some(names[dates == ''])} has no date in its name" if files else "it is empty"
        raise InputError(
            f"{what}: {location.name} is a folder, and {fault}: give a file, or a folder that has "
            "only a file for each date, such as 2024-01-31.csv"
        )
    if dates.has_duplicates:
        alike = names[dates == dates[dates.duplicated()][0]]
        raise InputError(f"{what}: {some(alike)} are of the same date: keep one in that folder")
    return dict(zip(dates, files, strict=True))
