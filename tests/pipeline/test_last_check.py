"""The last check catches each limit that the solver was never told of, and the table shows all."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.allocators.mean_variance import MeanVarianceAllocator
from mvdask.estimation.window import open_window
from mvdask.mandate.trading import Carry
from mvdask.options.settings import OptimizeSettings
from mvdask.pipeline.compliance import Compliance
from mvdask.pipeline.steps import Pipeline
from mvdask.solver.limits import Rows
from mvdask.solver.mandate import Goal

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
DRAWS = np.random.default_rng(2)
BARS = pd.DataFrame(
    DRAWS.normal(0, 0.01, (120, 5)) * [1, 1, 2, 3, 4] + np.arange(5) / 300,
    pd.bdate_range("2024-01-01", periods=120),
    [*"ABCDE"],
)
HALTED = BARS.assign(E=BARS.E.mask(np.arange(120) >= 95))
HELD, GROUPS = {"D": 0.5, "E": 0.5}, dict(zip("ABCDE", "xxyyy", strict=True))
TRACKS = {"objective": mvdask.Objective(benchmark=HELD, risk_aversion=1e-3)}
FACTOR = {"estimates": mvdask.Estimates(risk_model="factor", factors=1)}
# What the error names, the constraints, and any other arguments.
LIMITS = [
    ("weight '[AB]'", {}, {"max_weight": 0.25}),
    ("weight 'E'", {"bounds": {"E": [0.3, 1]}}, {}),
    ("budget", {"budget": 0.5}, {}),
    ("'x'", {"groups": GROUPS, "max_group_weight": 0.6}, {}),
    ("linear 'tilt'", {"linear": {"tilt": {"min": 1e-6, "E": 2e-6}}}, {}),
    ("gross", {"max_gross": 1.1}, {"min_weight": -0.5, **TRACKS}),
    ("turnover", {"previous_weights": HELD, "max_turnover": 0.1}, {}),
    ("max_trade", {"previous_weights": HELD, "max_trade": 0.1}, {}),
    ("max_active_weight", {"max_active_weight": 0.1}, TRACKS),
    ("active .*'[xy]'", {"groups": GROUPS | {"E": "x"}, "max_active_group_weight": 0.01}, TRACKS),
    ("factor 'factor 1'", {"factor_limits": {"factor 1": {"min": 0.6}}}, FACTOR),
    ("active factor", {"active_factor_limits": {"factor 1": [0, 0]}}, FACTOR | TRACKS),
    ("holdings", {"max_holdings": 2}, {}),
    ("min_position", {"min_position": 0.2}, {}),
    ("frozen 'E'", {"previous_weights": HELD}, {"source": HALTED}),
    ("excluded 'E'", {"universe": [*"ABCD"]}, TRACKS),
    ("target 'return'", {}, {"target_return": 2.0}),
    ("target 'volatility'", {}, {"objective": mvdask.Objective(target_volatility=0.2)}),
]


@pytest.fixture
def forgetful(monkeypatch):
    """The solver is told of no limit but a budget of 1, and of no target."""
    request = MeanVarianceAllocator.request

    def forget(self, question, posed):
        found, count = request(self, question, posed), len(posed.mean)
        loose = {"lower": np.full(count, -0.5), "upper": np.ones(count), "budget": (1.0, 1.0)}
        mandate = replace(found.mandate, limits=Rows.none(count), **loose)
        goal = found.goals[0]
        goal = (
            Goal("return", 4 * goal.level) if goal.kind == "return" else replace(goal, target=None)
        )
        self.method = type(self)(replace(self.settings, constraints=None)).method
        return replace(found, mandate=mandate, goals=[goal], cardinality=None)

    return lambda: monkeypatch.setattr(MeanVarianceAllocator, "request", forget)


@pytest.mark.parametrize(("named", "limits", "more"), LIMITS, ids=[each[0] for each in LIMITS])
def test_a_limit_that_the_solver_never_saw_stops_the_run(named, limits, more, forgetful):
    options = {"source": BARS, "min_weight": -0.5, "constraints": mvdask.Constraints(**limits)}
    mvdask.optimize(**options | more)
    forgetful()
    with pytest.raises(mvdask.MvdaskError, match=rf"break a limit \(.*{named}.*fault in mvdask"):
        mvdask.optimize(**options | more)


def test_every_verb_has_the_check(forgetful):
    forgetful()
    for run in (
        lambda **cap: mvdask.backtest(BARS, window=60, every=30, **cap),
        lambda **cap: mvdask.frontier(BARS, points=2, **cap),
        lambda **cap: mvdask.solve(BARS.mean(), covariance=BARS.cov(), **cap),
        lambda **cap: mvdask.MeanVariance(**cap).fit(BARS),
    ):
        with pytest.raises(mvdask.MvdaskError, match=r"above its max of 0\.25"):
            run(max_weight=0.25)


def test_figures_that_are_not_finite_stop_the_run(monkeypatch):
    monkeypatch.setattr(Carry, "interest", lambda self, bars, year: np.nan * bars)
    with pytest.raises(mvdask.MvdaskError, match="return of 'portfolio' at 2024-03-25 is not fin"):
        mvdask.backtest(BARS, window=60, every=60)
    monkeypatch.setattr(Carry, "fee", lambda self, weights: np.nan)
    with pytest.raises(mvdask.MvdaskError, match="cost found for 2024-06-14 is not finite"):
        mvdask.optimize(BARS)


def test_the_table_gives_every_limit_for_any_weights():
    limits = mvdask.Constraints(
        previous_weights=HELD, max_turnover=0.5, max_gross=1.5, groups=GROUPS, max_group_weight=0.8
    )
    aim = mvdask.Objective(target_volatility=0.1)
    settings = OptimizeSettings(
        HALTED, max_weight=0.6, constraints=limits, objective=aim, periods_per_year=252
    )
    pipeline, x = Pipeline(settings, BARS.columns, BARS.index, 0), np.array([0.7, -0.2, 0, 0, 0.5])
    with open_window(HALTED, None, settings, pipeline.allocator.method.first_pass) as opened:
        aligned = pipeline.align(opened.last_bar)
        window = pipeline.estimate(opened, aligned, aligned.held_weights != 0).window
        table = Compliance(aligned, window, aligned.held, window.mean).table(x)
    risk = (HALTED.fillna(0) @ x).std() * 252**0.5
    values = {"A": 0.7, "B": -0.2, "C": 0, "D": 0, "E": 0.5, "budget": 1, "gross exposure": 1.4}
    values |= {"turnover": 1.4, "x": 0.5, "y": 0.5, "volatility": risk}
    table = table.set_index("name")
    assert table["value"].to_dict() == pytest.approx(values)
    broken = {"A": 0.1, "B": 0.2, "turnover": 0.9, "volatility": risk - 0.1}
    assert table["excess"][table["broken"]].to_dict() == pytest.approx(broken)
