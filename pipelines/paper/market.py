"""Section 5.5: every method on subsets of the market and on all of it, in and out of sample."""

from functools import partial

import numpy as np
import pandas as pd

import mvdask

from . import reference
from .output import percent
from .study import OVERSAMPLING, PRINTED_NPGA, TARGET_QUANTILE, timed

# The paper's sketch had 948 columns for 5,440 assets. It gives no size for the subsets.
COLUMNS_AN_ASSET = 948 / 5440
PAPER_COLUMNS = ["method", "paper_gap", "paper_return", "paper_volatility", "paper_seconds"]
# Its seconds on the CPU, where it has any.
PUBLISHED_FULL = pd.DataFrame(
    [
        ("PIQP", 0.0, 0.3604, 0.1100, 64.84),
        ("NPGA", 0.0095, 0.3602, 0.1112, 26.77),
        ("sketch", 0.2380, 0.3509, 0.1132, None),
        ("STR", 0.3203, 0.3524, 0.1117, 1.99),
    ],
    columns=PAPER_COLUMNS,
)
PUBLISHED_SUBSETS = pd.DataFrame(
    [
        (300, "PIQP", 0.0, None, None, 0.22),
        (300, "NPGA", 0.0025, None, None, 1.28),
        (300, "STR", 0.1348, 0.3615, 0.1466, 0.03),
        (600, "PIQP", 0.0, None, None, 0.62),
        (600, "NPGA", 0.0053, None, None, 2.10),
        (600, "STR", 0.0937, 0.3930, 0.1426, 0.07),
        (1000, "PIQP", 0.0, None, None, 1.78),
        (1000, "NPGA", 0.0045, None, None, 4.22),
        (1000, "STR", 0.0675, 0.3999, 0.1279, 0.12),
    ],
    columns=["assets", *PAPER_COLUMNS],
)
KEYS = {"assets": ("assets", ","), "method": ("method", "")}
QUALITY = {
    "gap": ("gap", percent),
    "paper_gap": ("paper", percent),
    "annual_return": ("test return", ".2%"),
    "paper_return": ("paper", ".2%"),
    "annual_volatility": ("test volatility", ".2%"),
    "paper_volatility": ("paper", ".2%"),
}
SECONDS = {
    "build": ("build (s)", ".2f"),
    "solve": ("solve (s)", ".2f"),
    "total": ("total (s)", ".2f"),
    "paper_seconds": ("paper, CPU (s)", ".2f"),
}


def subsets(study, output):
    study.warm_up()
    count, draws, rows = study.exact.assets, np.random.default_rng(0), []
    for assets in sorted({min(assets, count) for assets in study.size.subset_assets}):
        for _ in range(study.size.subsets):
            chosen = np.sort(draws.choice(count, assets, replace=False))
            training, testing = (part.take(chosen, 1) for part in (study.training, study.testing))
            optimize = partial(
                mvdask.optimize, training, kind="returns", target_quantile=TARGET_QUANTILE
            )
            methods = _methods(max(round(COLUMNS_AN_ASSET * assets), OVERSAMPLING))
            del methods["sketch"]
            rows += _compare(training, testing, optimize, methods, study.exact.periods_per_year)
    table = pd.DataFrame(rows).groupby(list(KEYS), sort=False, as_index=False).mean()
    table = table.merge(PUBLISHED_SUBSETS, how="left")
    output.table("subsets", table, KEYS | QUALITY)
    output.table("subsets-seconds", table, KEYS | SECONDS)


def full_scale(study, output):
    study.warm_up()
    methods, yearly = _methods(study.size.sketch_size), study.exact.periods_per_year
    rows = _compare(study.training, study.testing, study.optimize, methods, yearly)
    table = pd.DataFrame(rows).merge(PUBLISHED_FULL, how="left")
    output.table("full", table, KEYS | {"iterations": ("iterations", ",.0f")} | QUALITY)
    output.table("full-seconds", table, KEYS | SECONDS)


def _methods(size):
    whole = mvdask.Compression(size=size)
    cut = mvdask.Compression(size=size, rank=size // OVERSAMPLING)
    return {
        "NPGA": {"method": "full", "solver": PRINTED_NPGA},
        "sketch": {"method": "sketch", "solver": PRINTED_NPGA, "compression": whole},
        "STR": {"method": "str", "solver": PRINTED_NPGA, "compression": cut},
        "exact": {"method": "exact"},
    }


def _compare(training, testing, optimize, methods, periods_per_year):
    (mean, covariance), build = timed(reference.moments, training)
    best, solve = timed(reference.optimum, mean, covariance)
    least = reference.variance(best, covariance)

    def row(method, weights, solve, total, iterations=np.nan):
        weights = np.asarray(weights)
        held = np.flatnonzero(weights)
        earned = np.concatenate(
            [block.take(held, 1) @ weights[held] for block in np.array_split(testing, 16)]
        )
        return {
            "assets": len(weights),
            "method": method,
            "iterations": iterations,
            "build": total - solve,
            "solve": solve,
            "total": total,
            "gap": reference.gap(reference.variance(weights, covariance), least),
            "annual_return": earned.mean() * periods_per_year,
            "annual_volatility": earned.std(ddof=1) * np.sqrt(periods_per_year),
        }

    rows = [row("PIQP", best, solve, build + solve)]
    for method, options in methods.items():
        result, total = timed(optimize, **options)
        rows.append(row(method, result.weights, result.seconds["solve"], total, result.iterations))
    return rows
