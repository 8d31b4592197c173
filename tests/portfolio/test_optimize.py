import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression
from mvdask.backends import backend_for
from mvdask.estimation import risk_model
from mvdask.estimation.first_pass import SampleCovariance
from mvdask.methods import full
from mvdask.methods.exact import screen
from mvdask.risk.covariance import FactorCovariance
from tests.mandates import force_rounds
from tests.oracles import centred_factor, least_variance, random_returns

RETURNS = random_returns(0, 500, 120, missing=0.02)
FACTOR, MEAN = centred_factor(RETURNS)
TARGET = float(np.quantile(MEAN, 0.6))
SCREENED = {"target_quantile": 0.6, "compression": Compression(size=60)}


@pytest.fixture
def small_working_set(monkeypatch):
    force_rounds(monkeypatch)


def assert_optimal(best, lower=0.0, upper=1.0):
    right = least_variance(FACTOR, MEAN, TARGET, lower, upper)[1]
    x = best.weights.to_numpy()
    assert best.certified
    assert best.variance == pytest.approx(right, rel=1e-7, abs=0)
    assert best.variance == pytest.approx(((FACTOR.T @ x) ** 2).sum(), rel=1e-11, abs=0)
    assert abs(x.sum() - 1) <= 1e-12 and x.min() >= lower and x.max() <= upper
    assert best.mean == pytest.approx(MEAN @ x, rel=1e-11, abs=0) and best.mean >= TARGET - 1e-15


@pytest.mark.parametrize("bounds", [(0, 1), (0, 0.02), (0.002, 0.1), (-0.002, 0.2), (-1, 1)])
@pytest.mark.parametrize(
    "route", [{"target_quantile": 0.6}, SCREENED, {"target_quantile": 0.6, "method": "full"}]
)
def test_every_route_finds_the_optimum(route, bounds, small_working_set):
    best = mvdask.optimize(RETURNS, min_weight=bounds[0], max_weight=bounds[1], **route)
    assert_optimal(best, *bounds)


@pytest.mark.parametrize("bounds", [(0, 1), (0, 0.02), (0.002, 0.1), (-0.002, 0.2)])
def test_a_poor_screen_costs_passes_and_not_the_answer(bounds, small_working_set, monkeypatch):
    def misleading(risk):
        rows, ridge = RETURNS[:1] * 30, risk.variances[::-1] ** 3 * 1e6
        return FactorCovariance(rows.astype(float), backend_for("cpu"), ridge)

    monkeypatch.setattr(risk_model.PanelRisk, "approximation", misleading)
    monkeypatch.setattr(screen, "is_free", lambda mandate, x: np.arange(len(x)) < 20)
    best = mvdask.optimize(RETURNS, min_weight=bounds[0], max_weight=bounds[1], **SCREENED)
    assert best.passes > 3
    assert_optimal(best, *bounds)


def test_few_assets_take_one_pass():
    assert mvdask.optimize(RETURNS).passes == 1


def test_a_covariance_that_cannot_fit_is_streamed(monkeypatch):
    monkeypatch.setattr(SampleCovariance, "gram_fits", lambda self, size: False)
    best = mvdask.optimize(RETURNS, min_weight=-1, **SCREENED)
    assert "gram" not in best.seconds
    assert_optimal(best, -1)


def test_full_streams_a_large_factor(monkeypatch):
    monkeypatch.setattr(full, "SMALL_FACTOR_BYTES", 0)
    assert_optimal(mvdask.optimize(RETURNS, target_quantile=0.6, method="full"))


@pytest.mark.parametrize("kind", ["count", "gaussian"])
@pytest.mark.parametrize("method", ["sketch", "str"])
def test_a_compressed_model_reports_its_true_variance_and_a_true_bound(method, kind):
    compression = Compression(size=300, kind=kind, rank=80 if method == "str" else None)
    best = mvdask.optimize(RETURNS, target_quantile=0.6, method=method, compression=compression)
    variance = ((FACTOR.T @ best.weights.to_numpy()) ** 2).sum()
    true_gap = 1 - least_variance(FACTOR, MEAN, TARGET)[1] / variance
    assert best.variance == pytest.approx(variance, rel=1e-11, abs=0)
    assert 0.01 < true_gap <= best.gap <= 1
    assert (best.passes, best.certified) == (2, False)
    assert best.model["gap"] <= 1e-8


@pytest.mark.parametrize("method", ["exact", "full", "sketch", "str"])
def test_threads_and_worker_processes_agree(method, market_store, request):
    options = {"method": method, "target_quantile": 0.6, "compression": Compression(size=200)}
    if method == "full":
        options["end"] = "2015-01-20"
    on_threads = mvdask.optimize(market_store, **options)
    client = request.getfixturevalue("client")
    on_cluster = mvdask.optimize(market_store, **options)
    assert any(event["kind"] == "read" for _, event in client.get_events("mvdask"))
    assert on_cluster.variance == pytest.approx(on_threads.variance, rel=1e-8, abs=0)
    np.testing.assert_allclose(on_cluster.weights, on_threads.weights, atol=1e-6)


