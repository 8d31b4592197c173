"""Seeded mandates at the solver's own level, made to be awkward."""

from dataclasses import replace

import numpy as np

from mvdask.backends import backend_for
from mvdask.risk.covariance import DenseCovariance, FactorCovariance
from mvdask.solver.costs import Costs
from mvdask.solver.limits import GROSS, TURNOVER, Rows
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.tracking import RiskFunction


def extreme_problem(seed, decades=0, impact=False):
    """A risk function, a feasible mandate and a goal. The variances span 10^decades."""
    draws = np.random.default_rng([seed, decades])
    count = int(draws.choice([2, 5, 20, 60, 150]))
    scale = 0.01 * 10 ** (draws.uniform(-0.25, 0.25, count) * decades)
    risk = _risk(draws, count, scale)
    inside = draws.dirichlet(np.full(count, 2.0))
    lower = np.full(count, draws.choice([0.0, 0.0, -0.1, -1.0]))
    upper = np.maximum(np.full(count, draws.choice([1.0, 2.0, 3 / count])), inside)
    if draws.random() < 0.2:
        fixed = draws.random(count) < 0.4
        lower, upper = np.where(fixed, inside, lower), np.where(fixed, inside, upper)
    previous = np.where(draws.random(count) < 0.3, 0.0, inside) * (draws.random() < 0.6)
    rates = [
        draws.uniform(0, 2e-4, count) * (draws.random() < chance)
        for chance in (0.35, 0.8 * impact, 0.3 * impact)
    ]
    benchmark = draws.dirichlet(np.full(count, 0.5)) * (draws.random() < 0.2)
    mean = draws.normal(4e-4, 4e-4, count)
    rows = _rows(draws, inside, previous, lower.min() < 0)
    mandate = Mandate(lower, upper, mean, rows, previous, Costs(*rates), benchmark)
    return risk, mandate, _goal(draws, risk, mandate, inside)


def _risk(draws, count, scale):
    cpu, form = backend_for("cpu"), draws.integers(4)
    if form == 0:
        loadings = draws.standard_normal((3, count)) * scale
        return RiskFunction(FactorCovariance(loadings, cpu, draws.uniform(0.1, 1) * scale**2))
    # The second form is singular, and the third has twins.
    bars = max(count // 2, 2) if form == 1 else 3 * count
    returns = draws.standard_normal((bars, count)) + 1.5 * draws.standard_normal((bars, 1))
    if form == 2:
        returns[:, 1] = returns[:, 0]
    returns *= scale / np.sqrt(bars)
    return RiskFunction(DenseCovariance(returns.T @ returns, cpu))


def _rows(draws, inside, previous, has_shorts):
    count, rows = len(inside), [Rows.none(len(inside))]
    if draws.random() < 0.5:
        # Sectors add up to the budget, and may be fixed, so the rows depend on each other.
        sector, room = draws.integers(4, size=count), draws.choice([0.0, 0.2])
        for row in (1.0 * (sector == each) for each in range(4)):
            rows.append(Rows.one(row, row @ inside * (1 - room), row @ inside * (1 + room)))
    if draws.random() < 0.4:
        row = draws.standard_normal(count) * 10.0 ** draws.integers(-3, 4)
        rows += [Rows.one(row, -np.inf, row @ inside)] * draws.integers(1, 3)
    if has_shorts and draws.random() < 0.6:
        rows.append(Rows.one(np.zeros(count), -np.inf, draws.choice([1.0, 1.3, 2.0]), GROSS))
    if previous.any() and draws.random() < 0.6:
        most = np.abs(inside - previous).sum() + draws.choice([0.0, 0.1, 0.5])
        rows.append(Rows.one(np.zeros(count), -np.inf, most, TURNOVER))
    return Rows.joined(rows)


def _goal(draws, risk, mandate, inside):
    kind, gain = draws.integers(7), mandate.net_return(inside)
    if kind == 1:
        return Goal(target=gain)
    if kind == 2:
        highest = mandate.best.value
        return Goal(target=highest - draws.choice([0, 1e-13, 1e-6, 0.3]) * max(highest - gain, 0))
    if kind == 3:
        return Goal("utility", draws.lognormal(1, 2))
    if kind == 4:
        return Goal("return", risk.measure(inside, mandate.benchmark).variance * 1.2)
    return replace(Goal("sharpe"), level=gain - 1e-4) if kind == 5 else Goal()
