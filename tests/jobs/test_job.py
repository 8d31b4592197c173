"""What is refused before any work, and the plan."""

import pytest

from mvdask.jobs.job import load_job


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_weight", "max_wieght", "'max_wieght' is unknown: the nearest key is 'max_weight'"),
        ("max_weight", "max-turnover", "the nearest key is 'max_turnover'"),
        ("[optimize]", "[optimise]", "the nearest key is 'optimize'"),
        ("max_weight", "solver.polsh", "'polsh' is unknown: the nearest key is 'polish'"),
        ("[ingest]", "[cluster]\nworker = 2\n[ingest]", "the nearest key is 'workers'"),
        ("[ingest]", "[cluster]\nclass = 'no_such.Cluster'\n[ingest]", "not installed"),
        ("[ingest]", "[cluster]\nmemory_limit = 'lots'\n[ingest]", "memory_limit 'lots' is not"),
        ("[ingest]", "version = 2\n[ingest]", "reads version = 1"),
        ("[ingest]", "[ingest", "not TOML"),
        ('store = "data/panel.zarr"', "", "store is missing"),
        ('[ingest]\nsources = "vendor"', "", "panel.zarr does not exist"),
        ('"vendor"', '"elsewhere"', "no such file"),
        ('"vendor"', '"vendor"\nevery = "7min"', "every cannot be '7min'"),
        ('"vendor"', '"${MVDASK_UNSET}"', "MVDASK_UNSET is not set"),
        ("size = 40", "size = true", "size must be a whole number"),
        ("size = 40", "start = 'soon'", "start 'soon' is not a date"),
        ("size = 40", "window = 'long'", "window"),
        ("max_weight = 0.2", "max_weight = 'high'", "max_weight must be a number or a table"),
        ("max_weight = 0.2", "method = 'quick'", "'quick' is unknown"),
        ("max_weight = 0.2", "target_return = 0.1\ntarget_quantile = 0.5", "only one|not both"),
        ("max_weight = 0.2", "rank = 3\ncompression.rank = 3", "rank is given twice"),
        ("max_weight = 0.2", "groups = 'sectors.csv'", "sectors.csv does not exist"),
        ("max_weight = 0.2", "half_life = 20", "sketch = false"),
        ("max_weight = 0.2", "sketch_size = 20", "has size 40"),
        ("max_weight", "max_turnover", "needs previous_weights or carry_weights"),
        ("[optimize]", "[[optimize]]\ncarry_weights = true\n[[optimize]]", "a name"),
        ("max_weight = 0.2", "name = 'sketch'", "another step has this name"),
        ("{date}.csv", "weights.docx", ".csv"),
        ("{date}.csv", "{Date}.csv", "only {date} is filled in"),
        ("out/{date}", "data/panel.zarr/{date}", "inside the store"),
        ("[ingest]", "records = 'data/panel.zarr'\n[ingest]", "inside the store"),
        ("out/{date}.csv", 'vendor/prices-0.csv"\nbounds = "vendor/prices-0.csv', "also reads"),
        ("[optimize]", "[frontier]\nout = 'out/{date}.csv'\n[optimize]", "in use"),
        ("[optimize]", "[backtest]\nwindow = 50\n[optimize]", "[backtest]: every is missing"),
        ("[optimize]", "[backtest]\nwindow = 50\nevery = 'often'\n[optimize]", "often"),
        ("[optimize]", "[frontier]\npoints = 0\n[optimize]", "points"),
    ],
)  # fmt: skip
def test_a_faulty_job_is_refused_before_any_work(desk, old, new, message):
    desk.edit(old, new)
    before = desk.files()
    outcome = desk.run()
    assert outcome.status == 2
    assert any(each in outcome.err for each in message.split("|")), outcome.err
    assert desk.files() == before


def test_tables_reach_the_functions_and_their_option_objects(desk, monkeypatch):
    monkeypatch.setenv("WORKERS", "3")
    (desk.folder / "sectors.csv").touch()
    desk.add("""
groups = "sectors.csv"
shrinkage = "ledoit-wolf"
end = 2024-03-01
[optimize.solver]
polish = false
[cluster]
workers = "${WORKERS}"
class = "distributed.LocalCluster"
options = { name = "$${WORKERS}" }
""")
    job = load_job(desk.job)
    arguments = job.steps[-1].arguments
    assert arguments["constraints"].groups == str(desk.folder / "sectors.csv")
    assert arguments["estimates"].shrinkage == "ledoit-wolf"
    assert (arguments["solver"].polish, arguments["end"]) == (False, "2024-03-01")
    assert (job.placement.workers, job.placement.cluster_options) == (3, {"name": "${WORKERS}"})


def test_the_plan_gives_bytes_and_memory_and_changes_nothing(desk):
    before = desk.files()
    first = desk.run("--dry-run", "--json").json["steps"]
    size = (desk.folder / "vendor/prices-0.csv").stat().st_size
    assert [step["bytes_to_read"] for step in first] == [size, None, None]
    assert desk.files() == before
    desk.run()
    assert not any(step["runs"] for step in desk.run("--dry-run", "--json").json["steps"])
    desk.edit("size = 40", "size = 50")
    steps = desk.run("--dry-run", "--json").json["steps"]
    assert [step["bytes_to_read"] for step in steps] == [0, 99 * 15 * 4, 99 * 15 * 4]
    assert "of memory per worker" in desk.run("--dry-run").out


def test_a_plan_needs_neither_the_store_nor_the_cluster(desk):
    desk.edit('[ingest]\nsources = "vendor"', "[synth]\nassets = 20000\nperiods = 100000")
    desk.edit("size = 40", "size = 1000")
    desk.add("[cluster]\nscheduler = 'tcp://127.0.0.1:1'")
    _, sketch, solve = desk.run("--dry-run", "--json").json["steps"]
    assert (sketch["bytes_to_read"], solve["bytes_to_read"]) == (8e9, 16e9)
    # Three sketches of 160 MB, and a worker's own.
    assert 0.8e9 < sketch["memory_per_worker"] < 1.3e9


def test_an_empty_variable_does_not_move_the_run_or_its_outputs(desk, monkeypatch):
    monkeypatch.setenv("EMPTY", "")
    desk.edit("out/", "${EMPTY}/")
    assert "out starts with ${EMPTY}, which is empty" in desk.run("--dry-run").err
    desk.edit("${EMPTY}/", "out${EMPTY}/")
    assert desk.run("--dry-run").status == 0
    desk.add('[cluster]\nscheduler = "${EMPTY}"')
    assert "scheduler starts with ${EMPTY}, which is empty" in desk.run("--dry-run").err


def test_the_plan_refuses_a_window_that_is_not_the_sketchs(desk):
    desk.run()
    desk.add("start = 2024-02-01")
    assert "sketch = false" in desk.run("--dry-run").err
    desk.edit("size = 40", "start = 2024-02-01")
    assert desk.run("--dry-run").status == 0


def test_the_scheduler_flag_stands_in_for_an_unset_variable(desk):
    desk.add('[cluster]\nscheduler = "${MVDASK_UNSET}"')
    assert load_job(desk.job, scheduler="tcp://node:1").placement.scheduler == "tcp://node:1"
