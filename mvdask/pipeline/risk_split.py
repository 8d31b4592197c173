"""Where a portfolio's risk comes from: each factor, and what is specific to its assets."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.risk.factors import Factors

PARTS = pd.Index(["factors", "specific"], name="part")


def split_risk(
    factors: Factors | None,
    weights: np.ndarray,
    variance: float,
    periods_per_year: float,
    active: tuple[np.ndarray, float] | None = None,
    variance_scale: float = 1.0,
) -> dict[str, pd.DataFrame]:
    """A `Portfolio`'s `risk_split` and `factor_exposures`, or nothing if there are no factors.

    `active` is the weights less the benchmark's, and their variance. Specific risk is all that the
    factors leave, so the parts add up under `blend` too, where it is not only a diagonal.
    """
    if factors is None:
        return {}
    parts = pd.DataFrame(index=PARTS)
    each = pd.DataFrame(index=pd.Index(factors.names, name="factor"))
    books = [("", "annual_volatility", weights, variance)]
    if active is not None:
        books.append(("active_", "tracking_error", *active))
    for prefix, annual, x, total in books:
        exposure = factors.exposures @ x
        # Two correlated factors each take half of their covariance.
        by_factor = variance_scale * exposure * (factors.covariance @ exposure)
        total = max(total, 0.0)
        common = float(np.clip(by_factor.sum(), 0.0, total))
        variances = np.array([common, total - common])
        parts[f"{prefix}variance"] = variances
        parts[annual] = np.sqrt(periods_per_year * variances)
        parts[f"{prefix}risk"] = variances / (total or np.inf)
        each[f"{prefix}exposure"] = exposure + 0.0
        each[f"{prefix}risk"] = by_factor / (total or np.inf) + 0.0
    return {"risk_split": parts, "factor_exposures": each}


def largest_first(exposures: pd.DataFrame) -> pd.DataFrame:
    """The factors by their share of the risk, or of the active risk if that is larger."""
    sizes = exposures.filter(like="risk").abs().max(axis=1).to_numpy()
    return exposures.iloc[np.argsort(-sizes, kind="stable")]
