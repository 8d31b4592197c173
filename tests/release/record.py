"""Records what a release offers and what it stores, for later versions to be held to.

Run it with a release's own code, from the top of a checkout of that release:

    python -m tests.release.record

The files of 0.1.0 were written by commit 4dd6788, and those of 0.2.0 by 1d094d0. Never record them
again with later code to make a test pass: they stand for what users of that release have on their
disks and in their scripts.
"""

import inspect
import json
import pickle
import shutil
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import fsspec

import mvdask
from tests.release import surface
from tests.release.data import (
    ASSETS,
    BUCKET,
    CAPITAL,
    EQUAL,
    INTRADAY,
    LOT,
    PRICES,
    RENAME,
    SECTORS,
    SEEN,
    SEEN_INTRADAY,
    SPLIT_ASSET,
    SPLIT_DATE,
    archive_of,
    surface_of,
    unadjusted,
)

# Stores and job states keep the full names of files, so they are written where names say nothing.
NEUTRAL = Path("/tmp/mvdask-release")
NIGHTLY = """version = 1
store = "data/panel.zarr"

[ingest]
sources = ["vendor/"]

[sketch]
out = "data/panel.sketch"
size = 64
window = 250

[optimize]
carry_weights = true
previous_weights = "held.csv"
max_turnover = 0.05
decimals = 6
out = "out/{date}.csv"
trades = "out/{date}-trades.csv"
"""
IN_LOTS = f"""store = "panel.zarr"
ingest = {{ sources = ["vendor/"] }}
risk_model = {{ out = "model.nc", factors = 2 }}

[optimize]
carry_weights = true
previous_weights = "held.csv"
max_turnover = 0.05
capital = {CAPITAL}
prices = "closes.csv"
lot_size = {LOT}
trades = "out/{{date}}-trades.csv"
"""
SIMULATED = f"""store = "{BUCKET}/panel.zarr"
records = "{BUCKET}/records"
synth = {{ assets = 6, periods = 288 }}
sketch = {{ out = "{BUCKET}/panel.sketch", size = 64 }}
optimize = {{ max_weight = 0.4, out = "{BUCKET}/weights.csv" }}
"""


