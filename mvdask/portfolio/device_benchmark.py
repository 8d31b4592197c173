"""The main job, timed on one device and compared between two, for `mvdask doctor --benchmark`."""

from __future__ import annotations

import platform
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mvdask.portfolio.optimize import optimize
from mvdask.portfolio.result import Portfolio
from mvdask.runtime.runner import Runner

# The size of the paper's panel: 1.05 GB.
ASSETS, PERIODS = 5440, 48_374
TARGET_QUANTILE = 0.6
WARM_RUNS = 3
# Beyond the two gaps, variances may differ by this share, from the order of their sums.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Timing:
    device: str
    workers: int
    threads: int
    # With the device's start and check, the kernels' compilation, and any cluster's start.
    first_seconds: float
    # The median of the later runs, and that run's result.
    warm_seconds: float
    portfolio: Portfolio = field(repr=False)

    def record(self) -> dict[str, Any]:
        best = self.portfolio
        figures = {name: value for name, value in vars(self).items() if name != "portfolio"}
        stages = {name: seconds for name, seconds in best.seconds.items() if name != "total"}
        proof = {"variance": best.variance, "gap": best.gap, "holdings": len(best.holdings)}
        return figures | {"stage_seconds": stages, "passes": best.passes, **proof}


@dataclass(frozen=True)
class Comparison:
    # The CPU's warm time over the GPU's.
    speedup: float
    # As a share of the CPU's variance.
    variance_difference: float
    largest_weight_difference: float
    # Both are certified, so their variances may differ only by their gaps.
    agree: bool

    @classmethod
    def of(cls, cpu: Timing, gpu: Timing) -> Comparison:
        right, ours = cpu.portfolio, gpu.portfolio
        difference = abs(ours.variance / right.variance - 1)
        return cls(
            cpu.warm_seconds / gpu.warm_seconds,
            difference,
            float((ours.weights - right.weights).abs().max()),
            bool(difference <= abs(ours.gap) + abs(right.gap) + ROUNDING),
        )


def timed(store: str, device: str) -> Timing:
    runs = []
    for _ in range(1 + WARM_RUNS):
        started = time.perf_counter()
        best = optimize(store, target_quantile=TARGET_QUANTILE, device=device)
        runs.append((time.perf_counter() - started, best))
    warm, best = sorted(runs[1:], key=lambda run: run[0])[WARM_RUNS // 2]
    runner = Runner(device)
    return Timing(best.device, len(runner.workers), runner.threads, runs[0][0], warm, best)


def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
