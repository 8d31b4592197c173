"""A panel goes in, and its statistical factor model comes out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.estimation.window import open_window, returns_in
from mvdask.mandate.factor_model import FactorModel, model_of
from mvdask.mandate.model_file import ModelContents, require_replaceable
from mvdask.methods import method_for
from mvdask.options.declaration import takes
from mvdask.options.risk_model import RiskModelSettings
from mvdask.panel.location import Location
from mvdask.runtime.gpu_use import fitted_to_gpu
from mvdask.runtime.runner import Runner
from mvdask.stream.large_moves import warn_of_suspect_prices


@takes(RiskModelSettings)
@fitted_to_gpu
def risk_model(asked: RiskModelSettings) -> FactorModel:
    """Build the model that `Estimates(risk_model="factor")` solves on, to keep or to save.

    It runs on the current Dask client, or on threads where there is none. The parameters not
    listed here are those of `optimize`.

    Parameters
    ----------
    source : path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns.
    out : path or URL, optional
        Save the model there, in place of any earlier one.
    window : int or str, optional
        Use only the latest bars up to `end`: a number of them, or "60d", "6mo" or "2y".
    factors, half_life, horizon
        As in `Estimates`.

    Returns
    -------
    FactorModel
        Annualised, for the assets that `optimize` could buy, with the last bar's time as `end`.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=30, periods=500)
    >>> model = mvdask.risk_model("panel.zarr", "model.nc", factors=3)
    >>> model.exposures.shape
    (30, 3)
    >>> mvdask.optimize(estimates=mvdask.Estimates(risk_model="model.nc")).certified
    True
    """
    settings = asked.for_window()
    if asked.out is not None:
        require_replaceable(Location(asked.out, asked.storage_options))
    with (
        open_window(asked.source, asked.sketch, None, settings, True, asked.window) as opened,
        Runner(settings.device, returns_in(opened)) as runner,
    ):
        none_held = np.zeros(len(opened.assets), bool)
        window = opened.estimate(runner, method_for(settings).first_pass, none_held, None)
        warn_of_suspect_prices(
            *(window.moves, window.deviations, window.times, window.first_row),
            *(opened.assets, np.zeros(len(opened.assets))),
        )
    found, assets, last = window.risk.factors, window.universe.assets, window.times[-1]
    assert found is not None
    year, names = window.periods_per_year, pd.Index(found.names)
    model = model_of(
        ModelContents(
            pd.DataFrame(found.exposures.T, assets, names),
            pd.DataFrame(year * found.covariance, names, names),
            pd.Series(year * found.specific, assets, name="specific_variance"),
            last if isinstance(last, pd.Timestamp) else None,
        )
    )
    if asked.out is not None:
        model.save(asked.out, storage_options=asked.storage_options)
    return model
