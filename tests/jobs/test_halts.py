"""A job carries a halted holding, and in the end counts it as cash."""

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize("padded", [False, True])
def test_a_carried_holding_is_frozen_and_then_becomes_cash(desk, padded):
    desk.add("""carry_weights = true
delist_after = "1mo"
max_turnover = 0.05
decimals = 3
trades = "trades/{date}.csv"
""")
    desk.statuses()
    first = desk.weights("out/2024-05-17.csv")
    dead = first.idxmax()
    desk.prices.loc["2024-05-20":, dead] = desk.prices[dead].iloc[99] if padded else np.nan
    desk.deliver(100, 115)
    assert f"'{dead}' cannot be traded" in desk.run().err
    second = desk.weights("out/2024-06-07.csv")
    assert second[dead] == first[dead] > 0.05
    desk.deliver(115, 125)
    for flags in ([], ["--force"]):
        assert f"'{dead}' has been halted for so long" in desk.run(*flags).err
        third = desk.weights("out/2024-06-21.csv")
        assert third[dead] == 0 and third.sum() == pytest.approx(1)
        trades = pd.read_csv(desk.folder / "trades/2024-06-21.csv", index_col="asset")["trade"]
        assert dead not in trades and trades.sum() == pytest.approx(first[dead])


def test_rounding_does_not_trade_a_halted_holding(desk):
    desk.prices.iloc[-45:, 0] = np.nan
    desk.deliver(0, 100)
    desk.add('previous_weights = { A0 = 0.12345, A1 = 0.8 }\ndecimals = 2\ntrades = "trades.csv"')
    desk.statuses()
    assert desk.weights("out/2024-05-17.csv")["A0"] == 0.12345
    assert "A0" not in pd.read_csv(desk.folder / "trades.csv")["asset"].tolist()


def test_a_strict_job_that_builds_its_model_goes_on_through_a_halt(desk):
    desk.edit("[ingest]", "strict = true\n[ingest]")
    desk.edit(
        "[optimize]", '[risk_model]\nout = "m.nc"\nwindow = 60\n[optimize]\nrisk_model = "m.nc"'
    )
    desk.add("carry_weights = true")
    desk.statuses()
    first = desk.weights("out/2024-05-17.csv")
    halted = first.idxmax()
    desk.prices.loc["2024-05-20":"2024-05-29", halted] = np.nan
    desk.deliver(100, 101)
    desk.statuses()
    assert desk.weights("out/2024-05-20.csv")[halted] == first[halted]
    # It trades again, with too many gaps for `min_coverage` in the model's window.
    desk.deliver(101, 115)
    desk.statuses()
    resumed = desk.weights("out/2024-06-07.csv")
    assert resumed[halted] > 0
    # A new name in its place is more likely a changed ticker.
    desk.prices[115:116].rename(columns={halted: "NEW"}).to_csv(desk.folder / "vendor/last.csv")
    assert desk.run().status == 2
