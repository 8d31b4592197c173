"""The highest return that a mandate allows, and the goals on the way to it."""

from __future__ import annotations

import numpy as np

from mvdask.backends import backend_for
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.certificate import Start
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.newton.minimise import minimise_newton
from mvdask.solver.tracking import RiskFunction

# With impact, one portfolio alone has the highest return, and no multiplier can prove it the least
# risky. So a frontier ends this share of its range below.
SHORT_OF_THE_TOP = 1e-5
MOST_STEPS = 1000


def highest_return(mandate: Mandate) -> float:
    """A linear program finds it, unless impact curves the return."""
    if not mandate.costs.impact.any():
        return mandate.best.value
    if "highest" not in mandate.known:
        count, start, values = len(mandate.mean), Start(mandate.best.x), [mandate.best.value]
        token_risk = RiskFunction(FactorCovariance(np.zeros((1, count)), backend_for("cpu"), 1.0))
        unit = float(np.abs(mandate.mean).max()) or 1.0
        for weight in 10.0 ** np.arange(0, 9, 2) / unit:
            at, multipliers, _ = minimise_newton(
                token_risk, mandate, None, weight, start, 1e-6, MOST_STEPS, lambda *_: None
            )
            start = Start(at.x, weight, 100 * multipliers)
            values.append(mandate.net_return(at.x))
        mandate.known["highest"] = max(values)
    return mandate.known["highest"]


def goal_between(mandate: Mandate, x: np.ndarray, share: float) -> Goal:
    """The least risk, for a return that is this share of the way from x's to the highest."""
    highest = highest_return(mandate.whole)
    share *= 1 - SHORT_OF_THE_TOP * mandate.whole.costs.impact.any()
    return Goal(target=highest - (1 - share) * max(highest - mandate.net_return(x), 0.0))