@pytest.mark.parametrize("scheme", ["", "local://"], ids=["mapped", "fetched"])
def test_a_cluster_holds_a_streamed_panel_unless_it_is_local(client, scheme, tmp_path, monkeypatch):
    monkeypatch.setattr(full, "SMALL_FACTOR_BYTES", 0)
    mvdask.synth(tmp_path / "panel", assets=30, periods=9000)
    factor, _ = centred_factor(mvdask.open_panel(tmp_path / "panel").values)
    best = mvdask.optimize(f"{scheme}{tmp_path}/panel", method="full")
    assert ("load" in best.seconds) == bool(scheme)
    assert best.variance == pytest.approx(least_variance(factor)[1], rel=1e-7, abs=0)


def test_the_exclusion_rules():
    frame = pd.DataFrame(
        random_returns(1, 100, 8), pd.date_range("2024-01-01", periods=100, freq="12h")
    )
    frame.columns = ["a", "b", "c", "just enough", "late", "gone", "flat", "back"]
    frame.iloc[:10, 3] = frame.iloc[:11, 4] = frame.iloc[-2:, 5] = frame.iloc[-1:, 7] = np.nan
    frame["flat"] = 1e-4
    frame.iloc[7, 6] = np.nan
    best = mvdask.optimize(frame)
    assert best.excluded == {
        "late": "returns in under 90% of the bars",
        "gone": "no return on the last date",
        "flat": "constant returns",
    }
    right = least_variance(centred_factor(frame.drop(columns=list(best.excluded)))[0])[1]
    assert best.variance == pytest.approx(right, rel=1e-7, abs=0)
    assert "late" in mvdask.optimize(frame, start="2024-01-10").weights
    with pytest.warns(mvdask.MvdaskWarning, match="`min_coverage`"):
        mvdask.optimize(frame[["a", "late", "gone"]])


def test_annual_figures_and_a_window():
    frame = pd.DataFrame(RETURNS[:, :10], pd.bdate_range("2022-01-03", periods=500))
    window = frame["2022-03-01":"2023-06-30"]
    factor, mean = centred_factor(window)
    target = float(np.quantile(mean, 0.8))
    best = mvdask.optimize(frame, start="2022-03-01", end="2023-06-30", target_return=252 * target)
    assert best.periods == len(window)
    assert best.annual_return == pytest.approx(252 * target)
    assert best.annual_volatility**2 == pytest.approx(252 * least_variance(factor, mean, target)[1])


def test_bounds_are_matched_by_label():
    frame = pd.DataFrame(RETURNS[:, :4], columns=list("abcd"))
    best = mvdask.optimize(
        frame, max_weight=pd.Series({"d": 0.1, "a": 0.05}), min_weight={"c": 0.6}
    )
    bounds = np.array([[0, 0, 0.6, 0], [0.05, 1, 1, 0.1]])
    right = least_variance(FACTOR[:4], lower=bounds[0], upper=bounds[1])[0]
    np.testing.assert_allclose(best.weights[list("abcd")], right, atol=1e-6)


def changed(row, column, value):
    frame = pd.DataFrame(RETURNS[:50, :3], pd.bdate_range("2024-01-01", periods=50), list("abc"))
    frame.iloc[row, column] = value
    return frame


CLEAN = changed(0, 0, 0.0)


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (CLEAN, {"target_return": 9}, r"900.0+% a year is out of reach.*at most \d"),
        (CLEAN, {"max_weight": 0.3}, "add up to 0.9; raise `max_weight` to 0.333"),
        (CLEAN, {"min_weight": 0.4}, "add up to 1.2; lower `min_weight`"),
        (CLEAN, {"min_weight": -np.inf, "max_weight": np.inf}, "unbounded"),
        (CLEAN, {"max_weight": {"x": 0.5}}, "names 'x', not among the assets"),
        (CLEAN, {"max_weight": [1, 1]}, "shape"),
        (CLEAN, {"max_weight": np.nan}, "NaN"),
        (CLEAN, {"start": "2024-03-08"}, "two periods or more, and there are 1"),
        (CLEAN, {"start": "01/02/2024"}, "not a date"),
        (CLEAN, {"target_return": 0.1, "target_quantile": 0.5}, "not both"),
        (CLEAN, {"method": "fast"}, "unknown"),
        (CLEAN * 0, {"kind": "returns"}, "no asset is left"),
        (changed(slice(9), 1, np.nan), {"min_weight": {"b": 0.1}}, "require holding b"),
        (changed(3, 1, np.inf), {}, "b.*2024-01-04"),
        (changed(3, 1, -np.inf).to_numpy(), {}, "asset 1 has an infinite return at 3"),
        (changed(3, 1, np.inf).to_numpy(), SCREENED, "asset 1 has an infinite return at 3"),
        (CLEAN.set_axis(list("aba"), axis=1), {}, "repeated|twice"),
        (pd.concat([CLEAN, CLEAN[:1] * 2]), {}, "2024-01-01"),
        (np.zeros(5), {}, "2 dimensions"),
        (3, {}, "not a panel"),
    ],
)
def test_bad_input_gets_one_clear_line(panel, options, message):
    with pytest.raises(mvdask.InputError, match=message) as caught:
        mvdask.optimize(panel, **options)
    assert "\n" not in str(caught.value)
