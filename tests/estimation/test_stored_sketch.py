import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, InputError, MvdaskWarning, ReadOptions
from mvdask.estimation import statistics as stored_module
from tests.oracles import centred_factor, least_variance, random_returns

RETURNS = ReadOptions(kind="returns", percent=False)


@pytest.fixture
def frame():
    values = random_returns(8, 400, 25).astype(np.float32)
    return pd.DataFrame(values, pd.bdate_range("2021-01-01", periods=400)).add_prefix("A")


@pytest.fixture
def store(frame, tmp_path):
    mvdask.ingest(frame[:350], tmp_path / "p", options=RETURNS)
    return tmp_path / "p"


def assert_optimal(portfolio, frame):
    assert portfolio.certified
    assert portfolio.periods == len(frame)
    assert portfolio.variance == pytest.approx(least_variance(centred_factor(frame)[0])[1], 1e-7)


def test_a_stored_sketch_saves_a_pass(market_store, tmp_path, cli):
    assert cli("sketch", market_store, "--out", tmp_path / "s", "--json").json["size"] == 948
    assert cli("info", tmp_path / "s", "--json").json["periods"] == 2500
    plain = cli("optimize", market_store, "--json").json
    quick = cli("optimize", market_store, "--sketch", tmp_path / "s", "--json").json
    assert quick["certified"]
    assert quick["passes"] == plain["passes"] - 1
    assert quick["variance"] == pytest.approx(plain["variance"], 1e-8)


@pytest.mark.parametrize("method", ["exact", "full"])
def test_the_optimum_from_a_sketch(frame, store, method):
    sketch = mvdask.sketch(store, size=30)
    assert_optimal(mvdask.optimize(store, sketch=sketch, method=method), frame[:350])


def test_a_sketch_alone_gives_the_models_figures_and_says_so(store, tmp_path, cli):
    sketch = mvdask.sketch(store, tmp_path / "s", size=60)
    with pytest.warns(MvdaskWarning, match="those of the model"):
        alone = mvdask.optimize(sketch, method="sketch")
    assert alone.variance == pytest.approx(least_variance(sketch.factor.to_numpy())[1], 1e-6)
    assert (alone.certified, alone.passes, alone.periods_per_year) == (False, 0, 252)
    with_panel = mvdask.optimize(store, method="str", compression=Compression(size=60))
    for arguments in ([tmp_path / "s"], ["--sketch", tmp_path / "s"]):
        outcome = cli("optimize", *arguments, "--method", "str", "--json")
        assert outcome.status == 0
        assert outcome.json["weights"] == pytest.approx(with_panel.holdings.to_dict(), abs=1e-9)
        assert outcome.json["model"]["figures"] == "the model's, uncertified"
    assert "the model's figures" in cli("optimize", tmp_path / "s", "--method", "sketch").out
    assert "needs the panel" in cli("optimize", tmp_path / "s").err


def test_a_frontier_from_a_sketch(frame, store):
    sketch = mvdask.sketch(store, size=60)
    assert_optimal(mvdask.frontier(store, sketch=sketch, points=3).portfolios[0], frame[:350])
    with pytest.warns(MvdaskWarning) as warned:
        alone = mvdask.frontier(sketch, method="sketch", points=3)
    uncertified = [each for each in warned if "no forecast" not in str(each.message)]
    assert (len(uncertified), alone.certified) == (1, False)
    least = least_variance(sketch.factor.to_numpy())[1]
    assert alone.portfolios[0].variance == pytest.approx(least, 1e-6)


def test_a_sketch_that_is_behind_is_refused_unless_its_end_is_asked_for(frame, store):
    sketch = mvdask.sketch(store)
    mvdask.ingest(frame[350:], store, append=True)
    with pytest.raises(InputError, match=r"50 bar\(s\) before the panel.*--update"):
        mvdask.optimize(store, sketch=sketch)
    assert_optimal(mvdask.optimize(store, sketch=sketch, end=frame.index[349]), frame[:350])


def test_a_later_start_is_taken_with_a_warning(frame, store):
    sketch = mvdask.sketch(store, start=frame.index[100])
    with pytest.warns(MvdaskWarning, match="the window is that of the sketch, 2021-05-21"):
        assert_optimal(mvdask.optimize(store, sketch=sketch), frame[100:350])


def test_another_window_size_or_weighting_is_refused(frame, store):
    sketch = mvdask.sketch(store, size=30)
    for source in (store, None):
        for options, reason in [
            ({"start": frame.index[1]}, "the window asked for is 2021-01-04"),
            ({"end": frame.index[300]}, "the window asked for"),
            ({"compression": Compression(size=40)}, "has size 30"),
            ({"compression": Compression(seed=2)}, "has seed 0"),
            ({"estimates": mvdask.Estimates(half_life=50)}, "weighs all bars alike"),
        ]:
            with pytest.raises(InputError, match=reason):
                mvdask.optimize(source, sketch=sketch, method="str", **options)


def test_an_undated_array_takes_a_sketch(frame, tmp_path):
    values = frame.to_numpy()
    mvdask.sketch(values[:300], tmp_path / "s", size=30, window=250)
    mvdask.sketch(values, tmp_path / "s", update=True)
    assert_optimal(mvdask.optimize(values, sketch=tmp_path / "s"), frame[150:])


def test_workers_that_cannot_see_the_sketch_get_it_from_the_client(frame, store, client):
    # Each process has a memory file system of its own.
    out = f"memory://{store}/s"
    mvdask.sketch(store, out, size=30)
    assert_optimal(mvdask.optimize(store, sketch=out), frame[:350])


def test_a_panel_appended_to_during_a_run_keeps_its_window(frame, store, monkeypatch):
    select = stored_module.select
    # A new asset lands in the spare columns of the chunk that the later passes read.
    later = frame[350:].assign(NEW=0.01)

    def appending(*arguments):
        mvdask.ingest(later, store, append=True)
        return select(*arguments)

    sketch = mvdask.sketch(store, size=30)
    monkeypatch.setattr(stored_module, "select", appending)
    assert_optimal(mvdask.optimize(store, sketch=sketch), frame[:350])
    assert mvdask.open_panel(store).shape == (400, 26)
