"""Section 4: each bound beside what it bounds, with ε measured.

The bounds need ε < 1, so these sketches have many more columns than the panel has assets.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import mvdask
from mvdask import theory

from . import reference
from .approximation import KINDS
from .study import TARGET_QUANTILE, sketched_factor, truncated

ASSETS, PERIODS, COLUMNS, RANK, CONDITION = 12, 6000, 1500, 8, 100


def run(study, output):
    returns = study.simulated(ASSETS, PERIODS, "market").to_numpy().astype(float)
    trials = pd.DataFrame(
        [
            {"kind": kind, "seed": seed} | row
            for kind in KINDS
            for seed in range(study.size.seeds)
            for row in _trial(returns, kind, seed)
        ]
    )
    output.data("bounds-trials", trials)
    trials["used"] = trials.measured / trials.bound
    tightest = trials.loc[trials.groupby("quantity", sort=False).used.idxmax()]
    columns = {
        "quantity": ("quantity", ""),
        "epsilon": ("measured ε", ".3f"),
        "measured": ("value", ".3g"),
        "bound": ("bound", ".3g"),
        "used": ("value over bound", ".3f"),
    }
    output.table("bounds", tightest, columns)


def _trial(returns, kind, seed):
    mean, covariance = reference.moments(returns)
    eigenvalues = np.linalg.eigvalsh(covariance)[::-1]
    best = reference.optimum(mean, covariance)
    least = reference.variance(best, covariance)
    sketched = sketched_factor(returns, COLUMNS, seed, kind)
    epsilon = theory.distortion((returns - mean).T / np.sqrt(len(returns) - 1), sketched)
    whole = mvdask.Compression(size=COLUMNS, seed=seed, kind=kind)
    models = {"sketch": whole, "str": replace(whole, rank=RANK, condition=CONDITION)}
    plain, cut = (
        mvdask.optimize(
            returns, method=method, target_quantile=TARGET_QUANTILE, compression=compression
        )
        for method, compression in models.items()
    )
    largest, smallest = eigenvalues[0], eigenvalues[-1]
    ridge, tail = cut.model["ridge"], cut.model["eigenvalues"][RANK]
    kept, identity = truncated(sketched, RANK), np.eye(ASSETS)
    threshold = theory.conditioning_threshold(epsilon, largest, smallest)
    sketch_bound = theory.sketch_error(epsilon, largest)
    str_bound = theory.str_error(epsilon, largest, tail, ridge)
    pairs = {
        "sketch: error of the covariance": (
            reference.spectral_norm(sketched @ sketched.T - covariance),
            sketch_bound,
        ),
        "sketch: shift of the optimal variance": (
            abs(plain.model["variance"] - least),
            sketch_bound,
        ),
        "sketch: shift of the weights": (
            np.linalg.norm(plain.weights - best),
            theory.sketch_solution_error(epsilon, largest, smallest),
        ),
        "STR: first eigenvalue cut": (eigenvalues[RANK], theory.tail_eigenvalue(epsilon, tail)),
        "STR: error of the covariance": (
            reference.spectral_norm(kept @ kept.T + ridge * identity - covariance),
            str_bound,
        ),
        "STR: shift of the optimal variance": (abs(cut.model["variance"] - least), str_bound),
        "STR: shift of the weights": (
            np.linalg.norm(cut.weights - best),
            theory.str_solution_error(epsilon, largest, smallest, tail, ridge),
        ),
        "STR: condition number at the threshold ridge": (
            np.linalg.cond(kept @ kept.T + threshold * identity),
            largest / smallest,
        ),
    }
    for quantity, (measured, bound) in pairs.items():
        yield {"quantity": quantity, "epsilon": epsilon, "measured": measured, "bound": bound}
