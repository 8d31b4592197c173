"""Updating a stored sketch by one day: the chunks and bytes read, against a fresh build.

The panel's last day stands for the new one, so `--store` is only read.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

import mvdask
from benchmarks import harness
from mvdask.panel.calendar import first_recent_row

MOST_CHUNKS = 2


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--store", type=Path, help="an existing store, which is not changed")
    parser.add_argument("--assets", type=int, default=harness.PAPER_ASSETS)
    parser.add_argument("--periods", type=int, default=harness.PAPER_PERIODS)
    options = parser.parse_args()
    store = options.store or harness.simulated(
        options.scratch, options.assets, options.periods, options.scale
    )
    times = mvdask.open_panel(store).get_index("time")
    yesterday = times[first_recent_row(times, dates=1) - 1]
    print(f"{store}: the last day has {(times > yesterday).sum()} of {len(times):,} bars")
    rows, chunks_read = [], {}

    def measure(label: str, out: Path, **arguments: object) -> mvdask.Sketch:
        with harness.reads_of_returns() as lengths:
            seconds = harness.seconds(
                lambda: mvdask.sketch(store, out, device=options.device, **arguments)
            )
        chunks_read[label] = chunks = sum(length > 4 for length in lengths)
        megabytes = f"{sum(lengths) / 1e6:,.1f}"
        rows.append([label, chunks, len(lengths) - chunks, megabytes, f"{seconds:.2f}"])
        return mvdask.Sketch.open(out)

    with tempfile.TemporaryDirectory() as folder:
        for name, window in (("growing", None), ("rolling", len(times) // 2)):
            kept, afresh = Path(folder, name), Path(folder, f"{name}-afresh")
            mvdask.sketch(store, kept, end=yesterday, window=window, device=options.device)
            fresh = measure(f"{name}: fresh build", afresh, window=window).factor.to_numpy()
            updated = measure(f"{name}: update", kept, update=True).factor.to_numpy()
            rows[-2].append("")
            rows[-1].append(f"{np.abs(updated - fresh).max() / np.abs(fresh).max():.1e}")
        loading = harness.medians({"open": lambda: mvdask.Sketch.open(kept)}, 5)["open"]
        size = kept.stat().st_size
    header = ["sketch", "chunks read", "4-byte checksums read", "MB", "s", "relative difference"]
    harness.print_table(header, rows)
    print(f"\nreading and checking the {size / 1e6:.0f} MB sketch takes {1000 * loading:.0f} ms")
    if chunks_read["growing: update"] > MOST_CHUNKS:
        raise SystemExit(f"the update read more than {MOST_CHUNKS} chunks")


if __name__ == "__main__":
    main()
