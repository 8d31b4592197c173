"""Jobs on slow storage: their time, the panels that they fetch, and their requests in flight.

With `--against DIR`, another checkout of mvdask does each too. It streams, whatever the job.
"""

from __future__ import annotations

import inspect
import json
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mvdask
from benchmarks import harness, mandates, slow_disk

JOBS = {
    "long only": mandates.JOBS["long only"][1],
    "130/30": mandates.long_short,
    "backtest": mandates.rebalances,
    "long only, not kept": mandates.JOBS["long only"][1],
}


def measure(name: str, store: Path) -> dict[str, Any]:
    call = JOBS[name](store)
    call()  # From the page cache, so that imports and kernels are not timed.
    if name.endswith("not kept") and "keep_rows" in inspect.signature(mvdask.optimize).parameters:
        call = partial(call, keep_rows=False)
    slow_disk.mount()
    seconds = harness.seconds(partial(call.func, f"slow://{store}", **call.keywords))
    counts = slow_disk.counts()
    fetched = counts["bytes"] / mvdask.open_panel(store).nbytes
    return {"seconds": seconds, "fetched": fetched, "in flight": counts["most"]}


def in_a_process(name: str, store: Path, checkout: Path) -> dict[str, Any]:
    first = f"sys.path.insert(0, {os.fspath(checkout)!r}); import mvdask; sys.path.pop(0)"
    program = f"import sys; {first}; from benchmarks.remote import main; main()"
    finished = harness.watch([sys.executable, "-c", program, "--one", name, "--store", store])
    if finished.status:
        raise RuntimeError(finished.err)
    return json.loads(finished.out)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--only", help=f"some of: {';'.join(JOBS)}")
    parser.add_argument("--against", type=Path, help="another checkout of mvdask")
    parser.add_argument("--one", help="measure this job here, and print its figures as JSON")
    parser.add_argument("--store", type=Path, help="in place of the simulated one")
    options = parser.parse_args()
    store = options.store or harness.simulated(options.scratch, *mandates.PAPER, options.scale)
    if options.one:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(options.one, store)))
        return

    def row(name: str) -> list[str]:
        cells = [name]
        for checkout in filter(None, [Path(), options.against]):
            found = in_a_process(name, store, checkout)
            cells += [f"{found['seconds']:.1f}", f"{found['fetched']:.2f}", found["in flight"]]
        return cells

    figures = ["s", "panels fetched", "requests in flight"]
    header = ["job", *figures, *(f"other: {each}" for each in figures if options.against)]
    harness.print_table(header, map(row, options.only.split(";") if options.only else JOBS))


if __name__ == "__main__":
    main()
