"""The exact method at the paper's size, against a bare read of the store and the route by hand."""

from __future__ import annotations

import statistics
import tempfile

import numpy as np

import mvdask
from benchmarks import harness
from benchmarks.contenders import by_hand, covariance, read


def main() -> None:
    options = harness.arguments(__doc__).parse_args()
    shape = (harness.PAPER_ASSETS, harness.PAPER_PERIODS)
    store = str(harness.simulated(options.scratch, *shape, options.scale))
    problem = {"target_quantile": 0.6, "device": options.device}
    results: list[mvdask.Portfolio] = []
    with tempfile.TemporaryDirectory() as folder:
        saved = f"{folder}/sketch"
        mvdask.sketch(store, out=saved)
        times = harness.medians(
            {
                "read": lambda: harness.bare_read(store),
                "exact": lambda: results.append(mvdask.optimize(store, **problem)),
                "stored": lambda: mvdask.optimize(store, sketch=saved, **problem),
            },
            repeats=7,
        )
    best = results[-1]
    stages = {
        stage: statistics.median(each.seconds[stage] for each in results[1:])
        for stage in best.seconds
    }
    returns = read(store)
    target = float(np.quantile(returns.mean(axis=0, dtype=np.float64), 0.6))
    forming = harness.seconds(lambda: covariance(returns))
    returns = None
    hand = harness.seconds(lambda: by_hand(store, target))

    def ratio(name: str, top: float, bottom: float) -> list[str]:
        return [name, f"{top:.2f} s / {bottom:.2f} s", f"{top / bottom:.3g}"]

    harness.print_table(
        ["figure", "times", "ratio"],
        [
            ratio("`exact` over a bare read", times["exact"], times["read"]),
            ratio("the sketch pass over that read", stages["sketch"], times["read"]),
            ratio("`exact` from a stored sketch", times["stored"], times["read"]),
            ratio("the route by hand over `exact`", hand, times["exact"]),
            ratio("NumPy's covariance alone over `exact`", forming, times["exact"]),
        ],
    )
    print(f"\n{best.passes} passes, gap {best.gap:.0e}; seconds by stage:")
    print(", ".join(f"{stage} {value:.3f}" for stage, value in stages.items()))


if __name__ == "__main__":
    main()
