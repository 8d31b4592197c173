"""Keeps a table of several dates from being read as one."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.times import is_time
from mvdask.notices import warn
from mvdask.tables.figures import is_blank
from mvdask.tables.headings import meaning_of

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_IN_TEXT = re.compile(
    rf"(?i)\b(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{4}}"
    rf"|(?:\d\d?[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{4}})\b"
)


def refuse_dated_rows(frame: pd.DataFrame, what: str) -> None:
    """Raise if a column dates the rows differently, and warn if one may."""
    for place, name in enumerate(frame.columns):
        meaning = meaning_of(name)
        if meaning not in ("date", None) or frame.dtypes.iloc[place].kind == "f":
            continue
        is_dating = meaning == "date" or name.isdigit() or name.startswith("level ")
        cells = {str(cell) for cell in frame.iloc[:, place] if not is_blank(cell)}
        dates = sorted(cell for cell in cells if is_time(cell, meaning == "date"))
        if len(dates) < 2:
            continue
        found = f"{what} has {len(dates):,} dates in {name!r}, such as {dates[0]} and {dates[-1]}"
        if is_dating:
            raise InputError(f"{found}: keep the rows of one")
        if len(dates) == len(cells) and not all(map(str.isdigit, dates)):
            warn(
                f"{found}, and is read as one list: if they date the rows, keep those of one",
                ("dates", what, name),
            )


def refuse_dated_sections(titles: Iterable[str], sections: Iterable[tuple[int, str]]) -> None:
    """Raise `ValueError` if the title of a section has a date that no earlier title has."""
    known = set().union(*map(_dates_in, titles))
    for line, text in sections:
        dates = _dates_in(text)
        if dates and known and known.isdisjoint(dates):
            raise ValueError(f"line {line} starts the rows of another date: keep the rows of one")
        known |= dates


def _dates_in(text: str) -> set[pd.Timestamp]:
    found = _IN_TEXT.findall(text)
    dates = [pd.to_datetime(each, errors="coerce", format="mixed") for each in found]
    return {date for date in dates if date is not pd.NaT}
