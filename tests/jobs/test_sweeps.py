"""Steps in shared passes: several mandates, sweeps and accounts."""

import json

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.jobs.variants import file_names
from mvdask.panel.chunks import ChunkReader
from mvdask.walkforward.walk import Walk

HEAD = 'store = "data/panel.zarr"\n[ingest]\nsources = "vendor"\n'
BOOKS = {
    "Ann": {"A0": 0.6, "A1": 0.4},
    "ann": {"A2": 0.7, "A3": 0.5, "A4": -0.2},
    "=../${HOME}": {"A5": 0.9, "A14": 0.1},
    "007": {"A6": 1.0},
}
ACCOUNTS = """[optimize]
accounts = "books.csv"
max_turnover = 0.3
min_weight = -0.3
out = "out/{account}.csv"
comparison = "all.csv"
"""


def write_books(desk, books, is_wide=False):
    wide = pd.DataFrame(books).rename_axis(index="asset", columns="account")
    long = wide.T.stack().dropna().rename("weight")
    (wide if is_wide else long).to_csv(desk.folder / "books.csv")


def assert_same(desk, path, single):
    wanted = single.weights.reindex(desk.prices.columns, fill_value=0.0)
    np.testing.assert_allclose(desk.weights(path), wanted, atol=1e-5)


def statuses(record):
    return {step["name"]: step["status"] for step in record["steps"][1:]}


