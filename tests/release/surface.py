"""Describes what the installed mvdask offers, through its public interface alone.

record.py saves a release's description, and test_surface.py holds today's against it.
"""

import inspect
import io
import json
from contextlib import redirect_stderr, redirect_stdout

import click
import pandas as pd
import pytest

import mvdask
import mvdask.cli
from tests.conftest import Outcome
from tests.release.data import ASSETS, CAPITAL, EQUAL, LOT, PRICES, SECTORS, SEEN, SEEN_RETURNS

REQUIRED = "<required>"
_MANDATE = "--previous-weights held.csv --trading-cost 0.001 --groups sectors.csv"
_MANDATE += " --max-group-weight 0.7 --benchmark held.csv"
_LOTS = f"--capital {CAPITAL} --prices closes.csv --lot-size {LOT}"
# In order, in a folder that `furnish` has filled.
JSON_COMMANDS = (
    "ingest prices.csv --out new.zarr",
    "ingest later.csv --out new.zarr --append",
    "info new.zarr",
    "info synth.zarr",
    "sketch panel.zarr --out new.sketch --size 64 --window 250",
    "info new.sketch",
    "optimize panel.zarr",
    f"optimize panel.zarr {_MANDATE} --test-start 2024-01-02 --out w.csv --trades t.csv",
    "optimize panel.zarr --method sketch --sketch-size 64 --out w.json",
    "optimize panel.zarr --method str --sketch-size 64 --out w.parquet",
    "optimize panel.zarr --method full",
    "optimize new.sketch --method str",
    f"frontier panel.zarr --points 3 {_MANDATE} --out fw.csv --trades ft.csv",
    "backtest panel.zarr --window 200 --every 50 --out bw.csv --trades bt.csv",
    "run job.toml --dry-run",
    "run job.toml",
    "doctor --device cpu",
    # From 0.2.0 on.
    "ingest --out new.zarr --append --rename A7=B7 --split A2=2:1@2023-06-01",
    "risk-model panel.zarr --out model.nc --factors 2",
    "optimize --risk-model model.nc --max-holdings 3",
    f"optimize panel.zarr {_MANDATE} --risk-model blend --cross-validate {_LOTS} --trades lt.csv",
    "optimize panel.zarr --risk-parity",
    "optimize panel.zarr --market-weights held.csv --risk-aversion 3 --budget 0.8,1",
    f"backtest panel.zarr --window 200 --every 50 {_MANDATE} --cross-validate",
)
WRITTEN = ("w.csv", "w.parquet", "t.csv", "fw.csv", "ft.csv", "bw.csv", "bt.csv", "lt.csv")
STATUS_COMMANDS = (
    "--version",
    "--help",
    "-h",
    "",
    "no-such-command",
    "info panel.zarr",
    "info absent.zarr",
    "optimize panel.zarr --no-such-flag",
    "optimize panel.zarr --target-return 50",
    "optimize panel.zarr --tolerance 1e-30 --max-iterations 1",
    "synth --assets 5 --periods 96 --out synth.zarr",
    "run absent.toml",
)
_JOB = """
store = "job.zarr"
ingest = { sources = "prices.csv" }
sketch = { out = "job.sketch", size = 64 }
optimize = { out = "job.csv", previous_weights = "held.csv" }
frontier = { points = 2 }
backtest = { window = 200, every = 50 }
"""


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
        mvdask.cli.main([str(argument) for argument in arguments])
    return Outcome(stop.value.code or 0, out.getvalue(), err.getvalue())


def write_closes(folder, row):
    PRICES.iloc[row].rename("price").rename_axis("asset").to_csv(folder / "closes.csv")


def furnish(folder):
    write_closes(folder, SEEN - 1)
    PRICES[:SEEN].to_csv(folder / "prices.csv")
    PRICES[SEEN:].to_csv(folder / "later.csv")
    pd.Series(EQUAL, name="weight").rename_axis("asset").to_csv(folder / "held.csv")
    pd.Series(SECTORS, name="sector").rename_axis("asset").to_csv(folder / "sectors.csv")
    (folder / "job.toml").write_text(_JOB)
    mvdask.ingest(folder / "prices.csv", folder / "panel.zarr")
    mvdask.synth(folder / "synth.zarr", assets=5, periods=96)