def job_files():
    """Jobs that between them use every key, in each place where it may stand."""
    bounds = {"start": "2023-01-10", "end": "2024-02-01"}
    reading = {"kind": "prices", "layout": "wide", "time_column": "date", "header": True}
    reading |= {"skip_rows": 0, "delimiter": ",", "decimal": ".", "encoding": "utf-8"}
    reading |= {"missing": "none", "date_order": "ymd", "time_format": "%Y-%m-%d", "sheet": "1"}
    reading |= {"timezone": "UTC", "file_timezone": "UTC", "session": "09:30-16:00"}
    reading |= {"every": "5min", "duplicates": "last", "max_move": 0.5}
    long = {"kind": "returns", "percent": True, "layout": "long", "asset_column": "ticker"}
    long |= {"value_column": "ret"}
    pattern = {"asset_pattern": "(p)rices"}
    synth = {"assets": 5, "periods": 96, "model": "geometric", "seed": 1, "decay": 0.9}
    sketch = {"out": "k.sketch", "size": 64, "seed": 1, "sketch_kind": "gaussian"}
    local = {"workers": 1, "memory_limit": "2GB", "dashboard": True, "device": "cpu"}
    local |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "tls": True}
    local |= {"wait_for_workers": 1, "wait_seconds": 5}
    classed = {"class": "distributed.LocalCluster", "options": {"threads_per_worker": 1}}
    top = {"version": 1, "name": "desk", "records": "kept", "storage": {"auto_mkdir": True}}
    jobs = {
        "settings": top | {"optimize": {}},
        "cluster": {"cluster": local, "optimize": {}},
        "cluster class": {"cluster": classed, "optimize": {}},
        "cluster scheduler": {"cluster": {"scheduler": "tcp://127.0.0.1:1"}, "optimize": {}},
        "synth": {"synth": synth | {"overwrite": True}},
        "ingest": {"ingest": {"sources": ["prices.csv"], "overwrite": True} | reading},
        "ingest long": {"ingest": {"sources": "prices.csv"} | long},
        "ingest pattern": {"ingest": {"sources": "prices.csv"} | pattern},
        "ingest options": {"ingest": {"sources": "prices.csv", "options": reading}},
        "ingest long options": {"ingest": {"sources": "prices.csv", "options": long}},
        "ingest pattern option": {"ingest": {"sources": "prices.csv", "options": pattern}},
        "sketch": {"sketch": sketch | bounds | {"overwrite": True, "checkpoint_every": 100}},
        "sketch window": {"sketch": sketch | {"window": "1y"}, "optimize": {"sketch": True}},
    }
    constraints = {"bounds": {"A0": [0, 0.3]}, "groups": SECTORS, "max_group_weight": 0.7}
    constraints |= {"group_limits": {"oil": {"max": 0.6}}, "linear": {"b": {"max": 1, "A0": 1}}}
    constraints |= {"max_gross": 1.6, "previous_weights": "held.csv", "max_turnover": 0.5}
    constraints |= {"trading_cost": 0.001, "holding_years": 0.5}
    estimates = {"expected_returns": dict.fromkeys(ASSETS, 0.1), "half_life": "6mo"}
    compression = {"size": 64, "seed": 1, "kind": "gaussian", "rank": 2, "ridge": 1e-6}
    compression |= {"knee_floor": 0.01, "knee_drop": 0.8, "condition": 100}
    solver = {k: v.default for k, v in inspect.signature(mvdask.SolverOptions).parameters.items()}
    tables = {
        "objective": {"risk_free_rate": 0.02, "benchmark": EQUAL},
        "constraints": constraints,
        "estimates": estimates | {"shrinkage": "ledoit-wolf"},
        "compression": compression,
        "solver": solver,
    }
    flat = {key: value for table in tables.values() for key, value in table.items()}
    flat |= {"sketch_size": flat.pop("size"), "sketch_kind": flat.pop("kind")}
    shared = bounds | {"min_weight": -0.1, "max_weight": 0.5, "min_coverage": 0.8, "name": "a"}
    shared |= {"periods_per_year": 252, "method": "exact", "tolerance": 1e-7, "decimals": 4}
    shared |= {"out": "o/{date}.csv", "trades": "o/t.csv", "report": "o/r.html"}
    goals = [{"target_volatility": 0.2}, {"risk_aversion": 5}, {"max_sharpe": True}]
    goals += [{"objective": goal} for goal in goals]
    goals += [{"target_return": 0.1}, {"target_quantile": 0.6}]
    own = {
        "optimize": [*goals, {"test_start": "2024-01-02"}, {"carry_weights": True, "name": "b"}],
        "frontier": [{"points": 3}],
        "backtest": [*goals, {"expanding": True}],
    }
    for verb, extras in own.items():
        needed = {"window": 200, "every": "1mo"} if verb == "backtest" else {}
        steps = [shared | flat, tables, {"energy": 0.9}, {"compression": {"energy": 0.9}}, *extras]
        steps += [] if needed else [{"sketch": False, "spectrum": True}]
        jobs[verb] = {verb: [needed | step for step in steps]}
    jobs |= later_job_files()
    return {name: surface.toml({"store": "panel.zarr"} | job) for name, job in jobs.items()}


