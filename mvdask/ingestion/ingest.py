"""Vendors' files to a store."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mvdask.errors import InputError
from mvdask.ingestion import view_store
from mvdask.ingestion.assembly.build import build
from mvdask.ingestion.assembly.rules import HoldsReturns
from mvdask.ingestion.assembly.sources import find_parts
from mvdask.ingestion.formats.parts import Part
from mvdask.ingestion.inputs import open_source, store_among
from mvdask.ingestion.notes import ReadContext
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.updates import Update
from mvdask.panel.location import Location
from mvdask.panel.store import Store
from mvdask.panel.writer import appending, new_store


def ingest(
    sources: Any,
    out: str | os.PathLike[str],
    *,
    append: bool = False,
    overwrite: bool = False,
    options: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
    strict: bool = False,
    revise: bool = False,
    rename: Mapping[str, str] | None = None,
    split: str | Sequence[str] | None = None,
    drop_from: Any = None,
) -> dict[str, Any]:
    r"""Read files of prices or returns into a store, in bounded memory.

    A store holds a panel: simple returns as fractions, with shape (periods, assets).

    Parameters
    ----------
    sources : path, list of paths, DataFrame or DataArray
        Files, folders, globs or fsspec URLs of CSV, Parquet, Feather, xlsx, NetCDF or HDF5, or a
        Zarr. Or another store, to keep a view of it. Or a table in memory, such
        as one with a row for each time and a column for each asset. None, if the store is
        only to take `rename`, `split` or `drop_from`.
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
    strict : bool
        Store nothing and raise, where an append would warn of its new bars or a rebuild of the
        history that it loses.
    revise : bool
        In an append, let the given values replace stored ones and fill in the past. The store is
        written again from the first bar that changes.
    rename : mapping, optional
        The new name of each renamed asset, such as ``{"FB": "META"}``. Its history goes with it,
        and the store goes on reading the old name as the new.
    split : str or list of str, optional
        Splits that the prices are not adjusted for, such as ``"KO=2:1@2024-04-23"``: the asset,
        new shares for old ones, and the first date of the new prices. The store remembers them.
    drop_from : date, optional
        In an append, first remove the stored bars of this date and later.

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

    The vendor corrects a price, and then a ticker changes.

    >>> _ = Path("corrected.csv").write_text("date,A,B\n2024-01-04,102,50")
    >>> _ = mvdask.ingest("corrected.csv", "prices.zarr", append=True, revise=True)
    >>> _ = mvdask.ingest(None, "prices.zarr", append=True, rename={"B": "C"})
    >>> mvdask.open_panel("prices.zarr").to_pandas().iloc[-1].astype(float).round(4).to_dict()
    {'A': 0.0099, 'C': 0.0204}
    """
    update = Update.of(strict, revise, rename, split, drop_from)
    if not append and (revise or drop_from is not None):
        option = "`revise=True`" if revise else "`drop_from`"
        raise InputError(f"{option} changes a store that exists: pass `append=True` with it")
    target = Location(out, storage_options)
    return ingest_into(target, sources, update, append, overwrite, options)


def ingest_into(
    target: Location,
    sources: Any,
    update: Update,
    append: bool,
    overwrite: bool = False,
    options: ReadOptions | None = None,
) -> dict[str, Any]:
    if append and overwrite:
        raise InputError("`append=True` and `overwrite=True` exclude each other: pass one")
    if not isinstance(options, ReadOptions | None):
        raise InputError(f"options must be a mvdask.ReadOptions, not {type(options).__name__}")
    options, storage_options = options or ReadOptions(), target.storage_options
    if sources is None and not (append and update.needs_no_files):
        raise InputError(
            "there are no files to read: name some, or pass `append=True` with `rename`, `split` "
            "or `drop_from`"
        )
    write = partial(_write, target, update, append, overwrite)
    if sources is None:
        return write([], ReadContext(options))
    origin, store = store_among(sources, storage_options), None
    if origin and origin.url == target.url:
        raise InputError(f"{target.name} cannot be made of itself: give another `out`")
    with suppress(InputError):  # The append will say what is wrong with it.
        store = Store.open(target.url, storage_options) if append else None
    if not (origin or options.overnight is False or "options" in view_store.stored_view(store)):
        context = ReadContext(options)
        with suppress(HoldsReturns):
            return write(find_parts(sources, context, storage_options), context)
    options = view_store.continued(options, store) if store else options
    # A store's returns are open already, so only the writing can cut their large moves.
    rules = replace(view_store.AS_THEY_ARE, max_move=options.max_move if origin else None)
    read = replace(options, max_move=None) if origin else options
    with open_source(sources, read, storage_options) as panel:
        if store and not origin:
            view_store.require_joined(panel, store)
        record = view_store.record_of(options, panel, view_store.stored_view(store))
        return write(view_store.parts_of(panel), ReadContext(rules), record)


def _write(
    target: Location,
    update: Update,
    append: bool,
    overwrite: bool,
    parts: list[Part],
    context: ReadContext,
    view: dict[str, Any] | None = None,
) -> dict[str, Any]:
    if append:
        with appending(target) as store:
            return build(parts, context, target, store, update=update, view=view)
    with new_store(target, overwrite=overwrite) as location:
        replaced = None
        with suppress(InputError):  # There is none, or it is damaged and so has nothing to lose.
            replaced = Store.open(target.url, target.storage_options) if overwrite else None
        return build(parts, context, location, None, update=update, replaced=replaced, view=view)
