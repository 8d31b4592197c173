"""What each route to the optimum would cost. The unit is one multiplication or addition."""

from __future__ import annotations

import math

from mvdask.estimation.risk_model import PanelRisk
from mvdask.panel.source import Source
from mvdask.risk.screening import FACTORS
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import trial_speed

# Reading a byte from local storage costs this much, and any pass at least a few milliseconds.
# A pass over a panel that is kept on the GPUs reads nothing.
PER_BYTE = 8.0
PER_PASS = 3e8
# Storage counts as local while a thread sketches this many bytes a second, and while a pass is too
# short to time. So on one machine the route, and the answer's last digits, stay the same.
LOCAL_SPEED = 4e8
LEAST_TIMED_SECONDS = 1.0
# Before any pass, a panel smaller than this is taken to be local.
LEAST_TRIED_BYTES = 1e8
# A portfolio's product, for each return in the panel.
PER_PRODUCT = 4.0
# Solving on a working set, for each cubed asset; and a step on the model, for each asset.
PER_DENSE_SOLVE = 3.0
PER_STEP = 1e5
# A working set may lack some assets, so the Gram route takes about this many rounds.
ROUNDS = 1.4
# A projection, as no GPU has been timed: its arithmetic beside that of the CPU.
GPU_SPEED = 20.0


class RouteCosts:
    def __init__(self, risk: PanelRisk, goals: int, tolerance: float) -> None:
        self._risk, self._goals, self._tolerance = risk, goals, tolerance
        runner, source = risk.runner, risk.sample.source
        self._periods, self._assets = source.periods, len(risk.variances)
        self._speed = GPU_SPEED if runner.solver.device == "cuda" else 1.0
        # A solve has one worker, while the passes have them all.
        self._solving = runner.threads / runner.solver.threads
        self._read = PER_PASS * self._solving
        if not (kept := runner.kept.find(source)) or not kept.is_on_gpus:
            self._read += PER_BYTE * (1.0 if kept else _slowness(runner, source)) * source.nbytes

    @property
    def product(self) -> float:
        """One product pass, and a step after it."""
        each = PER_PRODUCT * self._periods / self._speed + PER_STEP * self._solving
        return self._read + self._goals * self._assets * each

    def gram(self, size: int, known: int = 0) -> float:
        """Forming the covariance of this many assets, solving on it, and certifying."""
        if not self._risk.sample.gram_fits(size):
            return math.inf
        forming = self._periods * (2 * size * (size - known) if known else size**2) / self._speed
        solving = PER_DENSE_SOLVE * size**3 * self._solving
        once = self._read + forming + solving
        return ROUNDS * (once + self.product) if size < self._assets else once

    def products(self, free: int) -> float:
        """The whole products route, if this many weights are free."""
        # Sampling spreads Σ's eigenvalues around the model's as Marchenko and Pastur say.
        rate = max(self._risk.share * (free / self._periods) ** 0.5, 0.1)
        refining = 2.5 * FACTORS * self._assets * self._periods / self._speed
        start = 0.0 if self._risk.is_measured else refining + 2 * self.product
        return start + self.product + self.remaining(1.0, rate)

    def remaining(self, length: float, rate: float) -> float:
        """Of the products route, from a step of this length, if each leaves `rate` of the last."""
        # A diagonal under Σ makes the gap fall as the square of the step.
        enough = self._tolerance**0.5 if self._risk.diagonal.all() else self._tolerance
        passes = math.log(min(enough / 10 / (length + 1e-300), 0.5)) / math.log(
            min(max(rate, 1e-3), 0.99)
        )
        return self.product * max(passes, 1.0)


def _slowness(runner: Runner, source: Source) -> float:
    """What reading a byte costs, as a multiple of its cost from local storage."""
    speeds, local = runner.pass_speeds, LOCAL_SPEED * runner.threads
    fast = min(local, source.nbytes / LEAST_TIMED_SECONDS)
    if max(speeds, default=0.0) >= fast or not (speeds or source.nbytes > LEAST_TRIED_BYTES):
        return 1.0
    # The first pass may have waited for workers to start, and a stored sketch took none.
    speed = max(speeds) if len(speeds) > 1 else max([*speeds, trial_speed(runner, source)])
    return 1.0 if speed >= fast else 4 * local / speed
