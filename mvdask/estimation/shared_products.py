"""Products with the covariances of several windows, in one pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.stream.windows import fold_windows, windows_need


def shared_products(
    risks: Sequence[RiskModel], portfolios: Sequence[np.ndarray], stage: str
) -> list[np.ndarray]:
    """`RiskModel.times` for each window and its own portfolios. The windows are in order."""
    panels = [risk for risk in risks if isinstance(risk, PanelRisk)]
    if len(panels) < max(len(risks), 2):
        return [risk.times(x, stage) for risk, x in zip(risks, portfolios, strict=True)]
    runner, sources = panels[0].runner, [risk.sample.source for risk in panels]
    passes = [risk.sample.product_pass(x) for risk, x in zip(panels, portfolios, strict=True)]
    if not windows_need("the windows' products", sources, passes).fits(runner.workers):
        halves = slice(len(risks) // 2), slice(len(risks) // 2, None)
        return [each for h in halves for each in shared_products(risks[h], portfolios[h], stage)]
    sums = runner.fetch_all(fold_windows(runner, stage, sources, passes))
    return [
        risk.product_of(each, x) for risk, each, x in zip(panels, sums, portfolios, strict=True)
    ]
