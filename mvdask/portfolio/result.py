"""What `optimize` and `solve` return."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import NotCertifiedError
from mvdask.solver.npga import Check


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Portfolio:
    """Optimal weights, and the proof. Fields that need a panel are None from `solve`.

    weights: by asset, for those not `excluded`; they sum to 1.
    mean, variance: per period, under the whole panel's covariance whatever the method.
    gap: a proven bound on (f(x) − f*)/f(x); `certified` says that it is within the tolerance.
    passes: sweeps over the panel.
    assets, periods: how many were used.
    excluded: asset to reason.
    seconds: by stage, and in `total`.
    convergence: a row for each look at the gap.
    model: figures of the compressed model, for the `sketch` and `str` methods.
    """

    weights: pd.Series
    mean: float
    variance: float
    gap: float
    certified: bool
    assets: int
    method: str
    device: str
    seconds: dict[str, float]
    iterations: int
    convergence: pd.DataFrame
    passes: int | None = None
    periods: int | None = None
    periods_per_year: float | None = None
    excluded: dict[Any, str] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)

    @property
    def annual_return(self) -> float | None:
        return self.periods_per_year and self.mean * self.periods_per_year

    @property
    def annual_volatility(self) -> float | None:
        return self.periods_per_year and (self.variance * self.periods_per_year) ** 0.5

    @property
    def holdings(self) -> pd.Series:
        """The weights that are not zero, largest first."""
        return self.weights[self.weights != 0].sort_values(key=abs, ascending=False, kind="stable")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Zero weights are left out."""
        record = {each.name: getattr(self, each.name) for each in fields(self)}
        del record["convergence"]
        return record | {
            "weights": {str(asset): weight for asset, weight in self.holdings.items()},
            "annual_return": self.annual_return,
            "annual_volatility": self.annual_volatility,
            "excluded": {str(asset): reason for asset, reason in self.excluded.items()},
            "model": {key: value for key, value in self.model.items() if np.isscalar(value)},
        }

    def __repr__(self) -> str:
        proof = "certified" if self.certified else "not certified"
        return (
            f"<Portfolio: {len(self.holdings):,} of {self.assets:,} assets held, "
            f"variance {self.variance:.6g}, gap {self.gap:.1e} ({proof})>"
        )


def convergence_table(history: list[Check]) -> pd.DataFrame:
    return pd.DataFrame(np.array(history).reshape(-1, 4), columns=Check._fields)


def require_certified(portfolio: Portfolio, tolerance: float) -> None:
    if not portfolio.certified:
        raise NotCertifiedError(
            f"not certified: the gap is {portfolio.gap:.2g} after {portfolio.iterations:,} "
            f"iterations, above the tolerance of {tolerance:g}; raise --max-iterations or "
            "--tolerance",
            portfolio,
        )
