"""A panel that fits the GPUs is read once, is never copied on the host, and goes up once."""

import pickle
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.methods.exact import method as exact
from mvdask.methods.exact.route_costs import RouteCosts
from mvdask.panel.store import Store
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram
from mvdask.stream.held_rows import load_if_room, load_rows
from mvdask.stream.moments import Moments
from mvdask.stream.resident import keep_rows
from mvdask.stream.sketch import Sketching
from tests.backends import double
from tests.backends.test_runs import source_of
from tests.backends.traffic import small_store, traffic
from tests.oracles import centred_factor, least_variance, random_returns

RETURNS = random_returns(0, 384, 70, missing=0.02).astype("f4")
CHUNK_ROWS = 64


@pytest.fixture(autouse=True)
def as_a_large_panel(monkeypatch):
    """Two lanes, a screen and several passes."""
    monkeypatch.setattr("mvdask.stream.shares.LEAST_LANE_BYTES", 1000)
    monkeypatch.setattr("mvdask.stream.held_rows.rows_per_block", lambda *_: CHUNK_ROWS)
    monkeypatch.setattr(exact, "WHOLE_ASSETS", 10)
    monkeypatch.setattr("mvdask.estimation.statistical_factors.WHOLE_ASSETS", 10)
    monkeypatch.setattr("mvdask.methods.exact.screen.FIRST_SPARE", 3)
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return small_store(tmp_path_factory.mktemp("kept") / "panel.zarr", RETURNS, CHUNK_ROWS)


@contextmanager
def moving_once(store, overlaps=False):
    backend_for("cuda")
    layout = Store.open(store).layout
    with traffic() as moved:
        yield
    stored = layout.row_chunks * layout.chunk_bytes
    again = moved["overlap"] if overlaps else 0
    assert (moved["read"], moved["copied"], moved["uploaded"]) == (stored, again, stored + again)
    assert again < stored / 10
    assert moved["downloaded"] == 0 and double.bytes_in_use() == 0


@pytest.mark.parametrize("lower", [0.0, -0.05], ids=["long-only", "long-short"])
def test_each_byte_is_read_once_and_goes_up_once(emulated, store, lower, monkeypatch):
    if lower:
        monkeypatch.setattr(RouteCosts, "gram", lambda *_: np.inf)
    with moving_once(store):
        best = mvdask.optimize(store, target_quantile=0.7, min_weight=lower, device="cuda")
    factor, mean = centred_factor(RETURNS)
    right = least_variance(factor, mean, np.quantile(mean, 0.7), lower=lower)[1]
    assert best.certified and best.variance == pytest.approx(right, rel=1e-8)
    assert best.passes >= (6 if lower else 3) and emulated.counts["frees"] == 2


@pytest.mark.parametrize(
    "asked",
    [
        {"risk_model": "factor", "factors": 2, "half_life": 200},
        {"risk_model": "blend", "factors": 2, "horizon": 5},
    ],
    ids=["factors", "overlapping blend"],
)
def test_risk_models_are_estimated_on_the_gpu(emulated, store, asked):
    estimates = mvdask.Estimates(**asked)
    with moving_once(store, "horizon" in asked):
        ours = mvdask.optimize(store, device="cuda", estimates=estimates)
    right = mvdask.optimize(store, device="cpu", estimates=estimates)
    assert ours.variance == pytest.approx(right.variance, rel=1e-7)


def test_the_folds_of_a_forecast_read_nothing(emulated, store):
    with moving_once(store):
        ours = mvdask.optimize(store, device="cuda", cross_validate=True)
    right = mvdask.optimize(store, device="cpu", cross_validate=True)
    assert ours.forecast_volatility == pytest.approx(right.forecast_volatility, rel=1e-5)


def test_a_gpu_downloads_one_partial_result_a_pass(emulated):
    with Runner("cuda") as runner:
        keep_rows(runner, source := source_of(RETURNS))
        emulated.counts.clear()
        sums = runner.fetch(fold(runner, "test", source.over(3), Sketching(20)))
    assert emulated.counts["frees"] == 2 and emulated.counts["downloaded"] < 3 * sums.sums.nbytes
    filled = np.nan_to_num(RETURNS).astype(float)
    right = (filled[2:] + filled[1:-1] + filled[:-2]).mean(axis=0) / 3**0.5
    np.testing.assert_allclose(sums.moments.mean, right, atol=1e-15)


def test_a_backtests_windows_and_holdings_read_nothing(emulated, store):
    asked = {"window": 200, "every": 70, "max_weight": 0.2, "max_stale": 3}
    with moving_once(store):
        ours = mvdask.backtest(store, device="cuda", **asked)
    right = mvdask.backtest(store, device="cpu", **asked)
    np.testing.assert_allclose(ours.returns, right.returns, atol=1e-7)


@pytest.mark.slow
def test_lagged_fills_and_attribution_are_those_of_the_cpu(emulated, store):
    asked = {"window": 200, "every": 70, "max_weight": 0.05, "lag": 3}
    with moving_once(store):
        ours = mvdask.backtest(store, device="cuda", **asked)
    right = mvdask.backtest(store, device="cpu", **asked)
    assert right.rebalances.unfilled.any()
    np.testing.assert_allclose(ours.returns, right.returns, atol=1e-7)
    pd.testing.assert_frame_equal(ours.attribution.by_asset, right.attribution.by_asset, atol=1e-6)


