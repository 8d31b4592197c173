"""Section 5.4: NPGA against a QP solver on the same models, as the problem grows."""

from functools import partial

import numpy as np
import pandas as pd

import mvdask
from mvdask import theory

from . import reference
from .output import percent
from .study import ENERGY, OVERSAMPLING, PRINTED_NPGA, RIDGE_SHARE, TARGET_QUANTILE, timed

# By assets: Gurobi's seconds, NPGA's gap and STR's gap.
PUBLISHED = pd.DataFrame(
    [
        (500, 0.16, 0.0006, 0.0014),
        (1000, 0.56, 0.0012, 0.0025),
        (2000, 2.59, 0.0023, 0.0047),
        (4000, 19.69, 0.0065, 0.0108),
    ],
    columns=["assets", "paper_seconds", "paper_npga_gap", "paper_str_gap"],
)
SOLVERS = {"piqp": "PIQP", "npga": "NPGA", "str": "STR", "default": "default solver"}


def run(study, output):
    study.warm_up()
    table = pd.DataFrame([_row(study.synthetic(assets)) for assets in study.size.solver_assets])
    table = table.merge(PUBLISHED, how="left")
    assets = {"assets": ("assets", ",")}
    gaps = {
        "npga_gap": ("NPGA gap", percent),
        "paper_npga_gap": ("paper", percent),
        "str_gap": ("STR gap", percent),
        "paper_str_gap": ("paper", percent),
        "default_gap": ("default solver's gap", percent),
    }
    output.table("solvers", table, assets | gaps)
    seconds = {key: (f"{name} (s)", ".2f") for key, name in SOLVERS.items()}
    published = {"paper_seconds": ("paper's Gurobi (s)", ".2f")}
    output.table("solvers-seconds", table, assets | seconds | published)
    with output.figure("runtime", 1) as axes:
        for key, name in SOLVERS.items():
            axes.loglog(table.assets, table[key], "o-", ms=4, label=name)
        axes.set(title="Time to solve", xlabel="assets", ylabel="seconds")
        axes.set_xticks(table.assets, [f"{count:,}" for count in table.assets])
        axes.set_xticks([], minor=True)
        axes.legend()


def _row(returns):
    mean, covariance = reference.moments(returns)
    eigenvalues = np.linalg.eigvalsh(covariance)[::-1]
    ridge, rank = RIDGE_SHARE * eigenvalues[0], theory.energy_rank(eigenvalues, ENERGY)
    factor = ((returns - mean) / np.sqrt(len(returns) - 1)).T
    solve = partial(mvdask.solve, mean, ridge=ridge, target_mean=reference.target(mean))
    compression = mvdask.Compression(size=OVERSAMPLING * rank, rank=rank, ridge=ridge)
    solve_str = partial(
        mvdask.optimize,
        returns,
        method="str",
        target_quantile=TARGET_QUANTILE,
        compression=compression,
    )
    row = {"assets": len(mean)}
    best, row["piqp"] = timed(reference.optimum, mean, covariance, ridge)
    npga, row["npga"] = timed(solve, factor=factor, solver=PRINTED_NPGA)
    default, row["default"] = timed(solve, covariance=covariance)
    cut, row["str"] = timed(solve_str, solver=PRINTED_NPGA)
    least = reference.variance(best, covariance, ridge)
    return row | {
        "npga_gap": reference.gap(reference.variance(npga.weights, covariance, ridge), least),
        "default_gap": reference.gap(reference.variance(default.weights, covariance, ridge), least),
        "str_gap": reference.gap(cut.model["variance"], solve_str().model["variance"]),
    }
