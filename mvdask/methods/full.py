"""The `full` method: NPGA on the panel itself, the paper's unreduced model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.backends import backend_for
from mvdask.backends.interface import Backend
from mvdask.estimation.first_pass import PassPlan, moments_pass, sketch_pass
from mvdask.estimation.risk_model import CovarianceTask, PanelRisk, RiskModel
from mvdask.methods.exact.driver import solve_windows
from mvdask.methods.exact.method import solve_exactly
from mvdask.methods.interface import Answer, Method, solve_on_worker
from mvdask.options.compression import Compression
from mvdask.panel.source import Source
from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.workers import Worker
from mvdask.solver.npga.minimise import LARGEST_POLISH
from mvdask.solver.objectives import Request, solve_objectives
from mvdask.solver.tracking import RiskFunction
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.gram import Gram
from mvdask.stream.sketch import Sketching
from mvdask.stream.whole_factor import FactorParts, WholeFactor

# On the CPU, a factor larger than this is quicker as float32 rows spread over the threads.
SMALL_FACTOR_BYTES = 64_000_000
# Each iteration is a pass here, and a check costs nothing beside it.
STREAMED_CHECK_EVERY = 20


class FullMethod(Method):
    def first_pass(
        self, source: Source, workers: list[Worker], stored: Sketching | None
    ) -> PassPlan:
        return sketch_pass(source, stored) if stored else moments_pass(source)

    def solve(self, risk: RiskModel, request: Request) -> Answer:
        """Solve on one worker if the centred returns fit there, and stream them if not."""
        if risk.factors or risk.in_memory():
            return solve_exactly(risk, request)
        assert isinstance(risk, PanelRisk)
        runner, source = risk.runner, risk.sample.source
        factor = WholeFactor(risk.sample.universe.columns, risk.sample.mean, source.periods)
        size = factor.partial_bytes(len(source.assets))
        need = fold_need("the factor", "stream it", source, factor)
        need = replace(need, per_thread=0, once=3 * size, device_per_thread=0, device_once=2 * size)
        is_worth_it = runner.solver.device == "cuda" or size <= SMALL_FACTOR_BYTES
        if not (is_worth_it and need.fits(runner.workers)):
            return _solve_streamed(risk, request, self.compression)
        with runner.stage("load", source.nbytes):
            whole = runner.keep(fold(runner, "load", source, factor), on=runner.solver)
        covariance = CovarianceTask(partial(_from_factor, risk.divisor, risk.diagonal), [whole])
        return Answer(solve_on_worker(runner, "solve", request, covariance))


def _solve_streamed(risk: PanelRisk, request: Request, compression: Compression) -> Answer:
    """Run NPGA in this process, with each of its products a pass on the workers."""
    runner, largest_polish = risk.runner, LARGEST_POLISH
    while largest_polish and not risk.sample.gram_fits(largest_polish):
        largest_polish //= 2
    if request.is_parity or not request.mandate.is_plain(request.needs_return):
        # NPGA cannot project onto these limits, and Newton's method would take a pass a step.
        risk = replace(risk, sample=risk.sample.with_sketch(compression))
        return solve_windows([risk], lambda *_: request)[0]
    check_every = min(request.options.check_every, STREAMED_CHECK_EVERY)
    request = replace(request, options=replace(request.options, check_every=check_every))
    function = RiskFunction(_StreamedCovariance(risk), largest_block=largest_polish)
    with runner.stage("solve"):
        points = solve_objectives(
            function, request, report_gap=lambda gap: runner.announce(kind="gap", gap=gap)
        )
    return Answer(points)


class _StreamedCovariance:
    """A `Covariance` whose every product is a pass."""

    def __init__(self, risk: PanelRisk) -> None:
        self._risk, self._sample = risk, risk.sample
        self.backend = backend_for("cpu")
        self.ridge = risk.diagonal

    def variances(self) -> np.ndarray:
        return self._risk.share * self._sample.variances

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._risk.share * self._sample.times(x[None], "solve")[0]

    def block(self, indices: np.ndarray) -> np.ndarray:
        runner, source = self._sample.runner, self._sample.source
        gram = Gram(self._sample.universe.columns[indices])
        with runner.stage("gram", source.nbytes):
            return runner.fetch(fold(runner, "gram", source, gram)).cross / self._risk.divisor


def _from_factor(
    divisor: float, diagonal: np.ndarray, backend: Backend, whole: FactorParts
) -> FactorCovariance:
    rows = whole.rows()
    rows /= np.sqrt(divisor)
    return FactorCovariance(backend.to_device(rows), backend, diagonal)
