"""The bounds and rank rules of Niu and Wang (2026), as functions of measured quantities.

Σ is the covariance, Σ̃ the sketch's, and Σ̂ that of STR (sketch, truncate, ridge). Their long-only
optimal weights are x, x̃ and x̂, and κ is a condition number.
"""

from mvdask.risk.bounds import (
    conditioning_threshold,
    distortion,
    sketch_error,
    sketch_solution_error,
    stays_definite,
    str_condition,
    str_error,
    str_solution_error,
    tail_eigenvalue,
)
from mvdask.risk.truncation import energy_rank, knee_rank, ridge_for_condition

__all__ = [
    "conditioning_threshold",
    "distortion",
    "energy_rank",
    "knee_rank",
    "ridge_for_condition",
    "sketch_error",
    "sketch_solution_error",
    "stays_definite",
    "str_condition",
    "str_error",
    "str_solution_error",
    "tail_eigenvalue",
]
