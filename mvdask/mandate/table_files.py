"""A mandate's table as people save it: any encoding or separator, with a title, or in Excel."""

from __future__ import annotations

import csv
import io
import json
import re
import unicodedata
import zipfile
from typing import Any

import pandas as pd

from mvdask.ingestion.formats.streams import line_blocks
from mvdask.ingestion.notes import Reading
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.cells import from_cell, is_number
from mvdask.ingestion.parsing.vocabulary import is_saved_index, role_of


def parse_table(data: bytes, label: str, assets: pd.Index) -> pd.DataFrame | dict[str, Any]:
    """Text cells stay text. Raises `ValueError` or `csv.Error` if the bytes are no table."""
    if data.startswith(b"PAR1"):
        table = pd.read_parquet(io.BytesIO(data))
        is_counted = isinstance(table.index, pd.RangeIndex) and table.index.name is None
        return table.set_index(table.columns[0]) if is_counted and table.shape[1] > 1 else table
    if data.startswith(b"PK\x03\x04"):
        return _from_rows(_rows(_first_sheet(data, label), ",", assets), assets)
    text = b"".join(line_blocks(io.BytesIO(data), label, Reading(ReadOptions()))).decode()
    if "\0" in text:
        raise ValueError("save it as CSV, xlsx, Parquet or JSON")
    if re.match(r"\s*(\{|\[\s*[^\sA-Za-z])", text):
        record = json.loads(text, object_pairs_hook=_distinct)
        if isinstance(record, list):
            return pd.DataFrame(record)
        return record["weights"] if isinstance(record.get("weights"), dict) else record
    text = re.sub(r"\Asep=.\r?\n", "", text)
    # On a tie the commas are decimal marks, so they come last.
    delimiter = max("\t;|,", key=lambda mark: sum(mark in line for line in text.splitlines()))
    return _from_rows(_rows(text, delimiter, assets), assets)


def _first_sheet(data: bytes, label: str) -> str:
    from mvdask.ingestion.formats.typed import sheets

    try:
        texts = (text for _, text in sheets(io.BytesIO(data), label, None))
        return next(filter(bytes.strip, texts), b"").decode()
    except zipfile.BadZipFile:
        raise ValueError("the workbook is damaged") from None


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = {}
    for name, value in pairs:
        if name in record:
            raise ValueError(f"it names {name!r} twice")
        record[name] = value
    return record


def _rows(text: str, delimiter: str, assets: pd.Index) -> list[list[str]]:
    """Rows of one length, less titles, comments, and empty rows and columns."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    rows: list[list[str]] = []
    for cells in reader:
        row = [_name(cell, assets) for cell in cells]
        if not any(row):
            continue
        is_title = not rows and not any(row[1:])
        if (is_title or row[0].startswith("# ")) and row[0] not in assets:
            continue
        width = len(rows[0] if rows else row)
        if any(row[width:]):
            raise ValueError(f"line {reader.line_num} has more cells than the first")
        rows.append((row + [""] * width)[:width])
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    if len(columns) < 2:
        raise ValueError("it needs a column of names, and one or more of values")
    return [list(row) for row in zip(*columns, strict=True)]


def _from_rows(rows: list[list[str]], assets: pd.Index) -> pd.DataFrame:
    first = rows[0]
    names_asset = first[0] in assets and first != ["asset", "weight"]
    if names_asset or (len(first) == 2 and first[0] and is_number(first[1])):
        header = [str(place) for place in range(len(first))]
    else:
        header, rows = first, rows[1:]
    table = pd.DataFrame(rows, columns=header, dtype=object)
    if len(header) > 2 and _is_row_counter(table, assets):
        table = table.iloc[:, 1:]
    named = [0] + [
        place
        for place, name in enumerate(table.columns)
        if role_of(name) == "asset" and name not in assets
    ]
    key = max(named, key=lambda place: table.iloc[:, place].isin(assets).sum())
    others = [place for place in range(table.shape[1]) if place != key]
    return table.iloc[:, others].set_axis(pd.Index(table.iloc[:, key], object, name="name"))


def _is_row_counter(table: pd.DataFrame, assets: pd.Index) -> bool:
    """The index that pandas saves unless told not to."""
    cells, following = table.iloc[:, 0], table.columns[1]
    if not is_saved_index(table.columns[0]) or not all(map(str.isdigit, cells)):
        return False
    return following.lower() in ("asset", "group", "name") or (
        role_of(following) == "asset" and not cells.isin(assets).all()
    )


def _name(cell: str, assets: pd.Index) -> str:
    known = (name for name in (from_cell(cell), cell) if name in assets)
    return next(known, from_cell(unicodedata.normalize("NFC", cell.strip())))
