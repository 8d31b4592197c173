"""Matches users' numbers to assets: by label wherever they carry one."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError

TOTAL_ROW = re.compile(
    r"(?i)((grand|sub|account|portfolio|fund|net|positions?|equity|equities|stocks?)[- ]?)?totals?"
    r"(:| (of |for )?(portfolio|account|fund|net assets|holdings|investments|equit(y|ies)|stocks?"
    r"|cash|weights?|(market )?value)\b.*| \(.*\))?"
    r"|(sum|summe|gesamt|totale|totaal|totalt|summa|итого|合计|总计|合計|합계):?"
)


def refuse_repeats(labels: pd.Index, what: str) -> None:
    if labels.has_duplicates:
        twice = some(labels[labels.duplicated()].unique())
        raise InputError(f"{what} names {twice} twice: keep one")


def labelled(values: Any) -> pd.Series | None:
    if isinstance(values, Mapping):
        return pd.Series(values)
    if hasattr(values, "to_series") and getattr(values, "ndim", 0) == 1 and values.indexes:
        return values.to_series()
    return values if isinstance(values, pd.Series) else None


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With the index among the columns, unless it only counts rows, and headings as text."""
    index = table.index
    if index.nlevels > 1 or index.name is not None or not isinstance(index, pd.RangeIndex):
        levels = [name or f"level {place}" for place, name in enumerate(index.names)]
        table = table.rename_axis(levels).reset_index(allow_duplicates=True)
    return table.set_axis(table.columns.to_flat_index().map(str), axis=1)


def as_text(cell: Any) -> str:
    """A label as text, which is empty for a gap. Codes become floats beside gaps."""
    if isinstance(cell, str):
        return cell
    if pd.isna(cell) is True:
        return ""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def some(labels: pd.Index, most: int = 3) -> str:
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(repr(label) for label in labels[:most].tolist()) + more


def positions(labels: pd.Index, assets: pd.Index, what: str, complete: bool) -> np.ndarray:
    """Where each asset is among `labels`, or -1. Labels that are no asset's are refused."""
    labels, assets = labels.to_flat_index(), assets.to_flat_index()
    if not labels.isin(assets).all() and (as_text := assets.map(str)).is_unique:
        # A store's names are text, whatever they were before it was made.
        labels, assets = labels.map(str), as_text
    refuse_repeats(labels, what)
    if len(unknown := labels[~labels.isin(assets)]):
        raise InputError(
            f"{what} names {some(unknown)}, not among the assets ({some(assets)}): correct or "
            "drop them"
        )
    found = labels.get_indexer(assets)
    if complete and (found < 0).any():
        raise InputError(f"{what} has no value for {some(assets[found < 0])}: add one")
    return found


def numbers(values: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} holds something that is not a number: correct it") from None


def per_asset(values: Any, assets: pd.Index, what: str, default: float | None = None) -> np.ndarray:
    """One number for each asset. Labelled values may leave out assets if there is a `default`."""
    series = labelled(values)
    if series is not None:
        found = positions(series.index, assets, what, complete=default is None)
        result = np.append(numbers(series, what), np.nan if default is None else default)[found]
    else:
        result = numbers(values, what)
        if result.ndim == 0:
            result = np.full(len(assets), result)
        if result.shape != (len(assets),):
            raise InputError(
                f"{what} has shape {result.shape} for {len(assets):,} assets: give one number, "
                "one for each asset, or a Series by name"
            )
    if np.isnan(result).any():
        raise InputError(f"{what} is NaN for {some(assets[np.isnan(result)])}: give a number")
    return result
