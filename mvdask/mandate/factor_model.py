"""`FactorModel`: a user's or a vendor's risk model, or one that was built from a panel."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.formatting import counted
from mvdask.mandate.model_file import ModelContents, read_model, write_model
from mvdask.options.declaration import TableLike
from mvdask.panel.calendar import label_text
from mvdask.panel.location import Location
from mvdask.tables.labels import positions
from mvdask.tables.model_tables import read_tables
from mvdask.tables.reader import Tables


class FactorModel:
    """The covariance X·F·X' + diag(d), for `Estimates(risk_model=...)` and `solve`.

    Variances are annual fractions: 0.09 is a volatility of 30% a year. Each table is a pandas
    object, or the path of a CSV, Excel, Parquet or JSON file. They are matched by label.

    Parameters
    ----------
    exposures : table of assets × factors
        X. Or a row for each asset and factor, where a pair that is left out is 0.
    factor_covariance : table of factors × factors
        F, or one triangle of it. Or a row for each pair of factors.
    specific_variance : table by asset
        d, each 0 or more.
    end : date, optional
        The last date that the model knows of. Using it on earlier bars then gets a warning.
    halted : list of assets, optional
        Those that cannot be traded. With no panel, a holding of one stays as it is, and none is
        bought.
    storage_options : dict, optional
        fsspec's options for URLs.

    Attributes
    ----------
    exposures, factor_covariance : DataFrame
    specific_variance : Series
        The checked tables, in the order of the exposures. To change one, make a new model.
    end : Timestamp or None
    halted : tuple
        The assets that could not be traded at `end`.
    young : tuple
        The assets that were listed too late for `min_coverage`. With no panel, none is bought.
    excluded : tuple
        The assets that `risk_model` saw, but had too few returns to estimate.

    Raises
    ------
    InputError
        If the labels do not match, a variance is negative, or F is indefinite.

    Examples
    --------
    >>> import pandas as pd
    >>> model = mvdask.FactorModel(
    ...     pd.DataFrame({"market": {"A": 1.0, "B": 1.0}}),
    ...     pd.DataFrame({"market": {"market": 0.03}}),
    ...     pd.Series({"A": 0.01, "B": 0.04}),
    ... )
    >>> model.save("model.nc")
    >>> best = mvdask.optimize(estimates=mvdask.Estimates(risk_model="model.nc"))
    >>> best.weights.round(3).to_dict()
    {'A': 0.8, 'B': 0.2}
    """

    def __init__(
        self,
        exposures: TableLike,
        factor_covariance: TableLike,
        specific_variance: TableLike,
        *,
        end: Any = None,
        halted: Iterable[Any] = (),
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        try:
            last = None if end is None else pd.Timestamp(end)
        except (TypeError, ValueError):
            raise InputError(f"`end` is {end!r}: give a date, such as 2024-12-31") from None
        reader = Tables(pd.Index([], dtype=object), storage_options)
        tables = read_tables(exposures, factor_covariance, specific_variance, reader)
        names = pd.Index([halted] if isinstance(halted, str) else list(halted)).unique()
        is_halted = positions(names, tables[0].index, "`halted`", complete=False) >= 0
        self._contents = ModelContents(*tables, last, tuple(tables[0].index[is_halted].tolist()))

    @property
    def exposures(self) -> pd.DataFrame:
        return self._contents.exposures

    @property
    def factor_covariance(self) -> pd.DataFrame:
        return self._contents.factor_covariance

    @property
    def specific_variance(self) -> pd.Series:
        return self._contents.specific_variance

    @property
    def end(self) -> pd.Timestamp | None:
        return self._contents.end

    @property
    def halted(self) -> tuple[Any, ...]:
        return self._contents.halted

    @property
    def excluded(self) -> tuple[Any, ...]:
        return self._contents.excluded

    @property
    def young(self) -> tuple[Any, ...]:
        return self._contents.young

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> FactorModel:
        """Read what `save` or `risk_model` wrote, at a path or URL."""
        return model_of(read_model(Location(path, storage_options)))

    def save(
        self, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write one NetCDF file, whole or not at all. It replaces a model, and no other file."""
        write_model(Location(path, storage_options), self._contents)

    def to_dict(self) -> dict[str, Any]:
        """What `mvdask risk-model --json` prints."""
        assets, factors = self.exposures.shape
        record = {"assets": assets, "factors": factors, "end": self.end and label_text(self.end)}
        counts = {name: len(getattr(self, name)) for name in ("halted", "young", "excluded")}
        return record | {name: count for name, count in counts.items() if count}

    def __repr__(self) -> str:
        assets, factors = self.exposures.shape
        end = f", to {label_text(self.end)}" if self.end else ""
        return f"<FactorModel: {counted(assets, 'asset')} × {counted(factors, 'factor')}{end}>"


def model_of(contents: ModelContents) -> FactorModel:
    """From tables that are known to be sound."""
    model = FactorModel.__new__(FactorModel)
    model._contents = contents
    return model
