"""What looks wrong in an append or a rebuild. All of it is found before a chunk is written."""

from __future__ import annotations

import time as clock
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly.state import State
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import DAY
from mvdask.notices import warn
from mvdask.panel.calendar import wall_clock
from mvdask.panel.store import Store

# In logs: a fall of 30%, or a rise of 42%. A split of 3 for 2 is 0.41.
LEAST_JUMP = 0.35
# The longest closures that exchanges plan last about ten days.
_LONGEST_CLOSURE = 14
MOST_NAMED = 5


class Finding(NamedTuple):
    what: str
    cure: str
    # False for what is most likely an ordinary event, of which `strict` too only warns.
    stops: bool = True


def report(findings: Sequence[Finding], name: str, strict: bool) -> None:
    for finding in findings:
        warn(f"{finding.what}: {finding.cure}")
    if strict and (faults := [finding for finding in findings if finding.stops]):
        raise InputError(
            f"{name} is unchanged under `strict=True`, as "
            f"{'; and '.join(finding.what for finding in faults)}: mend that as the warnings "
            "say, or accept it with `strict=False`"
        )


def listed(items: Iterable[str]) -> str:
    texts = list(items)
    more = f" and {len(texts) - MOST_NAMED:,} more" if len(texts) > MOST_NAMED else ""
    return ", ".join(texts[:MOST_NAMED]) + more


def date_text(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def log_moves(returns: np.ndarray) -> np.ndarray:
    return np.log1p(np.maximum(returns, -1 + 1e-9))


def far_ahead(days: np.ndarray) -> np.ndarray:
    """Which of these sorted dates follow a gap that is far longer than the others."""
    gaps = np.diff(days, prepend=days[:1])
    if len(days) < 4:
        return gaps > 400
    # A panel that has such gaps again and again, as of one season a year, has them by design.
    repeated = 1.5 * np.sort(gaps)[-4]
    return gaps > max(_LONGEST_CLOSURE, 4 * np.median(gaps[1:]), repeated)


def date_findings(days: np.ndarray, is_new: np.ndarray) -> list[Finding]:
    """A new date that is far after the one before it, or that has not come yet."""
    cure = "if it is mistyped, correct the file, and once it is stored pass "
    beside_new = is_new | np.append(False, is_new[:-1])
    for at in np.flatnonzero(far_ahead(days) & beside_new)[-1:]:
        gap, date = int(days[at] - days[at - 1]), date_text(days[at])
        span = f"{gap / 365.25:.0f} years" if gap > 700 else f"{gap} days"
        what = f"{date} is {span} after the date before it, {date_text(days[at - 1])}"
        return [Finding(what, f'{cure}`drop_from="{date}"`')]
    # A week's or a month's bar is labelled by its end, and a simulated store runs on for years.
    tomorrow = clock.time_ns() // DAY + 1
    if len(days) > 3 and np.median(np.diff(days)) < 4 and (days[~is_new] <= tomorrow).all():
        for date in map(date_text, days[days > tomorrow + 2][:1]):
            return [Finding(f"{date} is in the future", f'{cure}`drop_from="{date}"`')]
    return []


def rebuild_findings(old: Store, times: pd.Index, assets: pd.Index, state: State) -> list[Finding]:
    """What the store `old` holds that one of these times and assets would not."""
    if "simulated" in old.attributes:
        return []
    lost = []
    if isinstance(old.times, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        before, after = wall_clock(old.times) // DAY, np.unique(wall_clock(times) // DAY)
        step, old_step = (
            np.median(np.diff(d)) if len(d) > 1 else 1 for d in (after, np.unique(before))
        )
        gone = ~np.isin(before, after)
        if step > 1.5 or old_step > 1.5 or old.times.tz != times.tz:
            # On another grid or clock, the same history has other dates.
            reach = max(step, old_step)
            gone = (before < after[0] - 2 * reach) | (before > after[-1] + reach)
        if gone.any():
            first, last = map(date_text, before[gone][[0, -1]])
            span = f"on {first}" if first == last else f"from {first} to {last}"
            lost.append(f"{gone.sum():,} of its {len(before):,} bars, {span}")
    elif len(times) < len(old.times):
        lost.append(f"{len(old.times) - len(times):,} of its {len(old.times):,} bars")
    if absent := [name for name in old.assets if state.renames.get(name, name) not in assets]:
        lost.append(f"the history of {listed(map(quoted, absent))}")
    splits = old.attributes.get("ingest", {}).get("splits", ())
    again = {split[:2] for split in state.splits}
    if forgotten := [f"{quoted(a)} on {date}" for a, date, _ in splits if (a, date) not in again]:
        lost.append(f"the `split` of {listed(forgotten)}")
    if not lost:
        return []
    return [
        Finding(
            f"rebuilding {old.location.name} loses {', and '.join(lost)}, and leaves "
            f"{len(times):,} bars",
            "to keep its history, give all of its files, or append with `revise=True` in place of "
            "`overwrite=True`",
        )
    ]