def later_job_files():
    """The same for the keys that 0.2.0 added."""
    feed = {"strict": True, "revise": True, "rename": RENAME, "drop_from": "2024-02-01"}
    feed |= {"split": [f"{SPLIT_ASSET}=2:1@{SPLIT_DATE}"], "sources": "prices.csv"}
    model = {"out": "m.nc", "factors": 2, "half_life": "6mo", "horizon": 2, "window": "1y"}
    model |= {"min_coverage": 0.8, "max_stale": 1, "periods_per_year": 252, "end": "2024-02-01"}
    limits = {"groups": "sectors.csv", "group_by": "sector", "group_asset_column": "asset"}
    limits |= {"previous_weights": "held.csv", "previous_columns": "weight", "budget": [0.8, 1]}
    limits |= {"max_active_weight": 0.1, "max_active_group_weight": 0.1, "max_trade": 0.1}
    limits |= {"active_group_limits": {"oil": [0, 0.1]}, "impact": 0.01, "borrow_cost": 0.01}
    limits |= {name: {"factor 1": [0, 1]} for name in ("factor_limits", "active_factor_limits")}
    limits |= {"max_holdings": 5, "min_position": 0.01, "time_limit": 5, "universe": ASSETS}
    estimates = {"risk_model": "blend", "factors": 2, "horizon": 2, "views": {"A0": 0.1}}
    estimates |= {"market_weights": "held.csv", "market_columns": "weight", "tau": 0.1}
    estimates |= {"market_risk_aversion": 3}
    objective = {"benchmark": "held.csv", "benchmark_columns": "weight"}
    tables = {"objective": objective, "constraints": limits, "estimates": estimates}
    steps = [tables, objective | limits | estimates, {"max_stale": 2, "cross_validate": True}]
    parity = {"risk_parity": True, "risk_budgets": EQUAL}
    lots = {"capital": CAPITAL, "prices": "closes.csv", "lot_size": LOT, "previous_shares": EQUAL}
    carried = {"carry_weights": True, "delist_after": "1mo", "name": "a"}
    walk = {"window": 200, "every": "1mo", "delist_after": "1mo"}
    return {
        "feed": {"strict": True, "ingest": feed},
        "risk model": {"risk_model": model, "optimize": {"risk_model": "m.nc"}},
        "optimize, 0.2.0": {"optimize": [*steps, parity, {"objective": parity}, lots, carried]},
        "frontier, 0.2.0": {"frontier": steps},
        "backtest, 0.2.0": {"backtest": [walk | step for step in (*steps, parity)]},
    }


def members(instance):
    """Methods with their parameters, and other attributes with their tables' labels."""
    ours = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("mvdask")]
    names = {name for holder in (instance, *ours) for name in vars(holder) if name[0] != "_"}
    # scikit-learn adds `set_fit_request` and the like, according to its version.
    values = {name: getattr(instance, name) for name in sorted(names) if "_request" not in name}
    return {
        "methods": {k: surface.parameters(v) for k, v in values.items() if callable(v)},
        "attributes": {k: surface.labels(v) for k, v in values.items() if not callable(v)},
    }


def describe(objects, folder):
    named = {name: getattr(mvdask, name) for name in [*mvdask.__all__, "MeanVariance"]}
    named |= {f"theory.{name}": getattr(mvdask.theory, name) for name in mvdask.theory.__all__}
    errors = {k: v for k, v in named.items() if inspect.isclass(v) and issubclass(v, Exception)}
    # A Sketch comes from `sketch` or `open`: its constructor takes private types.
    unsigned = {"Sketch", *errors} - {"NotCertifiedError"}
    surface.furnish(folder)
    jobs = job_files()
    with chdir(folder):
        for name, text in jobs.items():
            Path("keys.toml").write_text(text)
            outcome = surface.run("run", "keys.toml", "--dry-run")
            assert outcome.status == 0, f"{name}: {outcome.err}"
        return {
            "version": mvdask.__version__,
            "all": mvdask.__all__,
            "theory": mvdask.theory.__all__,
            "signatures": {k: surface.parameters(v) for k, v in named.items() if k not in unsigned},
            "bases": {k: [base.__name__ for base in v.__mro__] for k, v in errors.items()},
            "members": {name: members(instance) for name, instance in objects.items()},
            "commands": surface.commands(),
            "statuses": {
                line: surface.run(*line.split()).status for line in surface.STATUS_COMMANDS
            },
            "job_files": jobs,
            **surface.outputs(folder),
        }


