"""`suspect_prices`: lists every move of a panel that looks like a wrong price."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mvdask.estimation.prepared import open_panel_of
from mvdask.ingestion.options import ReadOptions
from mvdask.notices import collecting
from mvdask.options.prepare import PrepareSettings
from mvdask.panel.calendar import window_rows
from mvdask.runtime.runner import Runner
from mvdask.stream.all_moves import AllMoves
from mvdask.stream.fold import fold
from mvdask.stream.resident import send_rows
from mvdask.stream.suspects import MovedPanel, find_suspects


def suspect_prices(
    source: Any,
    *,
    start: Any = None,
    end: Any = None,
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """List the spikes and the likely unadjusted splits of a panel, in one pass over it.

    Parameters
    ----------
    source : path, DataFrame or array
        A store, files, or prices or returns in memory, as `optimize` takes them.
    start, end : date, optional
        The first and last bars to examine.
    read : ReadOptions, optional
        How to read files or prices.
    storage_options : mapping, optional
        Passed to fsspec for a URL.

    Returns
    -------
    pandas.DataFrame
        A row for each suspect move, the largest first: its ``asset``, ``time`` and ``return``;
        its ``kind``, "spike", "split" or, in a file of returns, "jump"; and the asset's ordinary
        ``deviation`` in one bar.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> days = pd.bdate_range("2024-01-01", periods=60)
    >>> steps = np.random.default_rng(0).normal(0, 0.01, (60, 2))
    >>> prices = pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), days, ["A", "B"])
    >>> prices.loc["2024-02-15":, "B"] /= 2
    >>> mvdask.suspect_prices(prices)[["asset", "time", "kind"]]
      asset       time   kind
    0     B 2024-02-15  split
    """
    how = PrepareSettings(None, start=start, end=end, read=read, storage_options=storage_options)
    with collecting(), open_panel_of(source, how) as (whole, _):
        window = whole.rows(*window_rows(whole.times, start, end))
        with Runner("cpu", window.size) as runner, runner.stage("suspects", window.nbytes):
            send_rows(runner, window)
            found = runner.fetch(fold(runner, "suspects", window, AllMoves()))
    listed = whole.listed if whole.listed is not None or start else found.tally.firsts
    panel = MovedPanel(whole.times, whole.offset, whole.assets, listed, whole.is_total)
    deviations = found.deviations(window.offset, window.periods)
    moves, kinds = find_suspects(found.moves, deviations, panel)
    table = pd.DataFrame(
        {
            "asset": whole.assets[moves.columns],
            "time": whole.times[moves.rows - whole.offset],
            "return": moves.values,
            "kind": kinds,
            "deviation": deviations[moves.columns],
        }
    )
    return table.iloc[np.argsort(-np.abs(moves.logs), kind="stable")].reset_index(drop=True)
