"""Section 2.2: the spectrum of the market's covariance, and its cumulative energy."""

import numpy as np
import pandas as pd

from mvdask import theory

from . import reference
from .output import REFERENCE_LINE

ENERGY = 0.8


def run(study, output):
    eigenvalues = np.linalg.eigvalsh(reference.moments(study.training)[1])[::-1]
    count, rank = len(eigenvalues), theory.energy_rank(eigenvalues, ENERGY)
    # With fewer bars than assets, the rest is rounding.
    eigenvalues = eigenvalues[eigenvalues > count * np.finfo(float).eps * eigenvalues[0]]
    numbers = np.arange(1, len(eigenvalues) + 1)
    bulk = slice(len(numbers) // 10, len(numbers) - len(numbers) // 10)
    slope = np.polyfit(numbers[bulk], np.log(eigenvalues[bulk]), 1)[0]
    knee = theory.knee_rank(eigenvalues)
    rows = [
        ("assets", f"{count:,}", "5,440"),
        ("eigenvalues that hold 80% of the variance", f"{rank:,}", "2,616"),
        (
            "λ₁ over the last of those",
            f"{eigenvalues[0] / eigenvalues[rank - 1]:,.0f}",
            "about 10³",
        ),
        ("λ₁ over the least above zero", f"{eigenvalues[0] / eigenvalues[-1]:,.0f}", "about 10⁵"),
        ("decay from one to the next, in the middle 80%", f"{np.exp(slope):.4f}", "0.9995"),
        ("the knee rule's ℓ", str(knee or "none"), ""),
    ]
    table = pd.DataFrame(rows, columns=["figure", "ours", "paper"])
    output.table("spectrum", table, {name: (name, "") for name in table})
    output.data("eigenvalues", pd.DataFrame({"number": numbers, "eigenvalue": eigenvalues}))
    with output.figure("spectrum", 2) as (left, right):
        left.semilogy(numbers, eigenvalues)
        left.set(title="Spectrum", xlabel="number", ylabel="eigenvalue")
        right.plot(numbers, eigenvalues.cumsum() / eigenvalues.sum())
        right.plot([0, rank, rank], [ENERGY, ENERGY, 0], **REFERENCE_LINE)
        right.annotate(f"80% at {rank:,}", (rank, 0.05), (5, 0), textcoords="offset points")
        right.set(title="Cumulative energy", xlabel="eigenvalues kept", ylabel="share of variance")
        right.set_ylim(0, 1.02)
