"""Opens NetCDF and HDF5 files, by xarray or by pandas, once it is safe to."""

from __future__ import annotations

import io
import os
import pickle
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.notes import quoted
from mvdask.panel.encoded import check_size

# PyTables is not safe on threads.
_PYTABLES = threading.Lock()
# What pandas itself pickles into a file: arrays of text, time zones and frequencies.
_HARMLESS = re.compile(
    r"numpy:(ndarray|dtype)|numpy\._?core\.multiarray:(_reconstruct|scalar)|_codecs:encode|"
    r"datetime:(date|datetime|timedelta|timezone)|zoneinfo:ZoneInfo|pytz:_(p|UTC)|"
    r"dateutil\.tz(\.tz)?:(tzutc|tzoffset)|copy_?reg:_reconstructor|(__builtin__|builtins):object|"
    r"pandas\.(_libs\.tslibs|tseries)\.offsets:[A-Z]\w+"
)


def _library(name: str, label: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{label} is an HDF5 or NetCDF 4 file: to read it, install the extra with "
            "pip install '.[hdf5]' in mvdask's clone"
        ) from None


def pandas_keys(handle: IO[bytes], label: str) -> list[str]:
    """The tables that pandas saved in an HDF5 file. Refuses one that is too large or not plain."""
    h5py, keys = _library("h5py", label), []
    _library("hdf5plugin", label)  # It lets h5py read Blosc, which pandas compresses with.
    size = handle.seek(0, io.SEEK_END)
    with h5py.File(handle, "r") as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        if any(isinstance(link, h5py.ExternalLink) for link in links.values()):
            raise _elsewhere(label)
        nodes = {name: file[name] for name, link in links.items() if type(link) is h5py.HardLink}
        arrays = [node for node in nodes.values() if isinstance(node, h5py.Dataset)]
        for array in arrays:
            if array.external or array.is_virtual:
                raise _elsewhere(label)
            check_size(label, array.shape or (), array.chunks or (), array.dtype.itemsize)
        limits.check_expansion(
            label, size, sum(array.nbytes for array in arrays if array.shape) // 20
        )
        keys = [name for name, node in nodes.items() if "pandas_type" in node.attrs]
        for node in (file, *nodes.values()) if keys else ():
            for payload in _pickles(node):
                _require_harmless(payload, label)
    # A categorical column's categories are a table within its table.
    return [key for key in keys if not any(key.startswith(f"{other}/meta/") for other in keys)]


def _elsewhere(label: str) -> InputError:
    return InputError(f"{label} keeps its data in other files: name those, or save it whole")


def _pickles(node: Any) -> Iterator[bytes]:
    """Everything in a node that PyTables might unpickle."""
    for name in node.attrs:
        value = node.attrs[name]
        for each in np.ravel(value) if isinstance(value, np.ndarray) else [value]:
            if isinstance(each, bytes | str):
                yield each.encode(errors="surrogateescape") if isinstance(each, str) else each
    if getattr(node, "dtype", None) is not None and node.dtype.kind == "O":
        for row in np.ravel(node[()]) if node.shape else ():
            yield row.tobytes() if isinstance(row, np.ndarray) else bytes(row)


class _Vetting(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module in ("builtins", "__builtin__") and name == "getattr":
            return _zone_maker
        if not _HARMLESS.fullmatch(f"{module}:{name}"):
            raise PermissionError(f"{module}.{name}")
        return super().find_class(module, name)


def _zone_maker(owner: Any, name: str) -> Any:
    """The one use of `getattr` that is let through, which is how a time zone is pickled."""
    if name != "_unpickle":
        raise PermissionError(name)
    return owner._unpickle


def _require_harmless(payload: bytes, label: str) -> None:
    """pandas unpickles parts of a file, which could run any code that the file names."""
    for encoding in ("ASCII", "latin1", "bytes"):
        try:
            _Vetting(io.BytesIO(payload), encoding=encoding).load()
        except PermissionError as error:
            raise InputError(
                f"{label} holds a pickled {quoted(error)}, and loading it could run code: if you "
                "trust the file, pass the DataFrame that pandas.read_hdf gives"
            ) from None
        except Exception:  # It is plain text.
            continue


def pandas_tables(
    handle: IO[bytes], label: str, keys: list[str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    _library("tables", label)
    with _on_disk(handle) as path:
        for key in keys:
            try:
                with _PYTABLES:
                    table = pd.read_hdf(path, key)
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                raise InputError(f"pandas cannot read {quoted(key)} in {label}: {error}") from None
            yield key, pd.DataFrame(table)


@contextmanager
def _on_disk(handle: IO[bytes]) -> Iterator[str]:
    if isinstance(handle, io.BufferedReader) and os.path.isfile(handle.name):
        yield handle.name
        return
    with tempfile.TemporaryDirectory(prefix="mvdask-") as folder:
        handle.seek(0)
        with open(path := os.path.join(folder, "table.h5"), "wb") as copy:
            shutil.copyfileobj(handle, copy)
        yield path


@contextmanager
def dataset_in(handle: IO[bytes], label: str, is_hdf5: bool, group: str | None) -> Iterator[Any]:
    """The file's variables as a lazy xarray Dataset, still encoded."""
    import xarray as xr

    options: dict[str, Any] = {"engine": "scipy"}
    if is_hdf5:
        _library("h5netcdf", label)
        options = {"engine": "h5netcdf", "phony_dims": "sort", "group": group}
    with _on_disk(handle) as path:
        try:
            dataset = xr.open_dataset(path, decode_cf=False, cache=False, **options)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(f"{label} is damaged, or cut short: {str(error)[:200]}") from None
        try:
            yield dataset
        finally:
            with suppress(Exception):
                dataset.close()
