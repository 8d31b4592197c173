"""A saved factor model: one NetCDF file, which xarray opens. docs/risk.md gives the format."""

from __future__ import annotations

import io
import json
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from crc32c import crc32c

from mvdask.errors import InputError
from mvdask.panel.folders import writing
from mvdask.panel.location import Location, file_in

FORMAT, FORMAT_VERSION = "mvdask factor model", 2
MAGIC = b"CDF\x02"
# The variable that marks the halted assets along each dimension.
HALT_FLAGS = {"asset": "halted", "excluded": "excluded_halted"}


class ModelContents(NamedTuple):
    exposures: pd.DataFrame
    factor_covariance: pd.DataFrame
    specific_variance: pd.Series
    end: pd.Timestamp | None
    # The assets that could not be traded at `end`, those with too few returns to estimate, and
    # those that were listed too late for `min_coverage`. Older pickles and files have none.
    halted: tuple[Any, ...] = ()
    excluded: tuple[Any, ...] = ()
    young: tuple[Any, ...] = ()


def require_replaceable(location: Location) -> None:
    """A model may take the place of a model, and of nothing else."""
    if location.exists() and FORMAT.encode() not in _read(location, "cannot be replaced")[:1024]:
        raise InputError(f"{location.name} is there, and is not a risk model: choose another path")


def write_model(location: Location, model: ModelContents) -> None:
    import xarray as xr

    require_replaceable(location)
    labels = {"asset": model.exposures.index, "factor": model.exposures.columns}
    if model.excluded:  # NetCDF 3 has no empty dimension.
        labels["excluded"] = pd.Index(list(model.excluded), tupleize_cols=False)
    names = {axis: np.array([str(n) for n in each], object) for axis, each in labels.items()}
    dataset = xr.Dataset(
        {
            "exposures": (("asset", "factor"), model.exposures.to_numpy()),
            "factor_covariance": (("factor", "other_factor"), model.factor_covariance.to_numpy()),
            "specific_variance": ("asset", model.specific_variance.to_numpy()),
        },
        names | {"other_factor": names["factor"]},
        {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": _checksum(model)},
    )
    for axis, each in labels.items():
        dataset[axis].attrs["labels"] = "integers" if each.dtype.kind in "iu" else "text"
        if axis in HALT_FLAGS:
            flags = pd.Index(names[axis]).isin(set(map(str, model.halted)))
            dataset[HALT_FLAGS[axis]] = axis, flags.astype(np.int8)
    dataset["young"] = "asset", labels["asset"].isin(model.young).astype(np.int8)
    if model.end is not None:
        dataset.attrs["end"] = model.end.isoformat()
    folder, key = file_in(location)
    with writing(location):
        folder.write(key, dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT"))


def read_model(location: Location) -> ModelContents:
    import xarray as xr

    data, name = _read(location, "is not a saved risk model"), location.name
    if not data.startswith(MAGIC) or FORMAT.encode() not in data[:1024]:
        raise InputError(
            f"{name} is not a saved risk model: make one with `mvdask risk-model`, or give three "
            "files: the exposures, the factor covariance and the specific variances"
        )
    damaged = InputError(f"{name} is damaged or was edited: copy, build or save it again")
    try:
        dataset = xr.load_dataset(io.BytesIO(data), engine="scipy")
        del data
        if (version := int(dataset.attrs["format_version"])) <= FORMAT_VERSION:
            assets, factors = _labels(dataset["asset"]), _labels(dataset["factor"])
            exposures = np.ascontiguousarray(dataset["exposures"].values.T, float).T
            model = ModelContents(
                pd.DataFrame(exposures, assets, factors, copy=False),
                pd.DataFrame(dataset["factor_covariance"].values.astype(float), factors, factors),
                pd.Series(dataset["specific_variance"], assets, float, "specific_variance"),
                pd.Timestamp(dataset.attrs["end"]) if "end" in dataset.attrs else None,
            )
            if version > 1:
                model = _with_halts(model, dataset)
            if dataset.attrs["checksum"] == _checksum(model, version):
                return model
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
        raise damaged from None
    if version <= FORMAT_VERSION:
        raise damaged
    raise InputError(
        f"{name} has format version {version}, and this mvdask reads up to {FORMAT_VERSION}: "
        "upgrade mvdask"
    )


def _labels(names: Any) -> pd.Index:
    return pd.Index(names.values.tolist()).map(int if names.labels == "integers" else str)


def _with_halts(model: ModelContents, dataset: Any) -> ModelContents:
    names = {axis: _labels(dataset[axis]) for axis in HALT_FLAGS if axis in dataset.dims}
    halted = [each[dataset[HALT_FLAGS[axis]].values != 0].tolist() for axis, each in names.items()]
    young = names["asset"][dataset["young"].values != 0].tolist()
    model = model._replace(young=tuple(young))
    return model._replace(halted=tuple(chain(*halted)), excluded=tuple(names.get("excluded", ())))


def _read(location: Location, fault: str) -> bytes:
    if not location.exists():
        raise InputError(f"{location.name} does not exist: make it with `mvdask risk-model`")
    filesystem, path = location.filesystem()
    if filesystem.isdir(path):
        raise InputError(f"{location.name} is a folder, and so {fault}: give a file")
    folder, key = file_in(location)
    return folder.read(key)


def _checksum(model: ModelContents, version: int = FORMAT_VERSION) -> str:
    labels = [*model.exposures.index, *model.exposures.columns]
    total = crc32c("\n".join(map(str, labels)).encode())
    for table in model[:3]:
        total = crc32c(np.ascontiguousarray(table.to_numpy().T, "<f8").data.cast("B"), total)
    if version > 1:
        names = (sorted(map(str, each)) for each in (model.halted, model.excluded, model.young))
        total = crc32c(json.dumps([model.end and model.end.isoformat(), *names]).encode(), total)
    return f"{total:08x}"
