"""A panel goes in, and its statistical factor model comes out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mvdask.estimation.first_pass import SampleCovariance
from mvdask.estimation.universe import Account
from mvdask.estimation.window import open_window
from mvdask.mandate.factor_model import FactorModel, model_of
from mvdask.mandate.model_file import ModelContents, require_replaceable
from mvdask.methods import method_for
from mvdask.options.risk_model import RiskModelSettings
from mvdask.panel.location import Location
from mvdask.pipeline.checks import Checks
from mvdask.portfolio.verb import verb
from mvdask.stream.fold import fold
from mvdask.stream.presence import Presence


@verb(RiskModelSettings)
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
    min_coverage, max_stale
        The factors are found in the assets that pass these rules. The others get exposures too.

    Returns
    -------
    FactorModel
        Annualised, for every asset with 20 returns or more, with the last bar's time as `end`.
        Those that cannot be traded on that bar are in `halted`, and late listings in `young`.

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
    plan = method_for(settings).first_pass
    with (
        open_window(asked.source, asked.sketch, settings, plan, latest=asked.window) as opened,
        Checks(settings, opened.assets, opened.times, opened.first_row, opened.panel) as checks,
    ):
        window = opened.estimate(Account(settings, keeps_all=True))
        checks.of_window(window, settings, np.zeros(len(opened.assets)))
        assert window.bars is not None
        is_young = _is_young(window.bars, settings.min_coverage)
    found, universe, last = window.risk.factors, window.universe, window.times[-1]
    assert found is not None
    # Exposures have a mean square of 1 over the assets that `optimize` could buy.
    sizes = np.sqrt(np.mean(found.exposures[:, universe.shapes_factors] ** 2, axis=1))
    assets, sizes = universe.assets, np.where(sizes > 0, sizes, 1.0)
    year, names = window.periods_per_year, pd.Index(found.names)
    model = model_of(
        ModelContents(
            pd.DataFrame(found.exposures.T / sizes, assets, names),
            pd.DataFrame(year * found.covariance * np.outer(sizes, sizes), names, names),
            pd.Series(year * found.specific, assets, name="specific_variance"),
            last if isinstance(last, pd.Timestamp) else None,
            tuple(opened.assets[universe.is_halted].tolist()),
            tuple(universe.excluded),
            tuple(assets[is_young].tolist()),
        )
    )
    if asked.out is not None:
        model.save(asked.out, storage_options=asked.storage_options)
    return model


def _is_young(bars: SampleCovariance, min_coverage: float) -> np.ndarray:
    """Which assets begin too late to reach `min_coverage`, however they traded afterwards."""
    source, columns = bars.source, bars.universe.columns
    is_sparse = bars.sums.moments.count[columns] / source.periods < min_coverage
    first_rows = min(int((1 - min_coverage) * source.periods) + 1, source.periods)
    if source.listed is not None:
        return is_sparse & (source.listed[columns] - source.offset >= first_rows)
    if not is_sparse.any():
        return is_sparse
    # A panel that was given as returns does not know its listing dates.
    start = replace(source, weights=None).rows(0, first_rows)
    with bars.runner.stage("coverage", start.nbytes):
        present = bars.runner.fetch(fold(bars.runner, "coverage", start, Presence(columns)))
    return is_sparse & (present == 0)