def store(objects, folder):
    PRICES[:SEEN].to_csv(folder / "prices.csv")
    INTRADAY[:SEEN_INTRADAY].to_csv(folder / "intraday.csv")
    with chdir(folder):
        mvdask.ingest("prices.csv", "daily.zarr")
        mvdask.ingest("intraday.csv", "intraday.zarr", options=mvdask.ReadOptions(kind="returns"))
        mvdask.synth("synth.zarr", assets=6, periods=288, seed=5)
        mvdask.sketch("daily.zarr", "fixed.sketch", size=64, seed=3)
        mvdask.sketch("daily.zarr", "rolling.sketch", size=64, seed=3, window=250)
        mvdask.sketch("daily.zarr", "gaussian.sketch", size=64, seed=3, sketch_kind="gaussian")
        mvdask.sketch("intraday.zarr", "intraday.sketch", size=64, seed=3)
        unadjusted(PRICES[:SEEN]).to_csv("prices.csv")
        mvdask.ingest("prices.csv", "mended.zarr")
        split = f"--split={SPLIT_ASSET}=2:1@{SPLIT_DATE}"
        rename = "--rename={}={}".format(*next(iter(RENAME.items())))
        assert surface.run("ingest", "--out=mended.zarr", "--append", split, rename).status == 0
        mvdask.risk_model("daily.zarr", "model.nc", factors=2)
    mvdask.open_panel(folder / "synth.zarr").to_pandas().astype(float).to_csv(folder / "synth.csv")
    (folder / "prices.csv").unlink()
    (folder / "intraday.csv").unlink()

    (folder / "simulated.toml").write_text(SIMULATED)
    with mock.patch("platform.node", return_value="desk"):
        run_two_nights(folder / "desk", NIGHTLY)
        run_two_nights(folder / "lots", IN_LOTS)
        assert surface.run("run", folder / "simulated.toml").status == 0
    for name, content in fsspec.get_mapper(BUCKET).items():
        (folder / "bucket" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "bucket" / name).write_bytes(content)

    (folder / "pickles").mkdir()
    # Unlike the sketch of a DataFrame, this one has its store's fingerprint.
    objects = objects | {"Sketch from a store": mvdask.Sketch.open(folder / "fixed.sketch")}
    for name, instance in objects.items():
        if isinstance(instance, Exception):
            # Once Dask is loaded, a pickle keeps the traceback, with this machine's paths.
            instance.__traceback__ = instance.__context__ = None
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(instance, protocol=5))
    told = {name: each.to_dict() for name, each in objects.items() if hasattr(each, "to_dict")}
    (folder / "to_dict.json").write_text(json.dumps(told))


def run_two_nights(desk, job):
    (desk / "vendor").mkdir(parents=True)
    (desk / "nightly.toml").write_text(job)
    (desk / "held.csv").write_text("asset,weight\n" + "".join(f"{a},0.125\n" for a in ASSETS))
    for start, stop in ((0, SEEN - 1), (SEEN - 1, SEEN)):
        PRICES[start:stop].to_csv(desk / "vendor" / f"prices-{start}.csv")
        surface.write_closes(desk, stop - 1)
        assert surface.run("run", desk / "nightly.toml").status == 0


def pack(folder):
    def anonymous(entry):
        entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
        return entry

    with tarfile.open(archive_of(mvdask.__version__), "w:xz") as archive:
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name, filter=anonymous)


def main():
    if (file := surface_of(mvdask.__version__)).exists():
        raise SystemExit(f"mvdask {mvdask.__version__} is recorded already")
    objects = surface.instances() | {"MeanVariance": surface.estimator()}
    with tempfile.TemporaryDirectory() as folder:
        described = describe(objects, Path(folder).resolve())
    file.write_text(json.dumps(described, indent=1) + "\n")
    NEUTRAL.mkdir()
    try:
        store(objects, NEUTRAL)
        pack(NEUTRAL)
    finally:
        shutil.rmtree(NEUTRAL)


if __name__ == "__main__":
    main()