def test_last_and_largest_returns_are_found_on_the_gpu(kernels):
    values = RETURNS.copy()
    values[300:, 0], values[250:, 1], values[:, 2], values[:, 3] = np.nan, 0.0, np.nan, 0.01
    values[5:200:9, 4] = np.resize([0.5, 1.0, -0.5, 0.3, -1.0], 22)
    values[[0, 383], 69], values[70, 8] = [0.26, -0.21], 0.25
    with Runner("cuda") as runner:
        source = source_of(values).rows(0, 384)
        keep_rows(runner, source)
        found = runner.fetch(fold(runner, "test", source, Moments()))
    frame = pd.DataFrame(values)
    last = frame.ffill().iloc[-1]
    for ours, rows in ((found.last.row, frame), (found.last.changed_row, frame[frame != last])):
        assert list(ours) == list(rows.apply(pd.Series.last_valid_index).fillna(-1))
    np.testing.assert_array_equal(found.last.value, last.fillna(0.0))
    moves = frame.stack().astype(float)
    moves = moves[(moves > 0.25) | (moves < -0.2)]
    sizes = np.log((1 + moves).clip(1e-300)).abs()
    right = moves[sizes.groupby(level=1).rank(method="first", ascending=False) <= 12]
    ours = zip(found.moves.rows, found.moves.columns, strict=True)
    assert dict(zip(ours, found.moves.values, strict=True)) == right.to_dict()
    assert len(right) == 14


def test_a_panel_too_large_is_streamed_and_still_not_copied(emulated, store, monkeypatch):
    monkeypatch.setattr("mvdask.stream.resident.MOST_KEPT", RETURNS.nbytes / 2 / emulated.memory)
    backend_for("cuda")
    with traffic() as moved:
        best = mvdask.optimize(store, device="cuda")
    layout = Store.open(store).layout
    assert moved["read"] == moved["uploaded"] == best.passes * 6 * layout.chunk_bytes
    assert moved["copied"] == 0 and best.passes > 1


def test_the_plan_counts_the_panel_and_releases_it_rather_than_refuse(emulated, store):
    source = Store.open(store).source()
    with Runner("cuda") as runner:
        most = Need("a step", "", device_once=int(0.8 * emulated.memory) - RETURNS.nbytes // 2)
        keep_rows(runner, source, most)
        assert not runner.kept.holds(source) and most.fits(runner.workers)
        keep_rows(runner, source)
        assert double.bytes_in_use() == RETURNS.nbytes and not most.fits(runner.workers)
        with pytest.raises(InputError, match="on a GPU that has"):
            replace(most, device_once=emulated.memory).require(runner.workers)
        assert runner.kept.holds(source)
        most.require(runner.workers)
        assert double.bytes_in_use() == 0
        gram = runner.fetch(fold(runner, "gram", source, Gram(np.arange(70))))
    factor = centred_factor(RETURNS)[0]
    np.testing.assert_allclose(gram.cross / 383, factor @ factor.T, atol=1e-17)


def test_a_failed_run_frees_the_gpu_though_its_traceback_lives(emulated, store):
    with pytest.raises(InputError) as refusal:
        mvdask.optimize(store, target_return=99.0, device="cuda")
    assert refusal.tb and emulated.counts["frees"] == 2 and double.bytes_in_use() == 0


def test_only_the_reader_and_rows_that_were_loaded_are_served(emulated, tmp_path):
    path = small_store(tmp_path / "panel.zarr", RETURNS, CHUNK_ROWS)
    with Runner("cuda") as runner:
        source = Store.open(path).source()
        keep_rows(runner, source.rows(64, 300))
        assert runner.kept.holds(source.rows(70, 300).over(5))
        assert not any(map(runner.kept.holds, [source.rows(63, 99), source.rows(99, 301)]))
        changed = RETURNS.copy()
        changed[130:190] *= 2
        changed_source = Store.open(small_store(path, changed, CHUNK_ROWS)).source().rows(64, 300)
        mean = runner.fetch(fold(runner, "test", changed_source, Moments())).mean
    np.testing.assert_allclose(mean, np.nan_to_num(changed[64:300]).mean(0, dtype=float))


def test_a_kept_panel_makes_a_product_cheap(emulated, store, monkeypatch):
    costs, build = [], RouteCosts.__init__
    monkeypatch.setattr(RouteCosts, "__init__", lambda c, *a: build(c, *a) or costs.append(c))
    products = []
    for share in (0.6, 0.0):
        monkeypatch.setattr("mvdask.stream.resident.MOST_KEPT", share)
        mvdask.optimize(store, device="cuda")
        products.append(costs[0].product)
        costs.clear()
    assert products[1] - products[0] == pytest.approx(8 * RETURNS.nbytes)


def test_a_spilled_piece_goes_up_a_block_at_a_time(emulated):
    reader, meter = source_of(RETURNS).reader, Runner("cuda").meter()
    piece = load_rows(0, 384, 70, "cuda", meter, reader)
    spilled = pickle.loads(pickle.dumps(piece))
    # This is how Dask-CUDA tells device memory from the host's.
    assert [hasattr(p, "__cuda_array_interface__") for p in (piece, spilled)] == [True, False]
    emulated.pinned.clear()
    again = load_rows(0, 384, 70, "cuda", meter, spilled)
    np.testing.assert_array_equal(again.values.get(), RETURNS)
    assert Counter(map(len, emulated.pinned)) == {RETURNS[:CHUNK_ROWS].nbytes: 2}
    assert load_if_room(emulated.memory + 1, 0, 384, 70, "cuda", meter, reader) is reader


def test_rows_held_on_a_gpu_need_no_host_memory(emulated):
    with Runner("cuda") as runner:
        runner.workers = [replace(runner.solver, memory=RETURNS.nbytes // 10)]
        source = source_of(RETURNS)
        keep_rows(runner, source)
        assert runner.kept.holds(source)
