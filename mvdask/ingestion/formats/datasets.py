"""Sets of named arrays or tables: Zarr groups, xarray Datasets, and NetCDF and HDF5 files."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, TYPE_CHECKING, Any

from mvdask.errors import InputError
from mvdask.ingestion.discovery.files import EXTENSIONS
from mvdask.ingestion.formats.arrays import FramePart, is_matrix, slabs
from mvdask.ingestion.notes import ReadContext, quoted
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.columns import choose_field
from mvdask.ingestion.parsing.side_tables import NoPrices
from mvdask.ingestion.parsing.vocabulary import is_surely_field, role_of
from mvdask.panel.location import Location
from mvdask.panel.store import is_foreign_zarr

if TYPE_CHECKING:
    import xarray as xr


def is_array(data: Any) -> bool:
    """Whether this is an array or a set of them, from NumPy, Dask, xarray or Zarr."""
    return hasattr(data, "ndim") or hasattr(data, "data_vars") or hasattr(data, "array_keys")


def panel_of(data: Any, context: ReadContext, label: str = "the arrays") -> xr.DataArray:
    """An array, or a set's array of prices or returns, with dimensions (time, asset)."""
    from mvdask.panel.foreign import labelled

    return labelled(data, partial(_variable, label, context))


def zarr_panel(
    path: str | os.PathLike[str], context: ReadContext, storage_options: Mapping[str, Any] | None
) -> xr.DataArray | None:
    """The panel in a Zarr that is zipped or that another program saved. None for any other path."""
    location, is_zipped = Location(path, storage_options), False
    if location.url.lower().endswith(".zip"):
        from mvdask.panel.encoded import zipped_root

        is_zipped = zipped_root(location) is not None
    if not (is_zipped or is_foreign_zarr(location)):
        return None
    from mvdask.panel.foreign import open_zarr

    return open_zarr(location, partial(_variable, location.name, context), is_zipped)


def _variable(label: str, context: ReadContext, names: Sequence[str]) -> str:
    options = context.options
    if not options.value_column and len(names) == 1:
        return names[0]
    if not options.value_column and "returns" in names and options.kind != "prices":
        options = replace(options, value_column="returns")
    name, plan = choose_field(label, list(names), options)
    for guess in plan.guesses:
        context.notes.guess(guess)
    for warning in plan.warnings:
        context.notes.warn(f"{label}: {warning}", topic=warning)
    return name


def read_datasets(
    handle: IO[bytes], path: str, label: str, context: ReadContext, is_hdf5: bool
) -> Iterator[Bars]:
    from mvdask.ingestion.formats import hdf5
    from mvdask.panel.encoded import decoded

    if is_hdf5 and (keys := hdf5.pandas_keys(handle, label)):
        yield from _pandas_bars(handle, path, label, context, keys)
        return
    with hdf5.dataset_in(handle, label, is_hdf5, context.options.sheet) as dataset:
        if not dataset.data_vars:
            raise InputError(f"{label} has no arrays at its top: name their group as the `sheet`")
        if "format_version" in dataset.attrs and "factor" in dataset.dims:
            raise NoPrices(label, "risk models")
        if len(dataset.dims) == 1 or all(array.ndim < 2 for array in dataset.data_vars.values()):
            table = decoded(dataset).to_dataframe()
            yield from FramePart(table, label, path).read(context)
            return
        for part in slabs(panel_of(dataset, context, label), label, path):
            yield from part.read(context)


def _pandas_bars(
    handle: IO[bytes], path: str, label: str, context: ReadContext, keys: list[str]
) -> Iterator[Bars]:
    """The one table of a file, or its table of prices, or its table for each asset."""
    from mvdask.ingestion.formats.hdf5 import pandas_tables

    have, wanted = ", ".join(map(quoted, keys[:8])), context.options.sheet
    fields = [key for key in keys if is_surely_field(key) and role_of(key) in ("price", "return")]
    chosen = keys
    if wanted:
        if not (chosen := [key for key in keys if key == wanted.strip("/")]):
            raise InputError(f"{label} has no `sheet` {quoted(wanted)}: it has {have}")
    elif len(keys) > 1 and fields:
        options = replace(context.options, value_column=None)
        try:
            chosen = [choose_field(label, keys, options)[0]]
        except InputError:
            raise InputError(f"{label} has the tables {have}: choose one with `sheet`") from None
        context.notes.guess(f"the table is {chosen[0]} (`sheet`)")
    context.notes.drop("tables that were not read (`sheet`)", len(keys) - len(chosen))
    for key, table in pandas_tables(handle, label, chosen):
        if len(chosen) == 1:
            own = f"{EXTENSIONS.sub('', path)}/{key}" if len(keys) > 1 else path
            yield from FramePart(table, label, own, key).read(context)
        elif is_matrix(table, context) and not any(map(is_surely_field, map(str, table.columns))):
            raise InputError(f"{label} has the tables {have}: choose one with `sheet`")
        else:
            own = f"{EXTENSIONS.sub('', path)}/{key}"
            try:
                yield from FramePart(table, f"{label}, table {key}", own).read(context)
            except NoPrices as side:
                side.pass_over(context.notes)
