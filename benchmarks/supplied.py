"""A supplied factor model under a desk's mandate: against CVXPY with Clarabel, and at size.

The mandate is 130/30 within ±1%, with a turnover limit and trading costs. Each side is timed from
the three tables to the weights. The large model is solved in a process of its own, for its peak.
"""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

import mvdask
from benchmarks import harness

RACED, LARGE = (10_000, 100), (50_000, 500)
PEER = "CVXPY with Clarabel"
BOUND, GROSS, TURNOVER, COST, AVERSION = 0.01, 1.6, 1.0, 0.001, 10.0


@dataclass(frozen=True)
class Book:
    exposures: pd.DataFrame
    covariance: pd.DataFrame
    specific: pd.Series
    mean: pd.Series
    held: pd.Series

    @classmethod
    def drawn(cls, assets: int, factors: int, scale: float) -> Book:
        """A market and smaller correlated factors, and 500 equal holdings."""
        assets, factors = max(int(assets * scale), 500), max(int(factors * scale), 2)
        draws = np.random.default_rng(0)
        names, kinds = pd.Index([f"A{n}" for n in range(assets)]), [f"F{n}" for n in range(factors)]
        exposures = draws.normal(size=(assets, factors))
        exposures[:, 0] = 1 + 0.3 * exposures[:, 0]
        volatility = np.append(0.16, 0.05 / np.sqrt(np.arange(1, factors)))
        correlation = np.corrcoef(draws.normal(size=(factors, 4 * factors)))
        return cls(
            pd.DataFrame(exposures, names, kinds, copy=False),
            pd.DataFrame(correlation * np.outer(volatility, volatility), kinds, kinds),
            pd.Series(draws.uniform(0.15, 0.5, assets) ** 2, names),
            pd.Series(draws.normal(0.06, 0.03, assets), names),
            pd.Series(draws.permutation(np.arange(assets) < 500) / 500, names),
        )

    def ours(self) -> np.ndarray:
        model = mvdask.FactorModel(self.exposures, self.covariance, self.specific)
        limits = mvdask.Constraints(
            max_gross=GROSS, previous_weights=self.held, max_turnover=TURNOVER, trading_cost=COST
        )
        best = mvdask.optimize(
            estimates=mvdask.Estimates(risk_model=model, expected_returns=self.mean),
            objective=mvdask.Objective(risk_aversion=AVERSION),
            constraints=limits,
            min_weight=-BOUND,
            max_weight=BOUND,
        )
        return best.weights.to_numpy()

    def clarabel(self) -> np.ndarray:
        import cvxpy as cp

        x, exposure = cp.Variable(len(self.mean)), cp.Variable(len(self.covariance))
        traded = cp.norm1(x - self.held.to_numpy())
        risk = cp.quad_form(exposure, cp.psd_wrap(self.covariance.to_numpy()))
        risk += cp.sum_squares(cp.multiply(np.sqrt(self.specific.to_numpy()), x))
        limits = [exposure == self.exposures.to_numpy().T @ x, cp.sum(x) == 1]
        limits += [x >= -BOUND, x <= BOUND, cp.norm1(x) <= GROSS, traded <= TURNOVER]
        utility = self.mean.to_numpy() @ x - COST * traded - AVERSION * risk
        cp.Problem(cp.Maximize(utility), limits).solve(cp.CLARABEL)
        return x.value

    def utility(self, x: np.ndarray) -> float:
        exposure = x @ self.exposures
        risk = exposure @ self.covariance @ exposure + self.specific @ x**2
        return float(self.mean @ x - COST * np.abs(x - self.held).sum() - AVERSION * risk)

    @property
    def size(self) -> str:
        return "{:,} × {:,}".format(*self.exposures.shape)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--large", action="store_true", help="solve the large model here, as JSON")
    options = parser.parse_args()
    if options.large:
        book = Book.drawn(*LARGE, options.scale)
        print(json.dumps([book.size, harness.seconds(book.ours), harness.peak_memory()]))
        return
    book = Book.drawn(*RACED, options.scale)
    found = {"mvdask": book.ours()}
    times = harness.medians({"mvdask": book.ours}, 5)
    # Clarabel is timed once, after a small model has warmed it.
    Book.drawn(*RACED, 0).clarabel()
    times[PEER] = harness.seconds(lambda: found.update({PEER: book.clarabel()}))
    harness.print_table(
        [book.size, "s", "times mvdask's", "utility"],
        (
            [name, f"{took:.3f}", f"{took / times['mvdask']:.0f}", f"{book.utility(x):.8f}"]
            for (name, took), x in zip(times.items(), found.values(), strict=True)
        ),
    )
    flags = ["--large", "--scale", options.scale]
    finished = harness.watch([sys.executable, "-m", "benchmarks.supplied", *flags])
    if finished.status != 0:
        raise RuntimeError(finished.err)
    size, took, peak = json.loads(finished.out)
    header = ["model", "first call, s", "peak with the inputs, GB"]
    harness.print_table(header, [[size, f"{took:.2f}", f"{peak / 1e9:.2f}"]])


if __name__ == "__main__":
    main()