@pytest.mark.parametrize("is_wide", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
def test_accounts_equal_single_calls_with_a_short_and_a_halted_holding(desk, is_wide):
    desk.prices.iloc[80:, 14] = desk.prices.iloc[80, 14]
    desk.deliver(0, 100)
    write_books(desk, BOOKS, is_wide)
    desk.write(HEAD + ACCOUNTS)
    assert desk.statuses() == ["done"] * 6
    files = file_names(BOOKS)
    assert len({path.name.lower() for path in (desk.folder / "out").iterdir()}) == 4
    table = pd.read_csv(desk.folder / "all.csv", dtype={"account": str})
    assert table.account.tolist() == ["Ann", "ann", "'=../${HOME}", "007"]
    for (name, book), volatility in zip(BOOKS.items(), table.annual_volatility, strict=True):
        limits = mvdask.Constraints(previous_weights=book, max_turnover=0.3)
        single = mvdask.optimize(
            desk.folder / "data/panel.zarr", min_weight=-0.3, constraints=limits
        )
        assert_same(desk, f"out/{files[name]}.csv", single)
        assert volatility == pytest.approx(single.annual_volatility, rel=1e-5)
    assert desk.weights(f"out/{files['=../${HOME}']}.csv")["A14"] == pytest.approx(0.1)


def test_one_account_fails_alone_and_only_it_is_done_again(desk):
    books = {"a": {"A0": 1.0}, "b": {"A1": 0.5, "A2": 0.5}}
    write_books(desk, books)
    desk.write(HEAD + ACCOUNTS + "max_weight = 0.5\n")
    outcome = desk.run()
    assert outcome.status == 2
    assert "[optimize/a]" in outcome.err
    wanted = {"optimize/a": "failed", "optimize/b": "done", "optimize": "done"}
    assert statuses(desk.records()[-1]) == wanted
    table = pd.read_csv(desk.folder / "all.csv", index_col="account")
    assert table.certified.to_dict() == {"a": False, "b": True}
    assert table.error.isna().tolist() == [False, True]
    write_books(desk, books | {"a": {"A0": 0.5, "A3": 0.5}})
    assert [s["runs"] for s in desk.run("--dry-run", "--json").json["steps"]] == [0, 1, 0, 1]
    assert desk.statuses() == ["skipped", "done", "skipped", "done"]
    assert "error" not in pd.read_csv(desk.folder / "all.csv")


@pytest.mark.slow
def test_each_account_carries_its_own_weights_until_its_rows_change(desk):
    books = {"a": {"A0": 1.0}, "b": {"A1": 1.0}}
    write_books(desk, books)
    desk.write(HEAD + ACCOUNTS + "carry_weights = true\n")
    desk.statuses()
    first = desk.weights("out/a.csv")
    desk.deliver(100, 110)
    write_books(desk, books | {"b": {"A2": 1.0}})
    desk.statuses()
    for name, book in {"a": first, "b": {"A2": 1.0}}.items():
        limits = mvdask.Constraints(previous_weights=book, max_turnover=0.3)
        single = mvdask.optimize(
            desk.folder / "data/panel.zarr", min_weight=-0.3, constraints=limits
        )
        assert_same(desk, f"out/{name}.csv", single)


@pytest.mark.slow
def test_a_swept_backtest_with_a_dated_signal_equals_single_calls(desk):
    signal = desk.prices.pct_change(20).iloc[20::10]
    signal.to_csv(desk.folder / "signal.csv")
    desk.write(
        HEAD + '[backtest]\nwindow = 50\nevery = 20\nexpected_returns = "signal.csv"\n'
        'out = "out/w.csv"\nsweep.risk_aversion = [5, 50]\nsweep.max_weight = [0.2, 0.5]\n'
    )
    assert desk.statuses() == ["done"] * 6
    table = pd.read_csv(desk.folder / "records/nightly.backtest.csv")
    assert len(table) == 4
    for row in table.itertuples():
        single = mvdask.backtest(
            desk.folder / "data/panel.zarr",
            window=50,
            every=20,
            max_weight=row.max_weight,
            objective=mvdask.Objective(risk_aversion=row.risk_aversion),
            estimates=mvdask.Estimates(expected_returns=signal),
        )
        wanted = single.statistics.loc["portfolio", "sharpe_ratio"]
        assert row.sharpe_ratio == pytest.approx(wanted, rel=1e-4)
        assert row.sharpe_ratio_first_half != row.sharpe_ratio_second_half
    assert (desk.folder / "out/w-risk_aversion=5,max_weight=0.2.csv").exists()
    assert not list(desk.folder.glob("records/.*checkpoint"))
    assert desk.statuses() == ["skipped"] * 6


def test_steps_read_the_store_as_often_as_one_does_and_a_finished_job_not_at_all(desk, monkeypatch):
    desk.write(HEAD + "[[optimize]]\nmax_weight = 0.2\n")
    desk.statuses()
    reads, read = [], ChunkReader._chunk
    monkeypatch.setattr(ChunkReader, "_chunk", lambda *a, **k: reads.append(1) or read(*a, **k))
    desk.statuses("--force")
    alone = len(reads)
    desk.add("[[optimize]]\nsweep.max_weight = [0.1, 0.3, 0.4]")
    reads.clear()
    assert desk.statuses("--force") == ["skipped"] + ["done"] * 5
    assert 0 < len(reads) == alone
    reads.clear()
    assert (desk.statuses(), reads) == (["skipped"] * 6, [])


def test_later_steps_finish_after_two_have_failed(desk):
    desk.write(HEAD + "[[optimize]]\ntarget_return = 50\n" * 2 + "[frontier]\npoints = 2\n")
    outcome = desk.run()
    assert outcome.status == 2
    assert all(text in outcome.err for text in ("2 steps failed", "[optimize]", "[optimize-2]"))
    assert list(statuses(desk.records()[-1]).values()) == ["failed", "failed", "done"]
    state = json.loads((desk.folder / "records/.nightly.state.json").read_text())
    assert set(state["steps"]) == {"ingest", "frontier"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("sweep.max_weight = 0.1", "must be a list"),
        ("sweep.max_wieght = [0.1]", "nearest key is 'max_weight'"),
        ("sweep.max_weight = [0.1, 0.1]", "twice"),
        ("max_weight = 0.2\nsweep.max_weight = [0.1]", "both in sweep and outside"),
        ('sweep.out = ["a.csv"]', "cannot be swept"),
        ('comparison = "a.csv"', "nothing to compare"),
        ('accounts = "books.csv"', "state the column of accounts"),
        ('accounts = { path = "books.csv", account = "b" }', "no column 'b'"),
        ('accounts = {path = "books.csv", account = 1}\ncomparison = "books.csv"', "also reads"),
        ('accounts = {path = "books.csv", account = 1}\nprevious_weights = {A0 = 1}', "leave out"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(desk, keys, cause):
    (desk.folder / "books.csv").write_text("desk,asset,weight\nx,A0,1\n")
    desk.write(f"{HEAD}[optimize]\n{keys}\n")
    outcome = desk.run()
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
    assert not (desk.folder / "data").exists()


def test_file_names_stay_in_their_folder_and_apart():
    labels = ["a", "A", "a/b", "a_b", "a\\b", "..", ".", "nul", "é", "e\u0301", "{date}", "x" * 300]
    names = file_names([*labels, "x" * 301]).values()
    assert len({name.casefold() for name in names}) == len(labels) + 1
    assert not any(set(name) & set("/\\{$") or name[0] == "." or len(name) > 99 for name in names)
    assert "nul" not in names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
def test_a_sweep_of_views_equals_single_calls(desk):
    desk.write(HEAD + '[optimize]\nsweep.every = ["1d", "1w"]\nout = "{setting}.csv"\n')
    desk.add("[frontier]\npoints = 2\novernight = true")
    assert desk.statuses() == ["done"] * 5
    for every in ("1d", "1w"):
        read = mvdask.ReadOptions(every=every)
        single = mvdask.optimize(desk.folder / "data/panel.zarr", read=read)
        assert_same(desk, f"every={every}.csv", single)


@pytest.mark.slow
def test_a_crashed_account_goes_on_from_its_checkpoint_and_the_other_is_kept(desk, monkeypatch):
    write_books(desk, {"a": {"A0": 1.0}, "b": {"A1": 1.0}})
    desk.write(
        HEAD + '[backtest]\naccounts = "books.csv"\nwindow = 40\nevery = 3\nmax_turnover = 0.1\n'
        'out = "{account}.csv"\ncomparison = "all.json"\n'
    )
    starts, crashes, plain = [], [MemoryError()], Walk._batch

    def batch(walk, rebalances, half_life):
        if rebalances[0].stop >= 64 and crashes:
            raise crashes.pop()
        starts.append(rebalances[0].stop)
        return plain(walk, rebalances, half_life)

    monkeypatch.setattr(Walk, "_batch", batch)
    monkeypatch.setattr("mvdask.walkforward.checkpoint.MOST_TIME_SHARE", 1)
    assert desk.run().status == 1
    starts.clear()
    assert sorted(desk.statuses()[1:3]) == ["done", "skipped"]
    assert starts[0] == 64
    resumed = [pd.read_csv(desk.folder / f"{name}.csv") for name in "ab"]
    desk.statuses("--force")
    for name, table in zip("ab", resumed, strict=True):
        pd.testing.assert_frame_equal(table, pd.read_csv(desk.folder / f"{name}.csv"), atol=1e-6)
    assert [row["account"] for row in json.loads((desk.folder / "all.json").read_text())] == [*"ab"]
