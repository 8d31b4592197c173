"""What a job would ask of a GPU, counted on the tests' double of CuPy. Nothing is timed.

The panel is the README's. It needs g++ and the test packages, and no GPU.
"""

from __future__ import annotations

import warnings
from unittest import mock

import dask

import mvdask
from benchmarks import harness
from mvdask.backends import backend_for
from mvdask.stream import resident
from tests.backends.plug import emulated_gpu
from tests.backends.traffic import traffic

JOBS = {
    "main": {"target_quantile": 0.6},
    "long-short, within ±2%": {"target_quantile": 0.6, "min_weight": -0.02, "max_weight": 0.02},
}
HEADINGS = "job | panel | passes | read | copied | uploaded | other up | down | launches | waits"


def main() -> None:
    options = harness.arguments(__doc__).parse_args()
    store = harness.simulated(options.scratch, 2000, 20_000, options.scale)
    warnings.simplefilter("ignore", mvdask.MvdaskWarning)
    print(f"| {HEADINGS} |\n{'|---' * 10}|")
    with emulated_gpu(options.scratch) as device, dask.config.set(num_workers=4):
        backend_for("cuda")
        for panel, share in (("kept", resident.MOST_KEPT), ("streamed", 0.0)):
            for job, asked in JOBS.items():
                counts = device.counts
                counts.clear()
                device.pinned.clear()
                with traffic() as moved, mock.patch.object(resident, "MOST_KEPT", share):
                    best = mvdask.optimize(store, device="cuda", **asked)
                sizes = [moved[name] for name in ("read", "copied", "uploaded")]
                sizes += [counts["uploaded"] - moved["uploaded"], counts["downloaded"]]
                cells = [job, panel, best.passes, *(f"{size / 1e6:,.0f}" for size in sizes)]
                cells += [f"{counts[name]:,}" for name in ("launches", "waits")]
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
