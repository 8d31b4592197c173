"""The data rules: which values count, which bars stay, and how prices become returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.ingestion.notes import Notes, quoted
from mvdask.ingestion.options import DAY, ReadOptions, grid_step, session_spans
from mvdask.ingestion.parsing.bars import Bars, combine, show_time, tidy, wall_clock
from mvdask.ingestion.parsing.times import NAIVE, UNDATED
from mvdask.ingestion.pipeline.kind import SENTINELS, detect_kind, detect_percent, thin

THIN_BARS = "bars with prices for under a fifth as many assets as their day's busiest"
EMPTY_BARS = "times at which no asset has a value"
LATE_TICKS = "rows in a step of --every that was stored before they came"
LARGE_MOVES = "returns larger than --max-move"


@dataclass(frozen=True)
class Rules:
    """What holds for every file of a panel."""

    options: ReadOptions
    kind: str
    percent: bool
    zone: str
    # In an append, the store's last time.
    stored_until: int | None = None
    # Where earlier ingests ended within a step of the grid: the last tick, and the step's end.
    seams: np.ndarray | None = None

    def apply(self, bars: Bars, notes: Notes) -> Bars:
        """Tidy bars on the panel's clock and grid, with only values that count."""
        options = self.options
        if not options.kind and bars.kind not in (None, self.kind):
            raise InputError(
                f"{bars.label} holds {bars.kind}, but other files hold {self.kind}: read them "
                "apart, or pass --kind or --value-column"
            )
        bars = self.on_clock(bars)
        if self.seams is not None and len(self.seams):
            ticks, ends = self.seams.T
            seam = np.searchsorted(ticks, bars.times) - 1
            late = (seam >= 0) & (bars.times <= ends[seam])
            notes.drop(LATE_TICKS, late.sum())
            bars = bars.take(~late)
        if self.stored_until is not None and (bars.times <= self.stored_until).any():
            # What was dropped from stored bars has been counted already.
            stored = bars.times <= self.stored_until
            old, new = self._clean(bars.take(stored), Notes()), bars.take(~stored)
            return combine([old, self._clean(new, notes)], options.duplicates, notes)
        return self._clean(bars, notes)

    def _clean(self, bars: Bars, notes: Notes) -> Bars:
        options = self.options
        if options.session:
            of_day = wall_clock(bars.times, self.zone) % DAY
            inside = np.zeros(len(of_day), bool)
            for start, end in session_spans(options.session):
                after, before = of_day >= start, of_day <= end
                inside |= after & before if start <= end else after | before
            notes.drop("rows outside the session", len(inside) - inside.sum())
            bars = bars if inside.all() else bars.take(inside)
        bars = replace(bars, values=self._valid(bars, notes))
        if options.every:
            bars = bars.long()
            bars = replace(bars, times=self.grid_times(bars.times), seen=bars.times)
        return tidy(bars, options.duplicates, notes)

    def on_clock(self, bars: Bars) -> Bars:
        options, times = self.options, bars.times
        assumed = options.file_timezone or options.timezone
        if bars.zone == NAIVE and assumed and self.zone not in (NAIVE, UNDATED):
            times = _localize(bars, assumed)
        elif self.zone == NAIVE and options.timezone and bars.zone not in (NAIVE, UNDATED):
            times = wall_clock(times, options.timezone)
        elif _sort_of(bars.zone) != _sort_of(self.zone):
            cure = "pass --timezone to say where the unzoned times are"
            raise InputError(
                f"{bars.label} has {_sort_of(bars.zone)}, but the rest of the panel has "
                f"{_sort_of(self.zone)}: "
                + ("read them apart" if UNDATED in (bars.zone, self.zone) else cure)
            )
        return replace(bars, times=times, zone=self.zone)

    def _valid(self, bars: Bars, notes: Notes) -> np.ndarray:
        values = bars.values
        if np.isinf(values).any():
            asset, time = bars.cell(int(np.isinf(values).argmax()))
            raise InputError(
                f"{bars.label}: the value of {quoted(asset)} at {show_time(time, self.zone)} is "
                "infinite: correct it, or leave it empty"
            )
        if self.kind == "prices":
            void, why = values <= 0, "prices that are zero or negative"
        elif bars.literal:
            return values / 100 if self.percent else values
        else:
            percent = self.percent if bars.percent is None else bars.percent
            void, why = values < -60, "codes for a missing return"
            codes = SENTINELS if percent else (*SENTINELS, -66, -77, -88, -99)
            void[void] = np.isin(values[void], codes)
            values = values / 100 if percent else values
        if count := np.count_nonzero(void):
            notes.drop(why, count)
            values = np.where(void, np.nan, values)
        return values

    def grid_times(self, times: np.ndarray) -> np.ndarray:
        """Within a day, the end of each time's step; else its date, Friday or month's end."""
        step = grid_step(self.options.every or "")
        wall = wall_clock(times, self.zone)
        if isinstance(step, int) and step < DAY:
            return times + -wall % step
        days = wall // DAY
        if step == "w":
            days += (1 - days) % 7
        elif step == "mo":
            days = (days.astype("M8[D]").astype("M8[M]") + 1).astype("M8[D]").view(np.int64) - 1
        if self.zone == NAIVE:
            return days * DAY
        index = pd.DatetimeIndex((days * DAY).view("M8[ns]"))
        first = np.ones(len(index), bool)
        return index.tz_localize(self.zone, ambiguous=first, nonexistent="shift_forward").asi8


