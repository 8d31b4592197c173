"""Whether another checkout of mvdask gives the same weights in the same number of passes.

It makes a seeded set of runs over every verb, method and risk model, here and there. Use it after
a change that is meant to alter no answer.
"""

from __future__ import annotations

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvdask

# Under and over the width up to which the whole covariance is formed.
SHAPES = {"narrow": (320, 30), "wide": (420, 1100)}
RISKS: dict[str, tuple[str, dict[str, Any]]] = {
    **{method: (method, {}) for method in ("exact", "full", "sketch", "str")},
    "ledoit-wolf": ("exact", {"shrinkage": "ledoit-wolf"}),
    "half-life": ("exact", {"half_life": 120, "shrinkage": 0.1}),
    "horizon": ("exact", {"horizon": 2, "shrinkage": 0.1}),
    "factor": ("exact", {"risk_model": "factor"}),
    "blend": ("exact", {"risk_model": "blend"}),
    "supplied": ("exact", {}),
}


def panel(periods: int, assets: int) -> pd.DataFrame:
    """Three factors, a late listing, a halt in the middle and one that lasts to the end."""
    draws = np.random.default_rng(assets)
    common = draws.normal(0, 0.006, (periods, 3)) @ draws.normal(0.5, 0.5, (3, assets))
    values = common + draws.normal(4e-4, draws.uniform(0.005, 0.02, assets), (periods, assets))
    values[:100, 0] = values[230:262, 1] = values[-8:, 2] = np.nan
    return pd.DataFrame(values, pd.bdate_range("2022-01-03", periods=periods)).add_prefix("a")


def mandates(returns: pd.DataFrame) -> dict[str, dict[str, Any]]:
    book = pd.Series(0.05, returns.columns[1:21])
    trading = mvdask.Constraints(previous_weights=book, max_turnover=0.6, trading_cost=0.001)
    return {
        "least risk": {"target_quantile": 0.6},
        "long-short": {"min_weight": -0.02, "max_weight": 0.1},
        "trading": {"objective": mvdask.Objective(risk_aversion=20), "constraints": trading},
        "tracking": {"objective": mvdask.Objective(benchmark=book, target_volatility=0.05)},
        "parity": {"objective": mvdask.Objective(risk_parity=True)},
        "few": {"constraints": mvdask.Constraints(max_holdings=3), "tolerance": 0.2},
        "forecast": {"cross_validate": True},
    }


def runs() -> Iterator[tuple[str, Callable[[], Any]]]:
    for width, shape in SHAPES.items():
        returns = panel(*shape)
        model = mvdask.risk_model(returns.fillna(1e-3), factors=3)
        verbs = {
            "optimize": partial(mvdask.optimize, returns),
            "backtest": partial(mvdask.backtest, returns, window=shape[0] - 105, every=35),
            "frontier": partial(mvdask.frontier, returns, points=3),
            "estimator": lambda r=returns, **given: mvdask.MeanVariance(**given).fit(r).portfolio_,
        }
        for (risk, (method, estimates)), (aim, options) in product(
            RISKS.items(), mandates(returns).items()
        ):
            if width == "wide" and (aim == "few" or method != "exact") and aim != "least risk":
                continue
            estimates = {"risk_model": model} if risk == "supplied" else estimates
            options = options | {"method": method, "estimates": mvdask.Estimates(**estimates)}
            for verb, call in verbs.items():
                if verb in ("optimize", "backtest") or aim == "long-short":
                    yield f"{width}, {verb}, {risk}, {aim}", partial(call, **options)
        if width == "narrow":
            forms = {"dense": returns.fillna(0).cov(), "model": model}
            for (form, covariance), (aim, options) in product(
                forms.items(), mandates(returns).items()
            ):
                given = {k: v for k, v in options.items() if k in ("objective", "constraints")}
                yield (
                    f"solve, {form}, {aim}",
                    partial(mvdask.solve, returns.mean(), covariance=covariance, **given),
                )


def answers() -> dict[str, tuple[Any, Any]]:
    """Each run's weights and passes, or its error's class and message."""
    found: dict[str, tuple[Any, Any]] = {}
    warnings.simplefilter("ignore")
    for name, call in runs():
        try:
            result = call()
            found[name] = result.weights, result.passes
        except mvdask.MvdaskError as error:
            found[name] = type(error).__name__, str(error)
    return found


def answers_of(checkout: Path, file: Path) -> dict[str, tuple[Any, Any]]:
    """Run in a process that imports that checkout's mvdask, unless `file` has its answers."""
    if not file.exists():
        environment = os.environ | {"PYTHONPATH": os.fspath(checkout.resolve())}
        subprocess.run(
            [sys.executable, "-P", __file__, "--save", file], env=environment, check=True
        )
    return pickle.loads(file.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout of mvdask")
    parser.add_argument("--keep", type=Path, help="a file that keeps its answers for the next time")
    parser.add_argument("--save", type=Path, help="only write this checkout's answers there")
    options = parser.parse_args()
    if options.save:
        options.save.write_bytes(pickle.dumps(answers()))
        return
    with tempfile.TemporaryDirectory() as folder:
        theirs = answers_of(options.against, options.keep or Path(folder, "theirs"))
    ours, differing = answers(), 0
    for name, (weights, passes) in ours.items():
        was, took = theirs[name]
        is_same = weights == was if isinstance(weights, str) else weights.equals(was)
        if not is_same or passes != took:
            differing += 1
            by = "" if str in (type(weights), type(was)) else np.abs(weights - was).max(axis=None)
            print(f"{name}: {passes} against {took}; weights differ by {by}")
    refused = sum(isinstance(weights, str) for weights, _ in ours.values())
    print(f"{len(ours)} runs, of which {refused} are refused: {differing} differ")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
