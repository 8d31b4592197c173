"""What an ingest made of its input, in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mvdask.ingestion.notes import Notes
from mvdask.panel.calendar import periods_per_year

MOVES_SHOWN = 5


def summarize(
    times: pd.Index,
    assets: int,
    present: int | None,
    moves: list[dict[str, Any]],
    notes: Notes,
    before: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The whole store's summary. `before` is the one that an append started from."""
    whole = Notes()
    if before:
        whole = Notes(before["files"], dict.fromkeys(before["guesses"]), Counter(before["dropped"]))
        moves = before["largest_moves"] + moves
    whole.absorb(notes)
    dated = isinstance(times, pd.DatetimeIndex) and len(times) > 0
    start, end = (None, None)
    if dated:
        ends = times[[0, -1]].tz_localize(None)
        start, end = ends.strftime("%Y-%m-%d") if ends.is_normalized else ends.map(str)
    return {
        "assets": assets,
        "periods": len(times),
        "start": start,
        "end": end,
        "timezone": str(times.tz) if dated and times.tz else None,
        "periods_per_year": periods_per_year(times),
        "missing_share": 1 - present / (assets * len(times)) if present else None,
        "files": whole.files,
        "guesses": list(whole.guesses),
        "dropped": dict(whole.dropped),
        "largest_moves": sorted(moves, key=lambda move: -abs(move["return"]))[:MOVES_SHOWN],
    }


def describe(summary: Mapping[str, Any]) -> list[str]:
    """Lines for a person. Assets' names are as given, so escape them for a terminal."""
    lines = [f"assets: {summary['assets']:,}", f"periods: {summary['periods']:,}"]
    if summary["start"]:
        zone = f" ({summary['timezone']})" if summary["timezone"] else ""
        lines.append(f"dates: {summary['start']} to {summary['end']}{zone}")
    lines.append(f"periods per year: {summary['periods_per_year']:,.0f}")
    if summary["missing_share"] is not None:
        lines.append(f"missing: {summary['missing_share']:.2%} of returns")
    lines.append(f"files read: {summary['files']:,}")
    lines += describe_notes(summary["guesses"], summary["dropped"])
    if summary["largest_moves"]:
        lines.append("largest one-bar moves (a large one is often an unadjusted split):")
    for move in summary["largest_moves"]:
        lines.append(f"  {move['return']:+10.2%}  {move['time']}  {move['asset']}")
    return lines


def describe_notes(guesses: Sequence[str], dropped: Mapping[str, int]) -> list[str]:
    return [f"detected: {guess}" for guess in guesses] + [
        f"dropped: {what}: {count:,}" for what, count in dropped.items()
    ]
