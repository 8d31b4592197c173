"""NPGA's settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mvdask.errors import InputError, require_numbers

_CHOICES = {
    "step": ("adaptive", "backtracking", "fixed"),
    "momentum": ("fista", "constant"),
    "projection": ("newton", "bisection"),
    "stop": ("gap", "residual"),
}


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """How NPGA runs. The defaults suit real panels; `SolverOptions.paper()` is Algorithm 1.

    Parameters
    ----------
    step : {"adaptive", "backtracking", "fixed"}
        "fixed" comes from the power method, with a margin. "backtracking" halves a step that is
        too long, and "adaptive" also lets it grow again.
    momentum : {"fista", "constant"}
        "constant" needs a fixed step, and a ridge or `smallest_eigenvalue`.
    smallest_eigenvalue : float
        A known lower bound on the covariance's eigenvalues, as a variance per period.
    diagonal_metric : bool
        Divide each asset's step by its variance.
    restart : bool
        Drop the momentum when it points uphill.
    projection : {"newton", "bisection"}
        A warm Newton search on the device, or the paper's bisection on the host.
    polish : bool
        Finish with a linear solve on the assets held.
    stop : {"gap", "residual"}
        Stop on the proven gap, or when the projected-gradient residual is below
        `residual_tolerance`, which proves nothing.
    max_iterations : int
        The most iterations of one solve.
    check_every : int
        Iterations between two looks at the gap. Each look waits for the device.

    Examples
    --------
    >>> options = mvdask.SolverOptions.paper(max_iterations=500)
    >>> portfolio = mvdask.solve([0, 0], covariance=[[1, 0], [0, 3]], solver=options)
    >>> portfolio.weights.round(3).tolist()
    [0.75, 0.25]
    """

    step: str = "adaptive"
    momentum: str = "fista"
    smallest_eigenvalue: float = 0.0
    diagonal_metric: bool = True
    restart: bool = True
    projection: str = "newton"
    polish: bool = True
    stop: str = "gap"
    residual_tolerance: float = 1e-8
    max_iterations: int = 20_000
    check_every: int = 50

    @classmethod
    def paper(cls, **changes: Any) -> SolverOptions:
        printed = {"step": "fixed", "projection": "bisection", "stop": "residual", "check_every": 1}
        extras = {"diagonal_metric": False, "restart": False, "polish": False}
        return cls(**{**printed, **extras, **changes})

    def __post_init__(self) -> None:
        require_numbers(self)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} {value!r} is unknown: choose {' or '.join(choices)}")
        if self.max_iterations < 1 or self.check_every < 1:
            raise InputError("max_iterations and check_every must be 1 or more")
        if self.momentum == "constant" and self.step != "fixed":
            raise InputError('constant momentum needs a known step: set step="fixed"')
        if self.projection == "bisection" and self.diagonal_metric:
            raise InputError("the bisection projection is Euclidean: set diagonal_metric=False")
