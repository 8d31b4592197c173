"""Reads a cell's text: numbers as people write them, missing values, and assets' names."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from mvdask.ingestion.notes import BadCell, quoted

MISSING = (
    *("", "NA", "N/A", "n/a", "na", "n.a.", "#N/A", "#N/A N/A", "#NV", "<NA>", "\\N"),
    *("NaN", "nan", "NAN", "null", "NULL", "Null", "None", "none", ".", "-", "--", "–", "—"),
)
_MISSING = frozenset(MISSING)
_SPACES = " '’\u00a0\u202f\u2009"
_ODD_SPACES = str.maketrans("\u00a0\u202f\u2007", "   ", "\u200b\u2060\ufeff")
_CURRENCY = "$€£¥￥"
_NUMBER = re.compile(
    rf"[-+−(]?[{_CURRENCY}]? ?-?(?:\d[\d.,{_SPACES}]*|[.,]\d+)"
    rf"(?:[eE][-+]?\d+)?\s?[%{_CURRENCY}]?[-)]?"
)
# Apostrophes that the name already has count as lead-in, so that adding one can be undone.
_FORMULA = re.compile(r"['\s]*[=+\-@\t\r\n]")


def is_missing(cell: str) -> bool:
    return cell in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The decimal marks that cells prove, and the marks in cells like 1,234 that prove nothing.

    Among the latter, "" stands for whole numbers with no mark.
    """
    proven, unclear = set(), set()
    for cell in filter(is_number, cells):
        digits = re.sub(r"[eE].*|[^\d.,]", "", cell)
        marks = re.sub(r"\d", "", digits)
        if len(marks) > 1 and len(set(marks)) == 1:
            if re.fullmatch(r"\d{1,3}([.,]\d{3})+", digits):
                proven.add("." if marks[0] == "," else ",")
        elif marks and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
            proven.add(marks[-1])
        else:
            unclear.add(marks)
    return proven, unclear


def parse_numbers(cells: Any, decimal: str, missing: tuple[str, ...]) -> tuple[np.ndarray, bool]:
    """The float64 values of an Arrow array of text, and whether any had a percent sign."""
    import pyarrow.compute as pc

    text = pc.utf8_trim_whitespace(cells)
    text = pc.if_else(pc.is_in(text, pa.array(MISSING + missing, text.type)), None, text)
    if decimal == ".":
        try:
            return _floats(text), False
        except pa.ArrowInvalid:
            pass
    text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    text = pc.replace_substring_regex(text, rf" ?[{_CURRENCY}] ?", "")
    text = pc.replace_substring_regex(text, r"^\((.+)\)$|^([^-]+)-$", r"-\1\2")
    percent = pc.fill_null(pc.ends_with(text, "%"), False).to_numpy(zero_copy_only=False)
    text = pc.replace_substring_regex(text, " ?%$", "")
    group = f"[{',' if decimal == '.' else '.'} '’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    form = rf"^[-+]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))$"
    row = pc.index(pc.match_substring_regex(text, form), False).as_py()
    if row >= 0:
        cell = cells[row].as_py().strip()
        cure = f' with "{decimal}" as the `decimal` mark' if is_number(cell) else ""
        raise BadCell(row, f"{quoted(cell)} in column {{column}} is not a number{cure}")
    values = _floats(pc.replace_substring(pc.replace_substring_regex(text, group, ""), ",", "."))
    return np.where(percent, values / 100, values), bool(percent.any())


def _floats(text: Any) -> np.ndarray:
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def plainly_spaced(name: str) -> str:
    """Trimmed, with spaces for non-breaking ones, and none of no width, as web pages leave."""
    return name.strip() if name.isascii() else name.translate(_ODD_SPACES).strip()


def to_cell(name: object) -> str:
    """A name as a CSV cell, with an apostrophe in front if a spreadsheet would run it."""
    text = str(name)
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    """Undo `to_cell`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
