"""Lets `drop_from` remove damaged chunks.

A store keeps each asset's last price, and works earlier ones out from the returns since. So that
the last chunk's returns may be lost, the state also keeps what they compound to. Where that is
not enough, the prices come from the given files.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.assembly.findings import listed
from mvdask.ingestion.assembly.returns import implied_prices
from mvdask.ingestion.assembly.staging import StagedBars
from mvdask.ingestion.assembly.stored_bars import StoredBars
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.parsing.bars import local_days, show_time
from mvdask.runtime.progress import Meter

_ROWS_AT_ONCE = 64


def undoing(returns: np.ndarray) -> np.ndarray:
    """For each asset: the factor that takes its price back over these bars, and its error."""
    factor, error = undone = np.repeat([[1.0], [0.0]], returns.shape[1], axis=1)
    for stop in range(len(returns), 0, -_ROWS_AT_ONCE):
        rows = returns[max(stop - _ROWS_AT_ONCE, 0) : stop].astype(float)
        implied_prices(np.nan_to_num(rows), factor, error)
    return undone


def without_damage(
    stored: StoredBars, kept: int, since: int, given: StagedBars, meter: Meter
) -> tuple[StoredBars, str | None]:
    """The stored bars, with damaged chunks after the first `kept` read as missing, and a warning.

    The given bars begin at time `since`.
    """
    rows, state = stored.rows, stored.state
    layout, lost = rows.layout, set()
    first = -(-(kept - int(state.origin is not None)) // layout.chunk_rows)
    for row in range(first, layout.row_chunks):
        try:
            meter.read(rows.chunk_row(row).nbytes)
        except InputError:
            lost.add(row)
    warning = None
    if lost:
        stored = replace(stored, rows=replace(rows, lost=frozenset(lost)))
        if state.kind == "prices" and lost == {layout.row_chunks - 1} and state.last_chunk.size:
            factor, error = state.last_chunk
            state = replace(
                state, last_prices=state.last_prices * factor, slack=state.slack + error
            )
        elif state.kind == "prices":
            factor, warning = _factors_from_files(stored, kept, since, given)
            state = replace(state, last_prices=state.last_prices * factor)
        if state.returns_present is not None:
            sound = (rows.chunk_row(row) for row in range(layout.row_chunks) if row not in lost)
            present = sum(int(np.count_nonzero(~np.isnan(values))) for values in sound)
            state = replace(state, returns_present=present)
    meter.flush()
    return replace(stored, state=state), warning


def _factors_from_files(
    stored: StoredBars, kept: int, since: int, given: StagedBars
) -> tuple[np.ndarray, str | None]:
    """What each asset's last price must be multiplied by, to agree with its given prices."""
    factors = np.full(len(stored.assets), np.nan)
    is_seen = np.zeros(len(factors), bool)
    days = local_days(stored.times, stored.zone)
    first = stored.first_bar(min(since, stored.times[kept - 1]))
    for band in stored.backwards(first, max(given.band_rows() // 4, 1)):
        prices, count = given.matrix(band.times), max(kept - band.start, 0)
        on_last_day = days[band.start : band.start + len(prices)] == days[kept - 1]
        is_seen |= ~np.isnan(prices).all(axis=0) | ~np.isnan(band.values[on_last_day]).all(axis=0)
        for ratios in (prices / band.values)[:count][::-1]:
            np.copyto(factors, ratios, where=np.isnan(factors))
    factors, names = factors[stored.columns], stored.assets[stored.columns]
    unknown = np.isnan(factors) & (stored.state.first_times <= stored.times[kept - 1])
    end = show_time(stored.times[kept - 1], stored.zone)
    if (needed := unknown & is_seen[stored.columns]).any():
        raise InputError(
            f"the prices of {listed(map(quoted, names[needed]))} cannot be worked back through "
            f"the damaged chunks of {stored.rows.location.name}: with `drop_from`, give the files "
            f"from their last prices at or before {end} on"
        )
    warning = (
        f"{listed(map(quoted, names[unknown]))} had no price on the last date that stays, and none "
        "in the files, and so are taken to have had none in the damaged chunks: if they had, "
        "ingest everything again with `overwrite=True`"
    )
    return np.nan_to_num(factors, nan=1.0), warning if unknown.any() else None
