"""Finds a table's columns of dates, and keeps several dates from being read as one."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.times import is_time
from mvdask.notices import warn
from mvdask.options.table import stating
from mvdask.tables.figures import is_blank
from mvdask.tables.headings import meaning_of, words_of
from mvdask.tables.labels import as_text
from mvdask.tables.readings import note_column

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_IN_TEXT = re.compile(
    rf"(?i)\b(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{4}}"
    rf"|(?:\d\d?[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{4}})\b"
)
_PARTS = ("year|yr|yyyy|jahr|年份?", "month|mo|mon|mth|mm|monat|月份?", "day|dd|tag|日")
_QUARTER = "quarter|qtr|q|季度"
# How vendors say that a stay has not ended.
OPEN_END = re.compile(r"(?i)(.*\D)?(9999|2999)(\d{4}|\D.*)?|present|current|now|today|active|0")


def sample_of(cells: pd.Series, most: int = 200) -> list[str]:
    """Some of a column's different cells that are not blank, from all through it."""
    values = cells.unique()
    texts = (as_text(cell) for cell in values[:: max(len(values) // most, 1)])
    return [text for text in texts if not is_blank(text)]


def holds_dates(heading: str, cells: pd.Series, is_named: bool = False) -> bool:
    """Whether most of a column's cells are dates. More numbers are, under a heading of dates."""
    is_named = is_named or meaning_of(heading) == "date"
    if not is_named and meaning_of(heading) not in (None, "event", "lot"):
        return False
    texts = [text for text in sample_of(cells) if not OPEN_END.fullmatch(text)]
    # Under a heading such as "removed", six digits are more likely a share's code.
    is_code = meaning_of(heading) != "date"
    found = [is_time(text, is_named and not (is_code and len(text) == 6)) for text in texts]
    return 2 * sum(found) > len(texts)


def date_parts(rows: pd.DataFrame) -> list[str]:
    """The columns of the year, the month or quarter, and any day, if they date the rows."""
    words = {name: words_of(name) for name in rows.columns[:50]}
    year, month, day, quarter = (
        [name for name, text in words.items() if re.fullmatch(part, text)][:1]
        for part in (*_PARTS, _QUARTER)
    )
    if not (year and (month or quarter)) or not rows.columns.is_unique:
        return []
    parts = year + (month + day if month else quarter)
    is_whole = any(is_time(text, False) for text in sample_of(rows[parts[1]]))
    others = (name for name in words if name not in parts and meaning_of(name) == "date")
    return [] if is_whole or any(holds_dates(name, rows[name]) for name in others) else parts


def joined_dates(rows: pd.DataFrame, parts: list[str]) -> pd.DataFrame:
    """With the columns of a date's parts, or of a date and a time, as one, headed "year+month"."""
    codes, found = pd.MultiIndex.from_frame(rows[parts].astype(object).fillna("")).factorize()
    is_quarter = re.fullmatch(_QUARTER, words_of(parts[1]))

    def joined(*cells: object) -> str:
        first, second, *day = (as_text(cell).removesuffix(".0") for cell in cells)
        if len(first) != 4:
            return " ".join((first, second, *day)).strip()
        if is_quarter:
            return f"{first}-Q{second.lstrip('Qq')}"
        if not second.isdigit():
            return " ".join((*day, second, first))
        return "-".join([first, *(part.zfill(2) for part in (second, *day))])

    dates = pd.Index([joined(*each) for each in found], dtype=object)
    for name in parts:
        note_column(name, "date")
    rest = rows.drop(columns=parts)
    rest.insert(0, "+".join(parts), dates[codes])
    return rest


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
        cure = stating(where={name: dates[-1]})
        if is_dating:
            raise InputError(
                f"{found}: keep the rows of one, as in {cure}, or give {stating(date=False)} if "
                "all apply together"
            )
        if len(dates) == len(cells) and not all(map(str.isdigit, dates)):
            warn(
                f"{found}, and is read as one list: if they date the rows, keep those of one, as "
                f"in {cure}",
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
