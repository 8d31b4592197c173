"""Section 5.3: what sketching and truncation cost, and what the ridge buys."""

from itertools import product

import numpy as np
import pandas as pd

import mvdask
from mvdask import theory

from . import reference
from .output import REFERENCE_LINE
from .study import ENERGY, OVERSAMPLING, RIDGE_SHARE, TARGET_QUANTILE, sketched_factor, truncated

KINDS = {"gaussian": "Gaussian (JL)", "count": "CountSketch"}
# The paper's spectral error and gap at η = 0.98 and s/ℓ = 2.
PUBLISHED = {"gaussian": (0.1212, 0.0736), "count": (0.1192, 0.0731)}


def errors(study, output):
    trials = pd.DataFrame(_trials(study.synthetic(), study.size))
    output.data("approximation-trials", trials)
    means = trials.groupby(["kind", "energy", "oversampling"], as_index=False).mean()
    with output.figure("approximation", 2) as panels:
        for axes, column in zip(panels, ("error", "gap"), strict=True):
            for (kind, energy), line in means.groupby(["kind", "energy"]):
                colour, is_count = f"C{study.size.energies.index(energy)}", kind == "count"
                style = "o-" if is_count else "x--"
                label = f"η = {energy}" if is_count and column == "gap" else None
                axes.plot(line.oversampling, line[column], style, c=colour, ms=4, label=label)
            axes.set(xlabel="s/ℓ", ylim=(0, None))
        panels[0].set(title="Relative spectral error", ylabel="‖STR − Σ‖ / ‖Σ‖")
        panels[1].set(title="Gap in the unreduced objective")
        panels[1].yaxis.set_major_formatter("{x:.0%}")
        panels[1].figure.legend(
            title="solid: CountSketch\ndashed: Gaussian", loc="outside right center"
        )
    is_published = (means.energy == ENERGY) & (means.oversampling == OVERSAMPLING)
    is_finest = (means.energy == means.energy.max()) & (
        means.oversampling == means.oversampling.max()
    )
    shown = means[is_published | is_finest].sort_values(["energy", "oversampling"])
    published = means[is_published].kind.map(PUBLISHED)
    shown = shown.assign(
        paper_error=published.str[0], paper_gap=published.str[1], kind=shown.kind.map(KINDS)
    )
    columns = {
        "kind": ("sketch", ""),
        "energy": ("η", "g"),
        "rank": ("ℓ", ".0f"),
        "size": ("s", ".0f"),
        "error": ("spectral error", ".3f"),
        "paper_error": ("paper", ".3f"),
        "gap": ("gap", ".1%"),
        "paper_gap": ("paper", ".1%"),
        "bare_gap": ("gap with no ridge in the objective", ",.0%"),
    }
    output.table("approximation", shown, columns)


def _trials(returns, size):
    mean, covariance = reference.moments(returns)
    eigenvalues = np.linalg.eigvalsh(covariance)[::-1]
    ridge = RIDGE_SHARE * eigenvalues[0]
    least = reference.variance(reference.optimum(mean, covariance, ridge), covariance, ridge)
    bare_least = reference.variance(reference.optimum(mean, covariance), covariance)
    for kind, energy, ratio, seed in product(
        KINDS, size.energies, size.oversamplings, range(size.seeds)
    ):
        rank = theory.energy_rank(eigenvalues, energy)
        columns = round(ratio * rank)
        kept = truncated(sketched_factor(returns, columns, seed, kind), rank)
        model = kept @ kept.T + ridge * np.eye(len(kept))
        compression = mvdask.Compression(size=columns, seed=seed, kind=kind, rank=rank, ridge=ridge)
        weights = mvdask.optimize(
            returns, method="str", target_quantile=TARGET_QUANTILE, compression=compression
        ).weights
        yield {
            "kind": kind,
            "energy": energy,
            "oversampling": ratio,
            "seed": seed,
            "rank": rank,
            "size": columns,
            "error": reference.spectral_norm(model - covariance) / eigenvalues[0],
            "gap": reference.gap(reference.variance(weights, covariance, ridge), least),
            "bare_gap": reference.gap(reference.variance(weights, covariance), bare_least),
        }


def conditioning(study, output):
    returns = study.synthetic()
    eigenvalues = np.linalg.eigvalsh(reference.moments(returns)[1])[::-1]
    rank = theory.energy_rank(eigenvalues, ENERGY)
    sketched = sketched_factor(returns, OVERSAMPLING * rank, 0, "count")
    rows = []
    for share in 10.0 ** np.arange(-8, 0):
        row, ridge = {"ridge": share}, share * eigenvalues[0]
        for name, factor in (("sketch", sketched), ("str", truncated(sketched, rank))):
            values = np.linalg.eigvalsh(factor @ factor.T + ridge * np.eye(len(factor)))
            row |= {name: values[-1] / values[0], f"{name}_least": values[0] / eigenvalues[0]}
        rows.append(
            row | {"formula": theory.str_condition(np.linalg.norm(sketched, 2) ** 2, ridge)}
        )
    table = pd.DataFrame(rows)
    output.data("conditioning", table)
    with output.figure("conditioning", 2) as (left, right):
        for axes, suffix in ((left, ""), (right, "_least")):
            axes.loglog(table.ridge, table[f"sketch{suffix}"], "o", mfc="none", label="sketch")
            axes.loglog(table.ridge, table[f"str{suffix}"], "x", label="STR")
        left.loglog(table.ridge, table.formula, label="(σ₁² + γ)/γ", **REFERENCE_LINE)
        right.loglog(table.ridge, table.ridge, label="γ", **REFERENCE_LINE)
        left.set(title="Condition number", xlabel="γ/‖Σ‖")
        right.set(title="Least eigenvalue over ‖Σ‖", xlabel="γ/‖Σ‖")
        left.legend()
        right.legend()
