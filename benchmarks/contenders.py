"""Each library's way from a store to weights. The race runs each in a process of its own.

    python -m benchmarks.contenders NAME STORE TARGET_MEAN BOOK DEVICE WARM_SECONDS

All solve one problem: least variance, with a mean of at least the target, for one of `BOOKS`.
"""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Book(NamedTuple):
    low: float
    high: float
    gross: float | None


LONG_ONLY = Book(0.0, 1.0, None)
BOOKS = {"long only": LONG_ONLY, "130/30": Book(-0.02, 0.02, 1.6)}


def with_mvdask(store: str, target: float, book: Book, device: str) -> np.ndarray:
    import mvdask

    limits = {"min_weight": book.low, "max_weight": book.high}
    limits |= {"constraints": mvdask.Constraints(max_gross=book.gross)} if book.gross else {}
    best = mvdask.optimize(store, target_return=target, periods_per_year=1, device=device, **limits)
    return best.weights.to_numpy()


def read(store: str) -> np.ndarray:
    """The quickest ordinary way to the returns: plain Zarr, with no xarray or Dask."""
    import zarr

    returns = zarr.open_group(store, mode="r")["returns"][:]
    np.copyto(returns, 0, where=np.isnan(returns))
    return returns


def covariance(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In float64, centred in place, by one symmetric product."""
    centred = returns.astype(np.float64)
    mean = centred.mean(axis=0)
    centred -= mean
    return mean, centred.T @ centred / (len(centred) - 1)


def by_hand(store: str, target: float, book: Book = LONG_ONLY, device: str = "cpu") -> np.ndarray:
    import piqp

    mean, sigma = covariance(read(store))
    count, unit = len(mean), np.abs(mean).max()
    # Scaled so that the optimum is near 1; PIQP's tolerances are partly absolute.
    sigma *= (1 / sigma.diagonal()).sum() ** 0.5 / sigma.diagonal().min() ** 0.5
    solver, signs = piqp.DenseSolver(), np.ones(count)
    rows, lows, highs, caps = [mean / unit], [target / unit], [np.inf], np.full(count, np.inf)
    if book.gross:
        # The long and the short part of each weight are variables of their own.
        sigma, signs = np.block([[sigma, -sigma], [-sigma, sigma]]), np.r_[signs, -signs]
        rows, lows, highs = [np.r_[rows[0], -rows[0]], signs**2], [*lows, 0], [*highs, book.gross]
        caps = np.where(signs > 0, book.high, -book.low)
    solver.setup(
        *(sigma.T, 0 * signs, np.asfortranarray(signs[None]), np.ones(1)),
        *(np.asfortranarray(rows), np.array(lows), np.array(highs), 0 * signs, caps),
    )
    solver.solve()
    return (signs * solver.result.x).reshape(-1, count).sum(axis=0)


def with_pyportfolioopt(store: str, target: float, book: Book, device: str) -> np.ndarray:
    import cvxpy
    from pypfopt import EfficientFrontier

    mean, sigma = covariance(read(store))
    # Annualised, as its guide has it: to a typical asset's volatility of 30%.
    year = 0.09 / np.median(sigma.diagonal())
    frontier = EfficientFrontier(year * mean, year * sigma, book[:2], solver="CLARABEL")
    if book.gross:
        frontier.add_constraint(lambda x: cvxpy.norm1(x) <= book.gross)
    frontier.efficient_return(float(year * target))
    return frontier.weights


def with_skfolio(store: str, target: float, book: Book, device: str) -> np.ndarray:
    from skfolio.moments import EmpiricalCovariance
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    returns = read(store).astype(np.float64)
    # Its repair of the covariance is slow, and only a singular one needs it.
    estimator = EmpiricalCovariance(nearest=len(returns) <= returns.shape[1])
    prior = EmpiricalPrior(covariance_estimator=estimator)
    limits = {"min_weights": book.low, "max_weights": book.high}
    limits |= {"max_long": (1 + book.gross) / 2} if book.gross else {}
    return MeanRisk(min_return=target, prior_estimator=prior, **limits).fit(returns).weights_


CONTENDERS = {
    "mvdask": with_mvdask,
    "NumPy + PIQP": by_hand,
    "PyPortfolioOpt": with_pyportfolioopt,
    "skfolio": with_skfolio,
}


def main(name: str, store: str, target: str, book: str, device: str, warm_seconds: str) -> None:
    """Print the first answer at once. Then time warm runs, as many as fit in `warm_seconds`."""
    work = CONTENDERS[name]
    if store.startswith("slow://"):
        from benchmarks import slow_disk

        slow_disk.mount()
    started = time.perf_counter()
    weights = work(store, float(target), BOOKS[book], device)
    first = time.perf_counter() - started
    # Not getrusage, whose peak is inherited from the parent.
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    record = {"weights": weights.tolist(), "done_at": time.time(), "first": first, "peak": peak}
    print(json.dumps(record), flush=True)
    warm: list[float] = []
    while len(warm) < 5 and sum(warm) + (warm or [first])[-1] < float(warm_seconds):
        started = time.perf_counter()
        work(store, float(target), BOOKS[book], device)
        warm.append(time.perf_counter() - started)
    print(json.dumps(warm))


if __name__ == "__main__":
    main(*sys.argv[1:])
