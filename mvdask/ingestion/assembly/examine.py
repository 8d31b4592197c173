"""Examines the bars that an append would write, against the store's latest ones."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.assembly.findings import (
    LEAST_JUMP,
    MOST_NAMED,
    Finding,
    date_findings,
    date_text,
    listed,
    log_moves,
)
from mvdask.ingestion.assembly.returns import CUT, to_returns
from mvdask.ingestion.assembly.rules import DataRules
from mvdask.ingestion.assembly.staging import StagedBars
from mvdask.ingestion.assembly.state import NEVER
from mvdask.ingestion.assembly.stored_bars import StoredBars
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import DAY
from mvdask.ingestion.parsing.bars import local_days, show_time, wall_clock
from mvdask.runtime.progress import Meter
from mvdask.stream.move_warning import note_named

_RECENT_DATES, _USUAL_OF, _LATEST_DATES = 20, 5, 5
_MOST_CELLS = 4_000_000
# A jump is this many of the asset's usual moves.
_DEVIATIONS = 8
_MOST_JUMPS = 1000
_REDELIVER = "if the delivery is incomplete, append the whole one with `revise=True`"


@dataclass(frozen=True)
class RecentBars:
    """The last stored bars before those that are written."""

    times: np.ndarray
    # How many assets each bar has.
    counts: np.ndarray
    # For each asset: the time of its last value, and its usual move in logs.
    last_times: np.ndarray
    deviations: np.ndarray
    jumps_a_date: float

    @property
    def least_jumps(self) -> np.ndarray:
        return _least_jumps(self.deviations)


def _least_jumps(deviations: np.ndarray) -> np.ndarray:
    return np.maximum(_DEVIATIONS * deviations, LEAST_JUMP)


def recent_bars(stored: StoredBars, stop: int, meter: Meter) -> RecentBars:
    days = local_days(stored.times[:stop], stored.zone)
    start = int(np.searchsorted(days, np.unique(days)[-_RECENT_DATES:][0])) if stop else 0
    start = max(start, stop - max(_MOST_CELLS // len(stored.assets), _RECENT_DATES))
    try:
        returns = stored.returns(start, stop)
    except InputError:
        # An append needs only the last chunk. Whoever uses a damaged earlier one is told of it.
        rows, shift = stored.rows.layout.chunk_rows, int(stored.state.origin is not None)
        start = max(start, (stop - shift - 1) // rows * rows + shift)
        returns = stored.returns(start, stop)
    times, returns = stored.times[start:stop], stored.placed(returns)
    first_times = np.full(len(stored.assets), NEVER)
    np.minimum.at(first_times, stored.columns, stored.state.first_times)
    present = ~np.isnan(returns) | (times[:, None] == first_times)
    sizes = np.abs(log_moves(returns[-4 * _RECENT_DATES :]))
    enough = (~np.isnan(sizes)).sum(axis=0) >= _USUAL_OF
    usual = np.zeros(len(enough))
    if enough.any():
        usual[enough] = 1.4826 * np.nanmedian(sizes[:, enough], axis=0)
        usual[~enough] = np.median(usual[enough])
    meter.read(4 * returns.size)
    meter.flush()
    least, dates = _least_jumps(usual), np.unique(days[start:], return_inverse=True)[1]
    jumps = np.bincount(dates, ((returns < np.expm1(-least)) | (returns > np.expm1(least))).sum(1))
    rate = float(np.median(jumps)) if len(jumps) >= _USUAL_OF else 0.0
    return RecentBars(times, present.sum(axis=1), _last_times(times, present), usual, rate)


@dataclass(frozen=True)
class NewBars:
    """What one band of the bars to write holds."""

    counts: np.ndarray
    # For each asset: the times of its first value after the stored bars, and of its last value.
    seam_times: np.ndarray
    last_times: np.ndarray
    jumps: np.ndarray


def new_bars(
    rules: DataRules,
    least_jumps: np.ndarray,
    stored_until: int,
    times: np.ndarray,
    last_prices: np.ndarray,
    staged: StagedBars,
    meter: Meter,
) -> NewBars:
    last_prices, rows, counts, jumps = last_prices.copy(), staged.band_rows(), [], []
    seam_times, last_times = np.full(len(last_prices), NEVER), np.full(len(last_prices), -NEVER)
    fall, rise = np.expm1(-least_jumps), np.expm1(least_jumps)
    for band in np.split(times, range(rows, len(times), rows)):
        values = staged.matrix(band)
        present, later = ~np.isnan(values), band > stored_until
        counts.append(present.sum(axis=1))
        last_times = np.maximum(last_times, _last_times(band, present))
        seam_times = np.minimum(seam_times, -_last_times(-band[later][::-1], present[later][::-1]))
        returns = to_returns(values, band, last_prices, rules)[0]
        row, column = np.nonzero((returns < fall) | (returns > rise))
        found = np.empty(len(row), CUT)
        found["time"], found["column"], found["value"] = band[row], column, returns[row, column]
        jumps.append(_largest_first(found)[:_MOST_JUMPS])
        meter.read(4 * values.size)
    meter.flush()
    return NewBars(np.concatenate(counts), seam_times, last_times, np.concatenate(jumps))


def _last_times(times: np.ndarray, present: np.ndarray) -> np.ndarray:
    if not len(times):
        return np.full(present.shape[1], -NEVER)
    return np.where(present.any(axis=0), times[::-1][present[::-1].argmax(axis=0)], -NEVER)


def _largest_first(jumps: np.ndarray) -> np.ndarray:
    return jumps[np.argsort(-np.abs(log_moves(jumps["value"])), kind="stable")]


@dataclass(frozen=True)
class Examination:
    stored: StoredBars
    # The times of the stored bars that stay, of all the panel's bars, and of those to write.
    kept: np.ndarray
    panel: np.ndarray
    times: np.ndarray
    recent: RecentBars
    bands: list[NewBars]

    def findings(
        self, held: Collection[str], known: Mapping[tuple[int, int], float]
    ) -> list[Finding]:
        """`known` has the large moves that a revision found stored, which are not news."""
        days = np.unique(self._days(self.panel))
        is_new = ~np.isin(days, self._days(self.kept))
        found = (
            date_findings(days, is_new) + self._thin(days[is_new]) + self._jumps(days, held, known)
        )
        if self.panel[-1] > self.kept[-1]:
            found += self._cut_off() + self._unpriced(held)
        return found

    def _days(self, times: np.ndarray) -> np.ndarray:
        return local_days(times, self.stored.zone)

    def _thin(self, new_days: np.ndarray) -> list[Finding]:
        """New dates with far fewer assets than earlier ones. A weekend is held against weekends."""
        counts = np.concatenate([self.recent.counts, *(band.counts for band in self.bands)])
        days, starts = np.unique(self._days(np.append(self.recent.times, self.times)), True)
        counts, weekend = np.maximum.reduceat(counts, starts), _on_weekend(days)
        thin, active = [], np.count_nonzero(self.recent.last_times > -NEVER)
        for at in np.flatnonzero(np.isin(days, new_days)):
            earlier = counts[:at][weekend[:at] == weekend[at]][-_RECENT_DATES:]
            if not len(earlier):
                continue
            usual = np.median(earlier[-_USUAL_OF:])
            spread = np.abs(np.diff(earlier)).mean() if len(earlier) > 1 else 0
            # Where assets often skip a bar, so many may do it at once by chance.
            chance = 1.5 + 3 * np.sqrt(max(active - earlier.mean(), 0))
            allowed = min(max(0.1 * usual, 4 * spread, chance), usual / 2 - 0.25)
            if usual - counts[at] > allowed:
                thin.append(f"{date_text(days[at])} has {counts[at]:,} of the usual {usual:,.0f}")
        return [Finding(f"{listed(thin[::-1])} assets", _REDELIVER)] if thin else []

    def _cut_off(self) -> list[Finding]:
        """A last day of intraday bars that ends well before the days before it did."""
        wall = wall_clock(self.panel, self.stored.zone)
        # A bar that ends at midnight is the last of the day before.
        wall = wall - int(len(wall) > 1 and wall[-1] % DAY == 0 and wall[-1] - wall[-2] < DAY / 2)
        days, starts = np.unique(wall // DAY, return_index=True)
        ends = np.maximum.reduceat(wall, starts) % DAY
        # By weekday, as a market that runs around the clock closes early each Friday.
        alike = np.flatnonzero(days[:-1] % 7 == days[-1] % 7)[-_USUAL_OF:]
        alike = alike if len(alike) else np.arange(len(days) - 1)[-_USUAL_OF:]
        # Whoever appends within the day knows that it is not over.
        if len(days) < 4 or self._days(self.kept[-1:])[0] == days[-1]:
            return []
        usual = np.sort(ends[alike])[len(alike) // 2]
        length = usual - np.median(wall[starts[alike]] % DAY)
        if not length or ends[-1] >= usual - max(0.05 * length, np.median(np.diff(wall))):
            return []
        end, close = (str(np.datetime64(int(time), "ns"))[11:16] for time in (ends[-1], usual))
        what = f"the bars of {date_text(days[-1])} end at {end}, and those of other days at {close}"
        return [Finding(what, "unless the market closed early, append the rest of that day")]

    def _jumps(
        self, days: np.ndarray, held: Collection[str], known: Mapping[tuple[int, int], float]
    ) -> list[Finding]:
        """Jumps at the seam, on the latest dates, and where a revision makes a new one."""
        jumps = np.concatenate([band.jumps for band in self.bands])
        seams = np.minimum.reduce([band.seam_times for band in self.bands])
        latest = self._days(jumps["time"]) >= days[-_LATEST_DATES:][0]
        jumps = jumps[latest | (jumps["time"] <= np.maximum(seams, self.kept[-1])[jumps["column"]])]
        jumps = _largest_first(jumps)
        is_held = self.stored.assets[jumps["column"]].isin(list(held))
        # Among thousands of small shares some jump every day, and that must not stop every run.
        usual = self.recent.jumps_a_date * len(np.unique(self._days(jumps["time"])))
        if usual and len(jumps) < 3 * usual + 10:
            kept = is_held | _is_like_a_fault(
                jumps["value"], self.recent.deviations[jumps["column"]]
            )
            jumps, is_held = jumps[kept], is_held[kept]
        jumps = jumps[np.argsort(~is_held, kind="stable")]
        named = [
            (self.stored.assets[column], time, value)
            for (time, column, value), move in zip(
                jumps.tolist(), log_moves(jumps["value"]), strict=True
            )
            if abs(known.get((time, column), 0) - move) > LEAST_JUMP / 4
        ]
        if not named:
            return []
        zone, (asset, time, value) = self.stored.zone, named[0]
        for name, when, _ in named[:MOST_NAMED]:
            note_named(name, show_time(when, zone))
        moves = (f"{quoted(a)} moves {v:+.0%} at {show_time(t, zone)}" for a, t, v in named)
        cure = "if that is wrong or cut off, append the corrected file with `revise=True`"
        date = date_text(self._days(np.array([time]))[0])
        applied = [each for each in self.stored.state.splits if each[:2] == (asset, date)]
        if applied:
            cure += f'; if its `split` is not needed, undo it with `split="{asset}=1:1@{date}"`'
        elif self.stored.state.kind == "prices" and asset.isprintable() and "`" not in asset:
            cure += f'; if it is a split, pass its ratio, as in `split="{asset}={_ratio(value)}@'
            cure += f'{date}"`'
        return [Finding(listed(moves), cure)]

    def _unpriced(self, held: Collection[str]) -> list[Finding]:
        """Assets that lose their price on the last date while they are held."""
        stored, last_day = self.stored, self._days(self.panel[-1:])[0]
        written = np.maximum.reduce([band.last_times for band in self.bands])
        last_times = np.maximum(self.recent.last_times, written)
        kept_days = np.unique(self._days(self.kept))
        # A share has no price on the Saturday that a coin has one.
        if _on_weekend(last_day):
            kept_days = kept_days[_on_weekend(kept_days)]
            kept_days = kept_days if len(kept_days) else np.array([last_day])
        else:
            kept_days = np.append(kept_days[:1], kept_days[~_on_weekend(kept_days)])
        seen = np.flatnonzero(last_times > -NEVER)
        days = self._days(last_times[seen])
        stopped = (days < last_day) & (days >= kept_days[-1])
        gone = stored.assets[seen[stopped & (_on_weekend(days) | ~_on_weekend(last_day))]]
        fresh = stored.assets[stored.columns.max() + 1 :]
        lost, date = [name for name in gone if name in held], date_text(last_day)
        cure = "if a ticker has changed, pass `rename` with its old and new names"
        if lost:
            new = f", where {listed(map(quoted, fresh))} is new" if len(fresh) else ""
            verb = "is held and has" if len(lost) == 1 else "are held and have"
            what = f"{listed(map(quoted, lost))} {verb} no price on {date}{new}"
            # With no new name to take its place it is halted, and a job keeps it as it is.
            halt = "" if len(fresh) else "if that is a halt, do nothing; "
            return [Finding(what, f"{halt}{cure}; {_REDELIVER}", stops=not halt)]
        if len(gone) and len(fresh):
            names = (listed(map(quoted, each)) for each in (gone, fresh))
            logging.getLogger("mvdask").info("stopped: %s; new: %s; %s", *names, cure)
        return []


def _is_like_a_fault(returns: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Whether a calm asset moved by a whole factor, or by a lost digit."""
    sizes = np.abs(log_moves(returns))
    ratios = np.exp(sizes)
    plain = np.maximum(np.round(ratios), 2)
    is_plain = np.abs(ratios / plain - 1) < np.clip(3 * deviations, 0.01, 0.05)
    return (deviations < 0.03) & (is_plain | (ratios > 8))


def _on_weekend(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7 >= 5


def _ratio(move: float) -> str:
    """The plain split that is nearest to explaining this return."""
    shares = max(1 + move, 1 / max(1 + move, 1e-9))
    new, old = (3, 2) if shares < 1.75 else (round(shares), 1)
    return f"{new}:{old}" if move < 0 else f"{old}:{new}"
