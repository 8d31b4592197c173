"""Weights as files. Each appears whole or not at all."""

from __future__ import annotations

import os

import pandas as pd

from mvdask.panel.location import write_whole

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_text(cell: object) -> str:
    """A name that a spreadsheet will show, and not run."""
    text = str(cell)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def write_weights(weights: pd.Series, path: str | os.PathLike[str]) -> None:
    table = pd.DataFrame({"asset": weights.index.map(as_text), "weight": weights.to_numpy()})
    write_whole(path, table.to_csv(index=False).encode())