def instances():
    """One of each public class, by name, but for `MeanVariance`, which needs an extra."""
    returns = SEEN_RETURNS
    constraints = mvdask.Constraints(
        groups=SECTORS,
        max_group_weight=0.55,
        previous_weights=EQUAL,
        max_turnover=0.4,
        trading_cost=0.001,
    )
    portfolio = mvdask.optimize(returns, constraints=constraints, test_start="2024-01-02")
    with pytest.raises(mvdask.InputError) as bad:
        mvdask.Compression(size=0)
    with pytest.raises(mvdask.InputError) as unreachable:
        mvdask.solve([0.001, 0.003], covariance=[[4e-4, 1e-4], [1e-4, 9e-4]], target_mean=0.01)
    with pytest.raises(mvdask.NotCertifiedError) as uncertified:
        mvdask.optimize(returns, tolerance=1e-30, solver=mvdask.SolverOptions(max_iterations=1))
    with_factors = mvdask.optimize(
        returns,
        objective=mvdask.Objective(benchmark=EQUAL, risk_aversion=20),
        constraints=constraints,
        estimates=mvdask.Estimates(risk_model="blend", factors=2, views={"A0": 0.1}),
        cross_validate=True,
        capital=CAPITAL,
        prices=PRICES.iloc[SEEN - 1],
        lot_size=LOT,
    )
    model = mvdask.risk_model(returns, factors=2)
    tracking = {"objective": mvdask.Objective(benchmark=EQUAL), "max_weight": {"A0": 0.1}}
    return {
        "Portfolio with factors": with_factors,
        "Allocation": with_factors.allocation,
        "FactorModel": model,
        "Estimates with a model": mvdask.Estimates(risk_model=model),
        "Backtest with a benchmark": mvdask.backtest(returns, window=200, every=50, **tracking),
        "Portfolio": portfolio,
        "Performance": portfolio.test,
        "Portfolio from solve": mvdask.solve(returns.mean(), covariance=returns.cov()),
        "Portfolio from str": mvdask.optimize(
            returns, method="str", compression=mvdask.Compression(size=64)
        ),
        "Frontier": mvdask.frontier(returns, points=3, constraints=constraints),
        "Backtest": mvdask.backtest(returns, window=200, every=50),
        "Sketch": mvdask.sketch(returns, size=64, seed=3),
        "Objective": mvdask.Objective(risk_aversion=5.0, risk_free_rate=0.02),
        "Constraints": constraints,
        "Estimates": mvdask.Estimates(shrinkage=0.25),
        "Compression": mvdask.Compression(size=64, seed=3, rank=3, ridge=1e-5),
        "ReadOptions": mvdask.ReadOptions(kind="returns", percent=True, delimiter=";"),
        "SolverOptions": mvdask.SolverOptions(step="backtracking", max_iterations=5000),
        "MvdaskError": mvdask.MvdaskError("the cluster was lost"),
        "MvdaskWarning": mvdask.MvdaskWarning("an asset was excluded"),
        "InputError": bad.value,
        "InputError from solve": unreachable.value,
        "NotCertifiedError": uncertified.value,
    }


def estimator():
    return mvdask.MeanVariance(max_weight=0.2).fit(SEEN_RETURNS)


def parameters(function):
    """In order, each name's kind and default."""
    return {
        name: f"{each.kind.name} {REQUIRED if each.default is each.empty else repr(each.default)}"
        for name, each in inspect.signature(function).parameters.items()
    }


def labels(value):
    """The names by which users index a result's table, other than those of assets."""
    if not isinstance(value, pd.DataFrame | pd.Series):
        return []
    found = {"row": value.index, "column": getattr(value, "columns", [])}
    found["index name"] = value.index.names
    return sorted(
        f"{axis} {name}"
        for axis, names in found.items()
        for name in names
        if isinstance(name, str) and name not in ASSETS
    )


def commands():
    """Each command's positional arguments, in order, and its flags."""
    group = mvdask.cli.mvdask
    context = click.Context(group)
    found = {}
    for name in group.list_commands(context):
        arguments, flags = [], {}
        for each in group.get_command(context, name).params:
            facts = each.to_info_dict()
            if isinstance(each, click.Argument):
                arguments.append({"count": each.nargs, "required": each.required})
                continue
            flags[max(each.opts, key=len)] = {
                "spellings": each.opts + each.secondary_opts,
                "type": "switch" if each.is_flag else facts["type"]["name"],
                "choices": list(facts["type"].get("choices", [])),
                "required": each.required,
                "default": facts["default"],
                "variable": each.envvar,
            }
        found[name] = {"arguments": arguments, "flags": flags}
    return found


def json_keys(value, folder, path=""):
    """Every key at any depth, with its value's type: "steps[].name: text"."""
    kinds = {dict: "object", list: "list", str: "text", bool: "boolean", type(None): "null"}
    found = {f"{path}: {kinds.get(type(value), 'number')}"}
    if isinstance(value, list):
        for item in value:
            # A job's steps differ, so each has its own keys.
            label = item["name"] if path == ".steps" else ""
            found |= json_keys(item, folder, f"{path}[{label}]")
    if isinstance(value, dict):
        for key, item in value.items():
            # Which other packages are listed depends on the install.
            if not path.endswith("versions") or key in ("mvdask", "python", "numpy", "dask"):
                name = "ASSET" if key in ASSETS else key.replace(str(folder), "FOLDER")
                found |= json_keys(item, folder, f"{path}.{name}")
    return found


def outputs(folder):
    """The keys that commands print and the columns that they write. Run it inside `folder`."""
    printed = {}
    for line in JSON_COMMANDS:
        outcome = run(*line.split(), "--json")
        assert outcome.status == 0, f"{line}: {outcome.err}"
        printed[line] = outcome.json
    printed["w.json"] = json.loads((folder / "w.json").read_text())
    printed["the job's record"] = json.loads(next(folder.glob("records/job-*.json")).read_text())
    read = {".csv": pd.read_csv, ".parquet": pd.read_parquet}
    return {
        "json": {line: sorted(json_keys(value, folder)) for line, value in printed.items()},
        "columns": {name: list(read[(folder / name).suffix](folder / name)) for name in WRITTEN},
    }


def toml(document):
    def text(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f'"{k}" = {text(item)}' for k, item in value.items()) + " }"
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return json.dumps(value)

    return "".join(f"{key} = {text(value)}\n" for key, value in document.items())
