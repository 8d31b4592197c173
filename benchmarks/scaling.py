"""Two single-thread workers against one, and the formulas of docs/scaling.md against real runs.

    python -m benchmarks.scaling [--store PATH] [--only speed|formulas|projection]

Without --store it simulates 5,440 assets × 483,740 bars, which is 10.5 GB. It fails if two workers
are under 1.7 times as fast as one, or if a run departs from the formulas.
"""

from __future__ import annotations

import statistics
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

from dask.utils import key_split
from distributed import Client, get_task_stream

import mvdask
from benchmarks import harness
from mvdask.methods.exact import working_set
from mvdask.runtime.memory import size_text

LEAST_SPEEDUP = 1.7
SKETCH_SIZE = 948
MOVED_TOLERANCE = 0.05


@dataclass(frozen=True)
class Formulas:
    """docs/scaling.md, written apart from the code that it describes."""

    assets: int
    periods: int
    workers: int
    threads: int = 1
    # The working set after each round.
    working: tuple[int, ...] = ()
    # The product passes that came before the first working set.
    corrections: int = 1

    @property
    def partials(self) -> list[int]:
        """Bytes of a partial result in each pass."""
        sizes = [8 * (SKETCH_SIZE + 6) * self.assets, *[8 * self.assets] * self.corrections]
        for known, size in zip((0, *self.working), self.working, strict=False):
            sizes += [8 * size * (size - known), *[8 * self.assets] * (size < self.assets)]
        return sizes

    @property
    def read(self) -> int:
        return 4 * self.assets * self.periods

    def folds(self, size: int) -> int:
        threads = self.workers * self.threads
        each = self.read / threads
        wanted = max(each / 400e6, min(8, each / 60e6))
        return threads * max(int(min(wanted, each / (30 * size))), 1)

    @property
    def tasks(self) -> int:
        return sum(map(self.folds, self.partials))

    @property
    def moved(self) -> int:
        """At most."""
        return sum((self.folds(size) - 1) * size for size in self.partials) * (self.workers > 1)

    @property
    def memory(self) -> float:
        return 300e6 + self.threads * (3 * max(self.partials) + 72e6)


def optimize(client: Client, store: Path, device: str) -> mvdask.Portfolio:
    with client.as_current():
        return mvdask.optimize(store, target_quantile=0.6, device=device)


def speed(store: Path, device: str, repeats: int) -> bool:
    """The clusters take turns, one alive at a time: an idle one would slow only the other."""
    times: dict[str, list[float]] = {"1": [], "2": []}
    for count in [1, 2] * repeats:
        with harness.single_thread_workers(count) as client:
            run = partial(optimize, client, store, device)
            times[str(count)].append(harness.medians({"warm": run}, 1)["warm"])
    seconds = {count: statistics.median(taken) for count, taken in times.items()}
    harness.print_table(
        ["single-thread workers", "seconds", "speed"],
        [
            [count, f"{taken:.2f}", f"{seconds['1'] / taken:.2f}×"]
            for count, taken in seconds.items()
        ],
    )
    return seconds["1"] / seconds["2"] >= LEAST_SPEEDUP


def sent_to_workers(dask_worker) -> int:
    """As written to the socket. What goes to the scheduler, for the client, names no worker."""
    log = dask_worker.transfer_outgoing_log
    return sum(transfer["compressed"] for transfer in log if transfer["who"])


def formulas(store: Path, device: str, counts: list[int]) -> bool:
    periods, assets = mvdask.open_panel(store).shape
    rows, holds = [], True
    for count in counts:
        with (
            harness.single_thread_workers(count) as client,
            mock.patch.object(working_set, "Gram", wraps=working_set.Gram) as grams,
        ):
            with get_task_stream(client) as stream:
                best = optimize(client, store, device)
            moved = sum(client.run(sent_to_workers).values())
            memory = harness.peak_worker_memory(client)
        keys = {task["key"] for task in stream.data}
        names = [key_split(key) for key in keys]
        working = tuple(len(call.args[0]) for call in grams.call_args_list)
        # Each round has one more gram task, which only unpacks the sum.
        tasks = sum(name in ("sketch", "gram", "certify") for name in names) - len(working)
        rounds = sum(1 + (size < assets) for size in working)
        expected = Formulas(assets, periods, count, 1, working, best.passes - 1 - rounds)
        # A pass that follows a slow one has more.
        holds &= tasks >= expected.tasks and memory <= expected.memory
        holds &= moved <= expected.moved * (1 + MOVED_TOLERANCE)
        rows.append(
            [
                *(f"{assets:,} × {periods:,}", count, best.passes, f"{working[-1]:,}"),
                f"{tasks} ({expected.tasks})",
                f"{moved / 1e6:.1f} ({expected.moved / 1e6:.1f})",
                f"{memory / 1e6:.0f} ({expected.memory / 1e6:.0f})",
            ]
        )
    header = ["panel", "workers", "passes", "working set", "tasks", "MB moved", "peak MB a worker"]
    harness.print_table(header, rows)
    print("\nMeasured, and by formula in brackets.")
    return holds


def projection() -> None:
    print("\nProjected, not measured: 50,000 assets × 1,000,000 bars on 64 workers")
    rows = []
    for threads in (1, 8):
        run = Formulas(50_000, 1_000_000, 64, threads, working=(2000,))
        sizes = (len(run.partials) * run.read, run.moved, run.memory)
        rows.append([threads, f"{run.tasks:,}", *map(size_text, sizes)])
    harness.print_table(["threads a worker", "tasks", "read", "moved", "memory a worker"], rows)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--store", type=Path, help="a simulated store of over 1,024 assets")
    parser.add_argument("--only", choices=["speed", "formulas", "projection"])
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 4], help="for formulas")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    failures = []
    if options.only != "projection":
        periods = int(10 * harness.PAPER_PERIODS * options.scale)
        store = options.store or harness.simulated(options.scratch, harness.PAPER_ASSETS, periods)
    if options.only in (None, "speed") and not speed(store, options.device, options.repeats):
        failures.append(f"two workers were under {LEAST_SPEEDUP} times as fast as one")
    if options.only in (None, "formulas") and not formulas(store, options.device, options.workers):
        failures.append("a run departed from the formulas")
    if options.only in (None, "projection"):
        projection()
    sys.exit("; ".join(failures) or None)


if __name__ == "__main__":
    main()
