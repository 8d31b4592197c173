"""Reads a supplied risk model, which may be one for each date."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.mandate.factor_model import FactorModel, model_of
from mvdask.mandate.model_file import ModelContents
from mvdask.notices import warn
from mvdask.options.estimates import model_files
from mvdask.options.settings import Settings
from mvdask.options.table import Table
from mvdask.panel.calendar import label_text, wall_clock
from mvdask.panel.location import Location
from mvdask.tables.dated import Bar, Dated, stamps_of
from mvdask.tables.dated_tables import dated
from mvdask.tables.folders import date_in_name, file_name, files_in
from mvdask.tables.labels import flat, some
from mvdask.tables.model_tables import read_tables
from mvdask.tables.names import Names
from mvdask.tables.read_once import TablesReadOnce

WHAT = "risk_model"
Storage = Mapping[str, Any] | None


class DatedModel(FactorModel):
    """A model for each date. Where there is no bar to choose by, it is the latest."""

    def __init__(self, models: Dated) -> None:
        self.models = models

    @property
    def _contents(self) -> ModelContents:  # type: ignore[override]
        return self.models.entry(len(self.models.stamps) - 1)._contents


def read_supplied_model(settings: Settings) -> None:
    """Where the settings give a model's files or tables, put the model in their place."""
    given, options = settings.estimates.risk_model, settings.storage_options
    parts: Sequence[Any] = given if isinstance(given, list | tuple) else model_files(given)
    model: FactorModel
    if isinstance(given, Mapping):
        if not given:
            raise InputError("`risk_model` is empty: give a model for each date")
        model = _by_date(stamps_of(given, WHAT), list(given.values()), options)
    elif len(parts) == 1 and (files := models_in(Location(parts[0], options))) is not None:
        model = _of_folder(files, options)
    elif parts:
        model = _of_tables(parts, options) if len(parts) == 3 else _one(parts[0], options)
    else:
        return
    settings.estimates = replace(settings.estimates, risk_model=model)


def models_in(location: Location) -> list[str] | None:
    """The saved models in a folder, or None if it is not one."""
    if location.url.endswith(".nc") or (files := files_in(location)) is None:
        return None
    if not (models := [file for file in files if file.endswith(".nc")]):
        raise InputError(f"{location.name} has no saved model (.nc): save one for each date there")
    dates = {None, *map(date_in_name, models)}
    if others := [file_name(file) for file in files if date_in_name(file) not in dates]:
        warn(
            f"{location.name} has no saved model (.nc) for the date of {some(pd.Index(others))}, "
            "which is not read: if it is a model, save it with FactorModel.save",
            "other files among models",
        )
    return models


def _one(given: Any, options: Storage) -> FactorModel:
    if isinstance(given, str | os.PathLike):
        return FactorModel.load(given, storage_options=options)
    if isinstance(given, list | tuple) and len(given) == 3:
        return FactorModel(*given, storage_options=options)
    if not isinstance(given, FactorModel):
        raise InputError("each date of `risk_model` needs an mvdask.FactorModel, or its path")
    return given


def _by_date(stamps: pd.DatetimeIndex, models: list[Any], options: Storage) -> DatedModel:
    def load(place: int) -> FactorModel:
        model, date = _one(models[place], options), stamps[place]
        if model.end is not None and model.end.date() > date.date():
            warn(
                f"the risk model of {label_text(date)} knows the bars up to "
                f"{label_text(model.end)}, so it looks ahead: date it by its last bar",
                "dated model looks ahead",
            )
        return model

    return DatedModel(Dated(WHAT, stamps, load))


def _of_folder(files: list[str], options: Storage) -> DatedModel:
    """Dated by their names, so that only those in use are read, or else by their `end`."""
    dates = [date_in_name(file) or "" for file in files]
    if all(len(date) == len("2024-01-31") for date in dates):
        return _by_date(stamps_of(dates, WHAT), files, options)
    models = [_one(file, options) for file in files]
    for file, model in zip(files, models, strict=True):
        if model.end is None:
            raise InputError(
                f"{Location(file).name} has no `end`: put a date such as 2024-01-31 in the name of "
                "each model in that folder"
            )
    return _by_date(stamps_of([model.end for model in models], WHAT), models, options)


def _of_tables(parts: Sequence[Any], options: Storage) -> FactorModel:
    """The exposures, covariance and variances, of which any may be dated."""
    tables = TablesReadOnce(pd.Index([], dtype=object), options)
    exposures = dated(parts[0], "exposures", tables)
    names = Names(())
    if not hasattr(parts[2].path if isinstance(parts[2], Table) else parts[2], "dims"):
        latest = exposures.entry(exposures.place(None)) if exposures else parts[0]
        rows = flat(tables.frame(latest, "exposures")).select_dtypes(exclude="float")
        names = Names(str(cell) for _, cells in rows.iloc[:, :2].items() for cell in cells.unique())
    found = [
        exposures,
        dated(parts[1], "factor_covariance", tables),
        dated(parts[2], "specific_variance", tables, names),
    ]

    def model(entries: Sequence[Any], end: Any = None) -> FactorModel:
        return model_of(
            ModelContents(*read_tables(entries[0], entries[1], entries[2], tables), end)
        )

    if not (changing := [each for each in found if each]):
        return model(parts)
    if len({each.stamps.tz is None for each in changing}) > 1:
        raise InputError("some of the risk model's tables have a time zone: give all one, or none")
    stamps = changing[0].stamps.append([each.stamps for each in changing[1:]]).unique()
    stamps = stamps_of(stamps[stamps >= max(each.stamps[0] for each in changing)], WHAT)
    models = Dated(WHAT, stamps, partial(_at, stamps, parts, found, model))
    models.rolls_back = any(each.rolls_back for each in changing)
    return DatedModel(models)


def _at(
    stamps: pd.DatetimeIndex,
    parts: Sequence[Any],
    found: list[Dated | None],
    model: Callable[..., FactorModel],
    place: int,
) -> FactorModel | None:
    """From each table's latest entry at that date."""
    time, entries = stamps[place], list(parts)
    bar = Bar(time, int(wall_clock(stamps)[place]), 0)
    for at, table in enumerate(found):
        if table:
            entries[at] = table.entry(latest := table.place(bar))
            if table.stamps[latest] < time:
                table.warn_if_stale(latest, bar)
    try:
        return model(entries, time)
    except InputError as error:
        raise InputError(f"in the risk model of {label_text(time)}, {error}") from None
