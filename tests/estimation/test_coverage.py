"""One price path has one risk, whether the vendor repeats an unchanged price or leaves it out."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates
from tests.estimation.test_risk_models import documented, market

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
RETURNS = market(1, 400, 12).set_axis(pd.bdate_range("2022-01-03", periods=400))
SPARSE = 50 * (1 + RETURNS).cumprod()
SPARSE.loc[np.random.default_rng(0).random(400) < 0.7, "a0"] = np.nan
SPARSE.iloc[[0, -1], 0] = 50.0
# A halt across the start of a window, and a listing whose first price stands for a while.
SPARSE.iloc[80:150, 1] = np.nan
SPARSE.iloc[np.r_[:200, 201:230], 2] = np.nan
PADDED = SPARSE.ffill()
ASKED = {"min_coverage": 0.1, "min_weight": -0.05, "start": RETURNS.index[101]}


def least_variance(source, **options):
    best = mvdask.optimize(source, **ASKED | options)
    assert not best.excluded
    return np.append(best.weights, [best.annual_volatility, best.forecast_volatility or 0])


@pytest.mark.parametrize("options", [{}, {"half_life": 90, "horizon": 3}])
@pytest.mark.parametrize("model", ["factor", "blend"])
def test_omitted_bars_do_not_change_the_risk(model, options):
    asked = {"estimates": Estimates(risk_model=model, **options), "cross_validate": True}
    found = least_variance(SPARSE, **asked)
    np.testing.assert_allclose(found, least_variance(PADDED, **asked), atol=1e-6)
    # With the gaps filled, only the bars before the listing are missing.
    frame = PADDED.pct_change().iloc[101:]
    covariance = documented(frame, model, options.get("horizon", 1), options.get("half_life", 1e99))
    assert found[-2] ** 2 == pytest.approx(252 * found[:-2] @ covariance @ found[:-2], rel=1e-8)


def test_stores_sketches_and_lazy_arrays_know_their_prices(tmp_path):
    store, sketch = tmp_path / "panel.zarr", tmp_path / "panel.sketch"
    mvdask.ingest(SPARSE[:210], store)
    mvdask.ingest(SPARSE[210:], store, append=True)
    mvdask.sketch(store, sketch, start=ASKED["start"])
    blend = Estimates(risk_model="blend")
    right, lazy = least_variance(PADDED, estimates=blend), mvdask.open_panel(store)
    for source in (store, lazy[50:], lazy[50:].compute()):
        np.testing.assert_allclose(least_variance(source, estimates=blend), right, atol=1e-5)
    found = least_variance(store, estimates=blend, sketch=sketch)
    np.testing.assert_allclose(found, right, atol=1e-5)


def test_an_undated_store_knows_its_listings(tmp_path):
    mvdask.ingest(SPARSE.reset_index(drop=True), tmp_path / "panel.zarr")
    asked = {"estimates": Estimates(risk_model="factor"), "start": None}
    found = least_variance(tmp_path / "panel.zarr", **asked)
    np.testing.assert_allclose(found[:-2], least_variance(PADDED, **asked)[:-2], atol=1e-5)


def test_a_backtest_does_not_depend_on_padding():
    blend = Estimates(risk_model="blend", half_life=100)
    asked = {"window": 150, "every": 100, "estimates": blend, "min_coverage": 0.1, "max_stale": 30}
    found = [mvdask.backtest(each, **asked).weights for each in (SPARSE, PADDED)]
    pd.testing.assert_frame_equal(*found, atol=1e-6)


def test_a_halted_holding_does_not_depend_on_padding():
    sparse, blend = SPARSE.assign(a5=SPARSE["a5"][:300]), Estimates(risk_model="blend")
    held = {"constraints": Constraints(previous_weights={"a5": 0.5}), "estimates": blend}
    np.testing.assert_allclose(
        least_variance(sparse, **held), least_variance(sparse.ffill(), **held), atol=1e-6
    )


def test_the_sample_covariance_warns_of_a_short_history():
    [warning] = mvdask.optimize(SPARSE, min_coverage=0.1).warnings
    assert "makes 'a2' look safe" in warning and "50% of the window" in warning
    assert not mvdask.optimize(SPARSE.drop(columns="a2"), min_coverage=0.1).warnings
    blend = Estimates(risk_model="blend")
    assert not mvdask.optimize(SPARSE, min_coverage=0.1, estimates=blend).warnings
