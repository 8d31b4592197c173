"""What an ingest made of its input, in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

MOVES_SHOWN = 5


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
