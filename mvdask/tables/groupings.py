"""Tells a table's groupings, such as sector, from the other columns of a constituents list."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.cells import is_number
from mvdask.ingestion.parsing.times import is_time
from mvdask.notices import inform, warn
from mvdask.tables.figures import has_numbers, is_blank
from mvdask.tables.headings import meaning_of
from mvdask.tables.labels import as_text, some

_FIGURES = ("weight", "amount", "quantity", "figure", "cost", "return", "min", "max")


def group_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Every cell as text, which is empty for no group."""
    return frame.astype(object).map(as_text)


def kind_of(column: str, columns: int) -> str:
    """What a grouping is called. In a table with no header, its column is only a number."""
    return "group" + column * (columns > 1) if column.isdigit() else column


def groupings(
    frame: pd.DataFrame, assets: pd.Index, limited: Collection[str], is_capped: bool
) -> list[str]:
    """The columns that group assets. One that has a group of `limited` is always among them."""
    if frame.shape[1] == 1 and meaning_of(frame.columns[0]) not in ("weight", "amount"):
        return list(frame.columns)
    ours = frame[frame.index.isin(assets)]
    ours = ours[~ours.index.duplicated()]
    sorts = {name: _sort(name, frame[name], ours[name]) for name in frame.columns}
    found = [name for name, sort in sorts.items() if sort in ("grouping", "attribute")]
    # An export lists where each asset trades and the like, which nobody means to cap.
    is_export = sum(sort in ("figure", "date", "name") for sort in sorts.values()) > 1
    if is_export:
        found = [name for name in found if sorts[name] == "grouping"] or found
        known = [name for name in found if meaning_of(name) == "group"]
        found = [name for name in found if name in known or not ours[name].is_unique] or found
    if is_capped:  # No cap can hold a group that has every asset.
        found = [name for name in found if ours[name].nunique() > 1] or found
    for group in limited:
        having = [name for name in frame.columns if _has(frame, name, group)]
        found += having if set(having).isdisjoint(found) else []
    if not found:
        raise InputError(
            f"groups: none of the columns {some(frame.columns, 12)} looks like a grouping: name "
            "one in `group_by`"
        )
    found = [name for name in frame.columns if name in found]
    rest = frame.columns.drop(found)
    key = f"assets from {frame.index.name!r}, " if frame.index.name else ""
    others = f", and not by {some(rest, 20)}" if len(rest) else ""
    inform(f"groups: {key}grouped by {some(pd.Index(found), 20)}{others} (`group_by`)", "groupings")
    return found


def _has(frame: pd.DataFrame, column: str, group: str) -> bool:
    bare = group.removeprefix(kind_of(column, frame.shape[1]) + ":")
    return bool(frame[column].isin([group, bare]).any())


def _sort(heading: str, cells: pd.Series, ours: pd.Series) -> str:
    """One of grouping, attribute, name, date, figure and remark."""
    meaning, filled = meaning_of(heading), [cell for cell in cells if not is_blank(cell)]
    if meaning in ("remark", "detail") or not any(cells):
        return "remark"
    if meaning == "group" and not (
        has_numbers(cells) and _has_fractions(filled) and ours.is_unique
    ):
        return "grouping"
    # A spreadsheet's serial numbers are dates only under a date's heading, and a year is a group.
    is_event = meaning == "event"
    dates = [c for c in filled if is_time(c, named=False) and not c.isdigit()]
    dates += [c for c in filled if is_event and c.isdigit() and len(c) > 4]
    if 2 * len(dates) > len(filled) or meaning == "date":
        return "date"
    if has_numbers(cells) and (meaning in _FIGURES or (_has_fractions(filled) and ours.is_unique)):
        return "figure"
    if meaning == "name" and ours.is_unique:
        return "name"
    return "attribute" if meaning in ("attribute", "lot", "side") else "grouping"


def _has_fractions(cells: list[str]) -> bool:
    return any(is_number(cell) and not cell.isdigit() for cell in cells)


def warn_of_spellings(names: pd.Index) -> None:
    if len(alike := names[names.map(_spelling).duplicated(keep=False)]):
        warn(
            f"groups {some(alike)} differ only in letter case, spacing or punctuation, and are "
            "limited apart: if they are one group, spell it one way",
            "spellings",
        )


def _spelling(name: str) -> str:
    """What two spellings of a group share. Ratings such as A- and codes such as 1.1 stay apart."""
    text = unicodedata.normalize("NFKD", name).casefold().replace("&", "and").strip()
    text = re.sub("[\u0300-\u036f]", "", text)
    return re.sub(r"(\d\W+(?=\d)|[-−]$|^[-−](?=\d)|[+<>=≤≥])|[\W_]", lambda m: m[1] or "", text)