def _sort_of(zone: str) -> str:
    return {UNDATED: "undated rows", NAIVE: "times without a zone"}.get(zone, "zoned times")


def _localize(bars: Bars, zone: str) -> np.ndarray:
    index = pd.DatetimeIndex(bars.times.view("M8[ns]"))
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if not local.hasnans:
        return local.asi8
    try:
        if bars.codes is None:
            # The hour that comes twice can be told apart if it does come twice, in order.
            daily = not (bars.times % DAY).any()
            gap = "shift_forward" if daily else "raise"
            return index.tz_localize(zone, ambiguous="infer", nonexistent=gap).asi8
    except Exception:  # pandas 2 raises pytz's errors here
        pass
    raise InputError(
        f"{bars.label}: {index[local.isna().argmax()]} comes twice or never in {zone}, as the "
        "clocks change: pass the --file-timezone that the times are really in"
    )


def settle_rules(samples: list[Bars], options: ReadOptions, notes: Notes) -> Rules:
    """Decide from some of the input what all of it is."""
    label = samples[0].label
    matrices = []
    named = next((bars.kind for bars in samples if bars.kind), None)
    if not (options.kind or named) or (options.kind or named) == "returns":
        matrices = [_matrix(bars) for bars in samples[:: max(len(samples) // 32, 1)]]
    kind = options.kind or named or detect_kind(matrices)
    if kind is None:
        raise InputError(
            f"cannot tell whether {label} holds prices or returns: pass --kind prices or "
            "--kind returns (returns are such as 0.01, not 1.01)"
        )
    if not options.kind:
        notes.guess(f"the values are {kind} (--kind)")
        if not named and len(matrices) > 1:
            _require_one_kind(samples[:: max(len(samples) // 32, 1)], matrices)
    percent = options.percent
    if kind == "returns" and percent is None and not samples[0].literal:
        stated = samples[0].percent
        percent = detect_percent(matrices) if stated is None else stated
        if percent is None:
            raise InputError(
                f"cannot tell whether the returns in {label} are in percent: pass --percent or "
                "--no-percent"
            )
        if percent:
            notes.guess("the returns are in percent (--no-percent)")
    elif kind == "returns" and percent is None and detect_percent(matrices):
        warnings.warn(
            f"{label} has many returns below -1, so they may be in percent, but they are used as "
            "they are: pass --percent or --no-percent",
            MvdaskWarning,
            stacklevel=2,
        )
    if kind == "returns" and options.every:
        raise InputError(f"--every takes the last price of each step, but {label} holds returns")
    return Rules(options, kind, bool(percent), _panel_zone(samples, options))


def _require_one_kind(samples: list[Bars], matrices: list[np.ndarray]) -> None:
    large = [(b, m) for b, m in zip(samples, matrices, strict=True) if (np.abs(m) > 0).sum() >= 50]
    kinds = {detect_kind([matrix]): bars.label for bars, matrix in large}
    if "prices" in kinds and "returns" in kinds:
        raise InputError(
            f"{kinds['prices']} looks like prices and {kinds['returns']} like returns: read them "
            "apart, or pass --kind"
        )


def _matrix(bars: Bars) -> np.ndarray:
    if bars.codes is None:
        ordered = (bars.times[1:] >= bars.times[:-1]).all()
        return thin(bars.values if ordered else bars.values[np.argsort(bars.times)])
    # Each asset's values in time order, one asset after another.
    bars = bars.take(slice(200_000))
    assert bars.codes is not None
    order = np.lexsort((bars.times, bars.codes))
    breaks = np.flatnonzero(np.diff(bars.codes[order])) + 1
    series = np.insert(bars.values[order], breaks, np.nan)
    width = max(len(series) // 256, 1)
    return thin(series[: len(series) // width * width].reshape(width, -1).T)


def _panel_zone(samples: Iterable[Bars], options: ReadOptions) -> str:
    zones = {bars.zone: bars.label for bars in samples}
    if UNDATED in zones:
        for name in ("session", "every", "timezone"):
            if getattr(options, name):
                raise InputError(f"--{name} needs times, but {zones[UNDATED]} is undated")
        return UNDATED
    if zone := options.timezone or options.file_timezone:
        return zone
    named = [zone for zone in zones if zone != NAIVE]
    if not named or next(iter(zones)) == NAIVE:
        return NAIVE
    zone = named[0] if len(named) == 1 else "UTC"
    if options.session and zone == "UTC":
        raise InputError(
            f"--session needs the market's clock, and the times in {zones[named[0]]} do not name "
            "it: pass --timezone, such as America/New_York or UTC"
        )
    return zone


def busiest_of_day(times: np.ndarray, counts: np.ndarray, zone: str) -> np.ndarray:
    """For each of the sorted times, the most assets that any bar of its day has."""
    if zone == UNDATED or not len(times):
        return counts
    days = wall_clock(times, zone) // DAY
    starts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    return np.repeat(np.maximum.reduceat(counts, starts), np.diff(starts, append=len(times)))


def kept_bars(counts: np.ndarray, busiest: np.ndarray, kind: str, notes: Notes) -> np.ndarray:
    """A thin bar of returns stays, since its move could not fall into the next."""
    kept = counts > 0
    notes.drop(EMPTY_BARS, len(kept) - kept.sum())
    if kind == "prices":
        thin_bars = kept & (5 * counts < busiest)
        notes.drop(THIN_BARS, thin_bars.sum())
        kept &= ~thin_bars
    return kept


def to_returns(prices: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Each price over the last earlier one, minus 1. `last` is moved on to the block's end."""
    returns = np.empty(prices.shape)
    if not len(prices):
        return returns
    np.divide(prices[0], last, out=returns[0])
    np.divide(prices[1:], prices[:-1], out=returns[1:])
    # Gaps are few, so mend them where they end instead of filling every cell forward.
    absent = np.isnan(prices)
    rows, columns = np.divmod(np.flatnonzero(absent[1:] != absent[:-1]), prices.shape[1])
    order = np.argsort(columns, kind="stable")
    rows, columns = rows[order], columns[order]
    ends = absent[rows, columns]
    after_start = np.append(False, columns[1:] == columns[:-1])[: len(rows)]
    before = np.where(after_start, np.roll(prices[rows, columns], 1), last[columns])
    returns[rows[ends] + 1, columns[ends]] = prices[rows[ends] + 1, columns[ends]] / before[ends]
    final = ~ends & np.append(columns[1:] != columns[:-1], True)[: len(rows)]
    last[columns[final]] = prices[rows[final], columns[final]]
    np.copyto(last, prices[-1], where=~absent[-1])
    returns -= 1
    return returns
