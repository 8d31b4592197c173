"""The `full` method: NPGA on the panel itself, the paper's unreduced model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.backends import backend_for
from mvdask.backends.interface import Backend
from mvdask.estimation.first_pass import Scan
from mvdask.methods.interface import Answer, solve_on_worker
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.npga.minimise import LARGEST_POLISH
from mvdask.solver.solve import Request, pursue
from mvdask.solver.tracking import Risk
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.gram import Gram
from mvdask.stream.resident import FactorParts, WholeFactor, hold

# On the CPU, a factor larger than this is quicker as float32 rows spread over the threads.
SMALL_FACTOR_BYTES = 64_000_000
# Each iteration is a pass here, and a check costs nothing beside it.
STREAMED_CHECK_EVERY = 20


def solve_full(scan: Scan, request: Request) -> Answer:
    runner, source = scan.runner, scan.source
    factor = WholeFactor(scan.universe.columns, scan.mean, source.periods)
    size = factor.partial_bytes(len(source.assets))
    need = replace(
        fold_need("the factor", "stream it", source, factor), per_thread=0, once=3 * size
    )
    need = replace(need, device_per_thread=0, device_once=2 * size)
    is_worth_it = runner.solver.device == "cuda" or size <= SMALL_FACTOR_BYTES
    if not (is_worth_it and need.fits(runner.workers)):
        return solve_streamed(scan, request)
    with runner.stage("load", source.nbytes):
        whole = runner.keep(fold(runner, "load", source, factor), on=runner.solver)
    pose = partial(_factor_risk, scan.divisor, scan.ridge)
    return Answer(solve_on_worker(runner, "solve", request, pose, whole))


def solve_streamed(scan: Scan, request: Request, start: np.ndarray | None = None) -> Answer:
    """NPGA here, and its products on the workers: from their memory if the panel fits there."""
    largest_polish = LARGEST_POLISH
    while largest_polish and not scan.gram_fits(largest_polish):
        largest_polish //= 2
    scan = replace(scan, source=hold(scan.runner, scan.source))
    check_every = min(request.options.check_every, STREAMED_CHECK_EVERY)
    request = replace(request, options=replace(request.options, check_every=check_every))
    risk, runner = Risk(PanelCovariance(scan), largest_block=largest_polish), scan.runner
    with runner.stage("solve"):
        return Answer(
            pursue(risk, request, start, 0.0, lambda gap: runner.announce(kind="gap", gap=gap))
        )


class PanelCovariance:
    """A covariance whose every product is a pass."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.backend = backend_for("cpu")
        self.ridge = np.full(len(scan.mean), scan.ridge)

    def variances(self) -> np.ndarray:
        return self._scan.kept * self._scan.sample_variances

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._scan.kept * self._scan.covariance_times(x[None], "solve")[0]

    def block(self, indices: np.ndarray) -> np.ndarray:
        scan = self._scan
        gram = Gram(scan.universe.columns[indices])
        with scan.runner.stage("gram", scan.source.nbytes):
            sums = scan.runner.fetch(fold(scan.runner, "gram", scan.source, gram))
        return sums.cross / scan.divisor


def _factor_risk(divisor: float, ridge: float, backend: Backend, whole: FactorParts) -> Risk:
    rows = whole.rows()
    rows /= np.sqrt(divisor)
    return Risk(FactorCovariance(backend.to_device(rows), backend, ridge))
