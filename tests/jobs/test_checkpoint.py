"""A backtest in a job goes on from its last finished rebalances."""

import numpy as np
import pandas as pd
import pytest

from mvdask.portfolio.attribution import Attribution
from mvdask.walkforward.walk import Walk

JOB = """
store = "data/panel.zarr"

[ingest]
sources = "vendor"
timezone = "Asia/Tokyo"

[backtest]
window = 40
every = 3
max_weight = 0.2
min_coverage = 0.5
trading_cost = 0.001
max_trade = 0.05
out = "out/weights.csv"
"""


class Killed(BaseException):
    pass


@pytest.fixture
def batches(desk, monkeypatch):
    """The first rebalance's row in each batch made. A batch at `batches.fatal` or later dies."""

    class Batches(list):
        fatal = np.inf

    def batch(walk, rebalances, half_life):
        if rebalances[0].stop >= made.fatal:
            raise Killed
        made.append(rebalances[0].stop)
        return plain(walk, rebalances, half_life)

    made, plain = Batches(), Walk._batch
    monkeypatch.setattr(Walk, "_batch", batch)
    monkeypatch.setattr("mvdask.walkforward.checkpoint.MOST_TIME_SHARE", 1)
    # A split before the kill, and a halt across it.
    desk.prices.iloc[60:70, 1] = np.nan
    desk.prices.iloc[42:, 2] /= 2
    desk.deliver(0, 100)
    desk.write(JOB)
    return made


def kill(desk, batches, *flags):
    batches.fatal = 64
    with pytest.raises(Killed):
        desk.run(*flags)
    batches.fatal = np.inf
    batches.clear()
    [saved] = desk.folder.glob("records/.*.checkpoint")
    return saved


def outcome(desk, *flags):
    record = desk.run("--json", *flags).json
    result = {
        k: v for k, v in record["steps"][-1]["result"].items() if k not in ("seconds", "passes")
    }
    return result, record["warnings"], (desk.folder / "out/weights.csv").read_text()


def test_a_killed_backtest_goes_on_with_the_same_answer_and_warnings(desk, batches):
    saved = kill(desk, batches)
    resumed = outcome(desk)
    assert batches[0] == 64 and not saved.exists()
    assert resumed == outcome(desk, "--force")
    said = " ".join(resumed[1])
    assert "max_trade" in said and "'A1' (2024-03-26" in said


@pytest.mark.slow
def test_waiting_orders_and_attribution_outlast_a_kill(desk, batches, monkeypatch):
    found, plain = [], Attribution.to_dict
    monkeypatch.setattr(Attribution, "to_dict", lambda self: found.append(plain(self)) or found[-1])
    more = 'lag = 4\nrisk_model = "factor"\nfactors = 2\ngroups = {A0 = "oil", A1 = "oil"}'
    desk.edit("max_trade = 0.05", more)
    kill(desk, batches)
    resumed = outcome(desk)
    assert batches[0] == 64 and resumed == outcome(desk, "--force")
    assert found[0] == found[-1] and len(found) > 1
    assert found[0]["by_group"] and found[0]["by_factor"]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["option", "input", "damage"])
def test_a_checkpoint_that_does_not_fit_is_dropped(desk, batches, change):
    saved = kill(desk, batches)
    if change == "option":
        desk.edit("0.001", "0.002")
    elif change == "input":
        desk.deliver(100, 102)
    else:
        saved.write_bytes(saved.read_bytes().replace(b'"done": 8', b'"done": 9'))
    assert desk.statuses()[-1] == "done" and batches[0] == 40 and not saved.exists()


@pytest.mark.parametrize(("cap", "is_kept"), [(0.08, True), (0.05, False)])
def test_a_first_carried_run_keeps_to_max_trade_if_it_can(desk, cap, is_kept):
    desk.add(f"carry_weights = true\nmax_trade = {cap}")
    warned = desk.run("--json").json["warnings"]
    [path] = desk.folder.glob("out/*.csv")
    assert (pd.read_csv(path)["weight"].max() <= 0.08 + 1e-9) == is_kept
    assert any("max_trade" in each for each in warned) != is_kept
