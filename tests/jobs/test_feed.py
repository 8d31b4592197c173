"""A nightly job under a vendor's mishaps."""

import pandas as pd

import mvdask
from tests.jobs.test_run import ALL_DONE, assert_optimal


def deliver(desk, prices, name="night.csv"):
    prices.to_csv(desk.folder / "vendor" / name)


def test_a_strict_job_stores_nothing_of_half_a_file(desk):
    desk.edit("[ingest]", "strict = true\n[ingest]")
    desk.run()
    deliver(desk, desk.prices.iloc[100:101, :5])
    before = {path: content for path, content in desk.files().items() if "data" in path.parts}
    refused = desk.run("-q")
    assert refused.status == 2
    assert "--no-strict" in refused.err
    assert before.items() <= desk.files().items()
    assert not (desk.folder / "out/2024-05-20.csv").exists()
    assert "has 5 of the usual 15 assets" in desk.records()[-1]["warnings"][0]
    # Accepted, and then completed.
    assert desk.statuses("--no-strict") == ALL_DONE
    deliver(desk, desk.prices[100:101])
    assert desk.statuses() == ALL_DONE
    assert_optimal(desk.weights("out/2024-05-20.csv"), desk.returns[1:101])


def test_a_correction_is_taken_once_and_the_sketch_follows(desk):
    desk.run()
    desk.prices.iloc[30, 2] *= 1.05
    desk.deliver(0, 100)
    assert "--revise" in desk.run().err
    assert desk.statuses("--revise") == ALL_DONE
    assert_optimal(desk.weights("out/2024-05-17.csv"), desk.prices.pct_change()[1:100])
    # A store that another hand rebuilt is not the job's to follow.
    mvdask.ingest(desk.prices[:100] + 1, desk.folder / "data/panel.zarr", overwrite=True)
    desk.edit('[ingest]\nsources = "vendor"', "")
    assert "does not match the panel" in desk.run().err


def test_a_held_asset_is_missed_and_then_carried_under_its_new_name(desk):
    desk.add('carry_weights = true\ntrades = "trades.csv"')
    desk.run()
    held = desk.weights("out/2024-05-17.csv")
    old = held[held < 0.19].idxmax()
    deliver(desk, desk.prices[100:101].rename(columns={old: "NEW"}))
    assert f'"{old}" is held and has no price on 2024-05-20' in desk.run("-q").err
    desk.edit('"vendor"', f'"vendor"\nrename = {{ {old} = "NEW" }}')
    assert desk.run("-q").err == ""
    trades = pd.read_csv(desk.folder / "trades.csv", index_col="asset")
    assert abs(trades.loc["NEW", "previous"] - held[old]) < 1e-12
    weights = pd.read_csv(desk.folder / "out/2024-05-20.csv", index_col="asset")["weight"]
    weights = weights.rename({"NEW": old}).reindex(desk.prices.columns, fill_value=0.0)
    assert_optimal(weights, desk.returns[1:101])


def test_a_date_is_dropped_only_once(desk):
    desk.add("carry_weights = true")
    desk.run()
    deliver(desk, desk.prices[100:101].set_axis(pd.DatetimeIndex(["2042-05-20"], name="date")))
    assert "18 years after" in desk.run("-q").err
    deliver(desk, desk.prices[100:101])
    desk.edit('"vendor"', '"vendor"\ndrop_from = 2024-05-18')
    assert desk.statuses() == ALL_DONE
    desk.deliver(101, 102)
    assert desk.statuses() == ALL_DONE
    assert_optimal(desk.weights("out/2024-05-21.csv"), desk.returns[1:102])


def test_a_jump_is_warned_of_once(desk):
    desk.run()
    night = desk.prices[100:101].copy()
    night.iloc[0, 2] /= 2
    deliver(desk, night)
    assert desk.run("-q").status == 0
    assert sum(" moves -" in each for each in desk.records()[-1]["warnings"]) == 1
