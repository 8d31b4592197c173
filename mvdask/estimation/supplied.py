"""A supplied factor model as a window's risk, with a panel or in place of one."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.options.estimates import FactorTables
from mvdask.panel.calendar import label_text
from mvdask.risk.factors import Factors

# A model and a panel whose variances differ by more than this factor disagree on what a year is.
MOST_RATIO = 10


def supplied_factors(model: FactorTables, assets: pd.Index, periods_per_year: float) -> Factors:
    """The model for one window: over its assets, and for one of its periods."""
    exposures, specific = model.exposures.to_numpy().T, model.specific_variance.to_numpy()
    if not model.exposures.index.equals(assets):
        places = model.exposures.index.map(str).get_indexer(assets.map(str))
        if len(missing := assets[places < 0].tolist()):
            more = f" and {len(missing) - 3:,} more" if len(missing) > 3 else ""
            raise InputError(
                f"the risk model lacks {', '.join(map(repr, missing[:3]))}{more}, of the "
                f"{len(assets):,} assets to choose from: add them to it, or leave them out"
            )
        exposures, specific = exposures.take(places, axis=1), specific[places]
    names = [str(name) for name in model.exposures.columns]
    covariance = np.ascontiguousarray(model.factor_covariance.to_numpy()) / periods_per_year
    return Factors(names, np.ascontiguousarray(exposures), covariance, specific / periods_per_year)


def warn_of_look_ahead(model: FactorTables | None, last: object) -> None:
    """`last` is the last bar that the weights may know of."""
    if model is None or model.end is None or not isinstance(last, pd.Timestamp):
        return
    end = model.end.tz_convert(last.tz) if model.end.tz and last.tz else model.end
    if end.date() > last.date():
        warnings.warn(
            f"the risk model knows the bars up to {label_text(end)}, so weights for "
            f'{label_text(last)} look ahead: build it with an earlier `end`, or use `risk_model="'
            'factor"`',
            MvdaskWarning,
            stacklevel=4,
        )


def warn_of_unknown_year(modelled: np.ndarray, measured: np.ndarray) -> None:
    """For a panel with no dates, whose means are then taken for annual ones."""
    if np.median(modelled) > MOST_RATIO * np.median(measured):
        warnings.warn(
            "the risk model is annual, and the panel has no dates, so each bar counts as a year: "
            "set `periods_per_year`",
            MvdaskWarning,
            stacklevel=4,
        )
