"""A job takes limits on holdings, and trades on an open gap."""


def test_a_job_writes_its_trades_though_the_gap_is_open(desk):
    desk.add('max_holdings = 6\nmin_position = 0.15\ntime_limit = 1e-6\ntrades = "trades.csv"')
    desk.add("carry_weights = true")
    outcome = desk.run("--json")
    assert outcome.status == 0 and outcome.json["gap"] > 1e-6
    weights = desk.weights("out/2024-05-17.csv")
    assert (weights != 0).sum() <= 6 and weights[weights != 0].min() >= 0.15
    assert (desk.folder / "trades.csv").exists()
