"""Panels larger than the workers' memory, through the command line. Needs 16 GB of scratch."""

from __future__ import annotations

import json
import sys
from pathlib import Path

from benchmarks import harness


def row(store: Path, device: str, *flags: str) -> tuple[list[str], float]:
    command = [sys.executable, "-m", "mvdask", "optimize", store, "--target-quantile", 0.6]
    command += ["--json", "--device", device, *flags]
    # The first run fills the page cache, where memory allows.
    _, finished = harness.watch(command), harness.watch(command)
    if finished.status != 0:
        sys.exit(finished.err)
    best = json.loads(finished.out)
    cells = [
        f"{best['assets']:,} × {best['periods']:,}",
        " ".join(flags) or "threads",
        f"{best['seconds']['total']:.1f}",
        f"{finished.seconds:.1f}",
        best["passes"],
        f"{best['gap']:.0e}",
        f"{finished.peak_bytes / 1e9:.2f}",
        finished.processes,
    ]
    return cells, best["seconds"]["total"]


def main() -> None:
    options = harness.arguments(__doc__).parse_args()

    def store(assets: int, periods: int) -> Path:
        return harness.simulated(options.scratch, assets, periods, options.scale)

    small = ("--workers", "2", "--memory-limit", "1GB")
    assets, periods = harness.PAPER_ASSETS, harness.PAPER_PERIODS
    tenth, short = row(store(assets, periods), options.device, *small)
    whole, long = row(store(assets, 10 * periods), options.device, *small)
    wide = store(50_000, 20_000)
    harness.print_table(
        ["panel", "on", "run, s", "process, s", "passes", "gap", "peak of all, GB", "processes"],
        [tenth, whole, row(wide, options.device)[0], row(wide, options.device, *small[:2])[0]],
    )
    print(f"\nten times the periods take {long / short:.1f} times as long (mark: 12 or less)")
    print("A restart would show as a fifth process: the client, its resource tracker, two workers.")


if __name__ == "__main__":
    main()
