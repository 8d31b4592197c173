"""Writes a simulated panel to a store, chunk by chunk on the workers."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from mvdask.errors import InputError
from mvdask.panel.layout import Layout
from mvdask.panel.location import Location
from mvdask.panel.market import GeometricSpectrum, Market, asset_names, bar_times
from mvdask.panel.source import rows_per_block
from mvdask.panel.writer import RowChecksums, commit, new_store, write_rows
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.stream.shares import cut_rows

CHUNKS_A_TASK = 16
MOST_PERIODS = 2_800_000  # Nanosecond timestamps end in 2262.


def synth(
    out: str | os.PathLike[str],
    *,
    assets: int,
    periods: int,
    model: str = "market",
    seed: int = 0,
    decay: float = 0.97,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write simulated five-minute returns to a new store, as float32 fractions per bar.

    Parameters
    ----------
    out : path or URL
        Where to create the store. It takes about 4 × assets × periods bytes.
    assets : int
        The number of assets.
    periods : int
        The number of bars, from 2 to 2,800,000. There are 48 a day and 244 days a year.
    model : {"market", "geometric"}
        "market" has market, sector and style factors. "geometric" is the paper's synthetic model.
    seed : int
        The random seed, 0 or more. With the same seed, a longer panel extends a shorter one.
    decay : float
        In the geometric model, each factor's volatility as a fraction of the previous one's.
    overwrite : bool
        Replace the store at `out`. Anything that is not a store is never replaced.
    storage_options : mapping, optional
        Passed to fsspec for a URL.

    Examples
    --------
    >>> mvdask.synth("simulated.zarr", assets=20, periods=480, seed=1)
    >>> mvdask.open_panel("simulated.zarr").shape
    (480, 20)
    """
    if assets < 1 or not 2 <= periods <= MOST_PERIODS:
        raise InputError(f"a simulated panel has 1 asset or more and 2 to {MOST_PERIODS:,} periods")
    if model not in ("market", "geometric"):
        raise InputError(f"model {model!r} is unknown: choose market or geometric")
    if not 0 < decay < 1 or seed < 0:
        raise InputError("decay must be between 0 and 1, and the seed 0 or more")
    layout = Layout(periods, assets, rows_per_block(assets), assets)
    draw = Market.draw if model == "market" else partial(GeometricSpectrum.draw, decay=decay)
    with (
        Runner("cpu") as runner,
        new_store(Location(out, storage_options), overwrite=overwrite) as location,
    ):
        with runner.stage("simulate", 4 * assets * periods):
            drawn = runner.task("model", partial(draw, assets, seed))
            parts = max(runner.threads, layout.row_chunks // CHUNKS_A_TASK)
            write = partial(_write, location, layout)
            results = runner.fetch_all(
                [
                    runner.task("simulate", partial(write, runner.meter(), *rows), drawn)
                    for rows in cut_rows(0, periods, parts, layout.chunk_rows)
                ]
            )
        attributes = {"simulated": {"model": model, "seed": seed}}
        written = {row: sums for result in results for row, sums in result.items()}
        commit(location, layout, bar_times(periods), asset_names(assets), attributes, written)


def _write(
    location: Location,
    layout: Layout,
    meter: Meter,
    first: int,
    last: int,
    model: Market | GeometricSpectrum,
) -> RowChecksums:
    written: RowChecksums = {}
    for start in range(first, last, layout.chunk_rows):
        values = model.returns(start, min(start + layout.chunk_rows, last))
        written |= write_rows(location, layout, start // layout.chunk_rows, values)
        meter.read(4 * values.size)
    meter.flush()
    return written
