"""Ingest against pandas, and its time and memory as the input grows.

    python -m benchmarks.ingest [--scale 0.02] [--scratch DIR] [--only speed,files,long]

speed  5,000 per-ticker OHLCV files of 8,000 bars, against pandas.read_csv and concat
files  5,000 files of 8,000 and of 80,000 bars, on two workers of 1 GB
long   one long table of 0.6 GB and one of 2.4 GB, on two workers of 1 GB

The per-ticker files are hard links to a few distinct ones, so making them costs nothing and both
sides read from the page cache. At full size it needs about 6 GB of scratch space.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import mvdask
from benchmarks import harness

FILES, BARS, DISTINCT = 5000, 8000, 10
LONG_BARS = 14_000
PLAIN = csv.WriteOptions(include_header=False, quoting_style="none")


def bar_times(bars: int) -> np.ndarray:
    days = pd.bdate_range("2015-01-05", periods=-(-bars // 78)).to_numpy("M8[s]")
    return (days[:, None] + (34_500 + 300 * np.arange(78)).astype("m8[s]")).ravel()[:bars]


def walk(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.round(rng.uniform(20, 200) * np.exp(np.cumsum(rng.normal(0, 1e-3, count))), 3)


def per_ticker(folder: Path, files: int, bars: int, ohlcv: bool) -> list[Path]:
    folder.mkdir()
    rng, paths = np.random.default_rng(0), [folder / f"T{n:04}.csv" for n in range(files)]
    for number, path in enumerate(paths):
        if number >= DISTINCT:
            os.link(paths[number % DISTINCT], path)
            continue
        close = walk(rng, bars)
        columns = {"datetime": bar_times(bars), "close": close}
        if ohlcv:
            others = {"open": -0.01, "high": 0.02, "low": -0.02}
            columns |= {name: np.round(close + step, 3) for name, step in others.items()}
            columns["volume"] = rng.integers(100, 900_000, bars)
        # Each ticker misses bars of its own, as real ones do.
        table = pa.table(columns).filter(rng.random(bars) > 0.02)
        with path.open("wb") as file:
            file.write(",".join(columns).encode() + b"\n")
            csv.write_csv(table, file, PLAIN)
    return paths


def long_table(path: Path, assets: int, bars: int) -> None:
    """Sorted by ticker, so that every band of time needs all of the file."""
    rng, texts = np.random.default_rng(0), []
    for _ in range(DISTINCT):
        sink = pa.BufferOutputStream()
        columns = {"ticker": ["@@@@@"] * bars, "time": bar_times(bars), "close": walk(rng, bars)}
        csv.write_csv(pa.table(columns), sink, PLAIN)
        texts.append(sink.getvalue().to_pybytes())
    with path.open("wb") as file:
        file.write(b"ticker,time,close\n")
        for number in range(assets):
            file.write(texts[number % DISTINCT].replace(b"@@@@@", b"T%04d" % number))


def with_pandas(paths: list[Path]) -> pd.DataFrame:
    def read(path: Path) -> pd.Series:
        wanted = ["datetime", "close"]
        return pd.read_csv(path, usecols=wanted, index_col=0, parse_dates=True)["close"]

    return pd.concat({path.stem: read(path) for path in paths}, axis=1, sort=True)


def speed(scratch: Path, files: int) -> dict[str, float]:
    paths = per_ticker(scratch / "in", files, BARS, ohlcv=True)
    ingest = mvdask.ingest  # Imports are left out on both sides.
    ours = harness.seconds(lambda: ingest(scratch / "in", scratch / "panel.zarr"))
    frames = []
    theirs = harness.seconds(lambda: frames.append(with_pandas(paths)))
    prices = frames[0].iloc[:, :DISTINCT]
    expected = (prices / prices.ffill().shift() - 1).iloc[1:]
    stored = mvdask.open_panel(scratch / "panel.zarr")[:, :DISTINCT]
    np.testing.assert_allclose(stored, expected, rtol=1e-6)
    gigabytes = sum(path.stat().st_size for path in paths) / 1e9
    return {"GB": gigabytes, "pandas_s": theirs, "mvdask_s": ours, "times_as_fast": theirs / ours}


def on_small_workers(sources: list[Path], scratch: Path) -> dict[str, float]:
    """A small input and a large one. Time is proportional if `time_per_byte_ratio` is near 1."""
    figures = {}
    with harness.single_thread_workers(2, "1GB") as client, client.as_current():
        processes = client.run(os.getpid)
        client.run(lambda: mvdask.ingest and None)
        for name, source in zip(("small", "large"), sources, strict=True):
            files = list(source.iterdir()) if source.is_dir() else [source]
            figures[f"{name}_GB"] = sum(file.stat().st_size for file in files) / 1e9
            ingest = partial(mvdask.ingest, source, scratch / "panel.zarr")
            figures[f"{name}_s"] = harness.seconds(ingest)
            shutil.rmtree(scratch / "panel.zarr")
        if client.run(os.getpid) != processes:
            raise SystemExit("a worker was restarted: it ran out of memory")
        figures["worker_peak_GB"] = harness.peak_worker_memory(client) / 1e9
    small, large = (figures[f"{n}_s"] / figures[f"{n}_GB"] for n in ("small", "large"))
    return figures | {"time_per_byte_ratio": large / small}


def many_files(scratch: Path, files: int) -> dict[str, float]:
    for name, bars in (("small", BARS), ("large", 10 * BARS)):
        per_ticker(scratch / name, files, bars, ohlcv=False)
    return on_small_workers([scratch / "small", scratch / "large"], scratch)


def one_file(scratch: Path, assets: int) -> dict[str, float]:
    for name, bars in (("small.csv", LONG_BARS // 4), ("large.csv", LONG_BARS)):
        long_table(scratch / name, assets, bars)
    return on_small_workers([scratch / "small.csv", scratch / "large.csv"], scratch)


def main() -> None:
    measurements = {"speed": speed, "files": many_files, "long": one_file}
    parser = harness.arguments(__doc__)
    parser.add_argument("--only", default=",".join(measurements), help="which to run")
    arguments = parser.parse_args()
    assets = max(round(FILES * arguments.scale), DISTINCT)
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    for name in arguments.only.split(","):
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
            figures = measurements[name](Path(scratch), assets)
        rounded = {key: round(value, 2) for key, value in figures.items()}
        print(json.dumps({"measurement": name, "assets": assets, **rounded}), flush=True)


if __name__ == "__main__":
    main()
