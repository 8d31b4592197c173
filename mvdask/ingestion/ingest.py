"""Vendors' files to a store."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from mvdask.errors import InputError
from mvdask.ingestion.notes import ReadContext
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.pipeline.build import build
from mvdask.ingestion.pipeline.sources import find_parts
from mvdask.panel.location import Location
from mvdask.panel.writer import appending, new_store


def ingest(
    sources: Any,
    out: str | os.PathLike[str],
    *,
    append: bool = False,
    overwrite: bool = False,
    options: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    r"""Read files of prices or returns into a store, in bounded memory.

    A store holds a panel: simple returns as fractions, with shape (periods, assets).

    Parameters
    ----------
    sources : path, list of paths, DataFrame or DataArray
        Files, folders, globs or fsspec URLs of CSV, Parquet or xlsx. Or a table in memory, such
        as one with a row for each time and a column for each asset.
    out : path
        The store's folder or URL.
    append : bool
        Add later bars and new assets to the store at `out`.
    overwrite : bool
        Replace the store at `out`. Nothing but a store is ever replaced.
    options : ReadOptions, optional
        The session, time zone and grid, and anything that should not be left to detection.
    storage_options : mapping, optional
        Passed to fsspec for every URL.

    Returns
    -------
    dict
        The summary that ``mvdask info`` shows: ``assets``, ``periods``, ``start``, ``end``,
        ``timezone``, ``periods_per_year``, ``missing_share`` (a fraction), ``files``, ``guesses``
        (what was detected), ``dropped`` (counts by cause) and ``largest_moves``.

    Raises
    ------
    InputError
        If the input is damaged or ambiguous, or contradicts the store that it is appended to.

    Examples
    --------
    Three days of prices give two returns for each asset.

    >>> from pathlib import Path
    >>> rows = ["date,A,B", "2024-01-02,100,50", "2024-01-03,101,49", "2024-01-04,103,50"]
    >>> _ = Path("prices.csv").write_text("\n".join(rows))
    >>> summary = mvdask.ingest("prices.csv", "prices.zarr")
    >>> summary["periods"], summary["assets"], summary["start"]
    (2, 2, '2024-01-03')
    """
    if append and overwrite:
        raise InputError("`append=True` and `overwrite=True` exclude each other: pass one")
    if not isinstance(options, ReadOptions | None):
        raise InputError(f"options must be a mvdask.ReadOptions, not {type(options).__name__}")
    context = ReadContext(options or ReadOptions())
    parts = find_parts(sources, context.options, storage_options, context.notes)
    target = Location(out, storage_options)
    if append:
        with appending(target) as store:
            return build(parts, context, target, store)
    with new_store(target, overwrite=overwrite) as location:
        return build(parts, context, location, None)
