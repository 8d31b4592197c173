"""The data rules: the panel's kind, units, zone, session and grid, and which values are valid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly import alignment, labels
from mvdask.ingestion.notes import LATE_TICKS, Notes, quoted
from mvdask.ingestion.options import DAY, ReadOptions, argument, grid_step, session_spans
from mvdask.ingestion.parsing.bars import Bars, combine, show_time, tidy, time_index, wall_clock
from mvdask.ingestion.parsing.times import NAIVE, UNDATED
from mvdask.ingestion.parsing.vocabulary import CRSP_CODES
from mvdask.notices import warn
from mvdask.panel.calendar import A_SHARE_TRADING_DAYS, days_a_year

# What data libraries write for a missing return.
SENTINELS = (-99.99, -999.0, -999.99, -9999.0)
_STATE_THE_KIND = 'pass `kind="prices"` or `kind="returns"` (returns are such as 0.01, not 1.01)'
# Stores keep this sentence, which is how an append knows to do the same.
_BY_DATE = "daily bars are aligned on each exchange's own date"
_MOST_ROWS, _MOST_COLUMNS = 512, 64


class HoldsReturns(InputError):
    """`every` has no prices to take the last of, so a view must compound the returns."""


@dataclass(frozen=True)
class DataRules:
    """The settings, given or detected, that apply to every file of a panel."""

    options: ReadOptions
    kind: str
    percent: bool
    zone: str
    # In an append, the store's last time.
    stored_until: int | None = None
    # Where earlier ingests ended within a step of the grid: the last tick, and the step's end.
    seams: np.ndarray | None = None
    # The panel's bars are dates, so a daily bar goes to its own exchange's date.
    by_date: bool = False
    # The length of bars that come labelled by their start.
    bar_length: int | None = None
    # The market's trading days a year, if the session or the grid hides them.
    days_a_year: float | None = None

    @property
    def settled_options(self) -> ReadOptions:
        """The options, with what was detected that appends must keep to."""
        length = labels.length_text(self.bar_length) if self.bar_length else None
        return replace(self.options, bar_length=length)

    def apply(self, bars: Bars, notes: Notes) -> Bars:
        """Tidy bars in the panel's zone and on its grid, less invalid or out-of-session values."""
        options = self.options
        if not options.kind and bars.kind not in (None, self.kind):
            raise InputError(
                f"{bars.label} holds {bars.kind}, but other files hold {self.kind}: read them "
                "apart, or pass `kind` or `value_column`"
            )
        bars = self.in_panel_zone(bars)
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
            inside = in_session(of_day, options.session, bars.lengths)
            notes.drop("rows outside the session", len(inside) - inside.sum())
            bars = bars if inside.all() else bars.take(inside)
        bars = replace(bars, values=self._valid(bars, notes), lengths=None)
        if options.every:
            bars = bars.long()
            bars = replace(bars, times=self.grid_times(bars.times), seen=bars.times)
        return tidy(bars, options.duplicates, notes)

    def in_panel_zone(self, bars: Bars) -> Bars:
        """The bars on the panel's clock, labelled by their ends if they came by their starts."""
        is_daily = self.by_date and alignment.is_daily(bars)
        shifts = None if is_daily else labels.shifts(bars, self.options, self.bar_length)
        bars = replace(bars, starts=False, lengths=None)
        if shifts is not None:
            bars = self._same_instants(bars)
            # On a grid of days, a bar that ends at midnight is the last of the day before.
            shifts = shifts - bool(self.options.every and _is_daily_grid(self.options.every))
            return replace(bars, times=bars.times + shifts, lengths=shifts)
        if is_daily:
            with suppress(InputError):
                moved = self._same_instants(bars)
                if not (wall_clock(moved.times, self.zone) % DAY).any():
                    return moved
            times = alignment.midnights(alignment.own_dates(bars), self.zone)
            return replace(bars, times=times, zone=self.zone, clock=None)
        return self._same_instants(bars)

    def _same_instants(self, bars: Bars) -> Bars:
        options, times = self.options, bars.times
        assumed = options.file_timezone or options.timezone
        if bars.zone == NAIVE and assumed and self.zone not in (NAIVE, UNDATED):
            times = _localize(bars, assumed)
        elif self.zone == NAIVE and options.timezone and bars.zone not in (NAIVE, UNDATED):
            times = wall_clock(times, options.timezone)
        elif _zone_kind(bars.zone) != _zone_kind(self.zone):
            cure = "pass `timezone` to say where the unzoned times are"
            raise InputError(
                f"{bars.label} has {_zone_kind(bars.zone)}, but the rest of the panel has "
                f"{_zone_kind(self.zone)}: "
                + ("read them apart" if UNDATED in (bars.zone, self.zone) else cure)
            )
        return replace(bars, times=times, zone=self.zone, clock=None)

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
        elif bars.from_python:
            return self._simple(bars, values / 100 if self.percent else values)
        else:
            percent = self.percent if bars.percent is None else bars.percent
            void, why = values < -60, "codes for a missing return"
            codes = SENTINELS if percent else (*SENTINELS, *CRSP_CODES)
            void[void] = np.isin(values[void], codes)
            values = values / 100 if percent else values
        if count := np.count_nonzero(void):
            notes.drop(why, count)
            values = np.where(void, np.nan, values)
        return values if self.kind == "prices" else self._simple(bars, values)

    def _simple(self, bars: Bars, returns: np.ndarray) -> np.ndarray:
        is_log = bars.log if self.options.log_returns is None else self.options.log_returns
        if is_log and (returns > 50).any():
            raise InputError(
                f"{bars.label} is read as log returns, but holds {np.nanmax(returns):g}: pass "
                "`log_returns=False`, or `percent=True`"
            )
        return np.expm1(returns) if is_log else returns

    def grid_times(self, times: np.ndarray) -> np.ndarray:
        """Each time's label on the grid: its step's end, its date, Friday or month's end."""
        step = grid_step(self.options.every or "")
        wall = wall_clock(times, self.zone)
        if isinstance(step, int) and step < DAY:
            return times + -wall % step
        days = wall // DAY
        if step == "w":
            days += (1 - days) % 7
        elif step == "mo":
            days = (days.astype("M8[D]").astype("M8[M]") + 1).astype("M8[D]").view(np.int64) - 1
        return alignment.midnights(days, self.zone)


def in_session(of_day: np.ndarray, session: str, lengths: np.ndarray | None = None) -> np.ndarray:
    """Which of these times of day are in the session. Bars with `lengths` may just begin in it."""
    inside = np.zeros(len(of_day), bool)
    for start, end in session_spans(session):
        after, before = of_day >= start, of_day <= end
        inside |= after & before if start <= end else after | before
        if lengths is not None:
            # The last hourly bar of a session that closes at half past is cut short.
            begun = (of_day - lengths) % DAY
            after, before = begun >= start, begun < end
            inside |= after & before if start <= end else after | before
    return inside


def _zone_kind(zone: str) -> str:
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
        "clocks change: pass the `file_timezone` that the times are really in"
    )


def detect_rules(samples: list[Bars], options: ReadOptions, notes: Notes) -> DataRules:
    """Detect the panel's kind, units and time zone from a sample of its bars."""
    label, options = samples[0].label, _with_log_returns(samples, options, notes)
    matrices = []
    named = next((bars.kind for bars in samples if bars.kind), None)
    named = named or ("returns" if options.log_returns else None)
    if options.log_returns and (options.kind or named) == "prices":
        raise InputError(f"{label} holds prices: leave out `log_returns`, or pass `value_column`")
    if not (options.kind or named) or (options.kind or named) == "returns":
        matrices = [_matrix(bars) for bars in samples[:: max(len(samples) // 32, 1)]]
    kind = options.kind or named or detect_kind(matrices)
    if kind is None:
        raise InputError(f"cannot tell whether {label} holds prices or returns: {_STATE_THE_KIND}")
    if not options.kind:
        notes.guess(f"the values are {kind} (`kind`)")
        if not named and len(matrices) > 1:
            _require_one_kind(samples[:: max(len(samples) // 32, 1)], matrices)
    percent = options.percent
    if kind == "returns" and percent is None and not samples[0].from_python:
        stated = samples[0].percent
        percent = detect_percent(matrices) if stated is None else stated
        if percent is None:
            raise InputError(
                f"cannot tell whether the returns in {label} are in percent: pass "
                "`percent=True` or `percent=False`"
            )
        if percent:
            notes.guess("the returns are in percent (`percent=False`)")
    elif kind == "returns" and percent is None and detect_percent(matrices):
        warn(
            f"{label} has many returns below -1, so they may be in percent, but they are used as "
            "they are: pass `percent=True` or `percent=False`"
        )
    if kind == "returns" and options.every:
        raise HoldsReturns(
            f"`ReadOptions.every` takes the last price of each step, but {label} holds returns"
        )
    rules = DataRules(options, kind, bool(percent), _panel_zone(samples, options))
    if options.every or options.session:
        # Only this convention shows in the hours. The other calendars show in the dates that stay.
        times = np.unique(max(samples, key=lambda bars: len(bars.times)).times)
        if days_a_year(time_index(times, NAIVE)) == A_SHARE_TRADING_DAYS:
            rules = replace(rules, days_a_year=A_SHARE_TRADING_DAYS)
    if length := labels.usual_length(samples, options, notes):
        return replace(rules, bar_length=length)
    if not _may_be_dates(options) or not alignment.are_daily(samples):
        return rules
    if alignment.stamps_differ(samples) or len({_zone_kind(bars.zone) for bars in samples}) > 1:
        notes.guess(_BY_DATE)
        return replace(rules, zone=options.timezone or options.file_timezone or NAIVE, by_date=True)
    # Files that were not sampled may still be from another exchange.
    clocks = (wall_clock(rules.in_panel_zone(bars).times, rules.zone) for bars in samples)
    return replace(rules, by_date=not any((clock % DAY).any() for clock in clocks))


def holds_dates(times: np.ndarray, rules: DataRules, guesses: Sequence[str]) -> bool:
    """Whether a store with these times and guesses has daily bars that go by their own dates."""
    if _BY_DATE in guesses:
        return True
    if rules.options.every or rules.options.session or len(times) < 2:
        return False
    return not (wall_clock(times, rules.zone) % DAY).any()


def _may_be_dates(options: ReadOptions) -> bool:
    """Whether no option asks for times of day."""
    return not options.session and _is_daily_grid(options.every or "1d")


def _is_daily_grid(every: str) -> bool:
    step = grid_step(every)
    return not (isinstance(step, int) and step < DAY)


def _with_log_returns(samples: list[Bars], options: ReadOptions, notes: Notes) -> ReadOptions:
    """The options, with `log_returns` set if the files or their columns are named so."""
    labels = {bars.log: bars.label for bars in samples}
    if options.log_returns is not None or True not in labels or options.kind == "prices":
        return options
    if False in labels:
        raise InputError(
            f"{labels[True]} is named as log returns, and {labels[False]} is not: pass "
            "`log_returns=True` or `log_returns=False` if all are alike, or else read them apart"
        )
    notes.guess("the returns are logarithms, and are made simple (`log_returns=False`)")
    return replace(options, log_returns=True)


def _require_one_kind(samples: list[Bars], matrices: list[np.ndarray]) -> None:
    large = [(b, m) for b, m in zip(samples, matrices, strict=True) if (np.abs(m) > 0).sum() >= 50]
    kinds = {detect_kind([matrix]): bars.label for bars, matrix in large}
    if "prices" in kinds and "returns" in kinds:
        raise InputError(
            f"{kinds['prices']} looks like prices and {kinds['returns']} like returns: read them "
            "apart, or pass `kind`"
        )


def _matrix(bars: Bars) -> np.ndarray:
    if bars.codes is None:
        ordered = (bars.times[1:] >= bars.times[:-1]).all()
        return subsample(bars.values if ordered else bars.values[np.argsort(bars.times)])
    # Each asset's values in time order, one asset after another.
    bars = bars.take(slice(200_000))
    assert bars.codes is not None
    order = np.lexsort((bars.times, bars.codes))
    breaks = np.flatnonzero(np.diff(bars.codes[order])) + 1
    series = np.insert(bars.values[order], breaks, np.nan)
    width = max(len(series) // 256, 1)
    return subsample(series[: len(series) // width * width].reshape(width, -1).T)


def _panel_zone(samples: Iterable[Bars], options: ReadOptions) -> str:
    zones = {bars.zone: bars.label for bars in samples}
    if UNDATED in zones:
        for name in ("session", "every", "timezone"):
            if getattr(options, name):
                raise InputError(f"{argument(name)} needs times, but {zones[UNDATED]} is undated")
        return UNDATED
    if zone := options.timezone or options.file_timezone:
        return zone
    named = [zone for zone in zones if zone != NAIVE]
    if not named or next(iter(zones)) == NAIVE:
        return NAIVE
    zone = named[0] if len(named) == 1 else "UTC"
    if options.session and zone == "UTC":
        raise InputError(
            f"`session` needs the market's clock, and the times in {zones[named[0]]} do not name "
            "it: pass `timezone`, such as America/New_York or UTC"
        )
    return zone


def subsample(values: np.ndarray) -> np.ndarray:
    """A small sample of a (time, asset) matrix: its last rows, and some earlier ones."""
    values = np.asarray(values)
    values = values.reshape(len(values), -1) if values.size else np.empty((0, 1))
    values = values[:, :: max(values.shape[1] // _MOST_COLUMNS, 1)]
    if len(values) > _MOST_ROWS:
        half = _MOST_ROWS // 2
        values = np.concatenate([values[: -half : len(values) // half], values[-half:]])
    values = values.astype(np.float64)
    values[~np.isfinite(values) | np.isin(values, SENTINELS)] = np.nan
    return values


def detect_kind(samples: list[np.ndarray]) -> str | None:
    """Either "prices" or "returns", or None if unclear, from subsamples in time order."""
    values = np.concatenate([sample.ravel() for sample in samples])
    values = values[np.abs(values) > 0]
    if not len(values):
        return "returns"
    negative, typical = np.mean(values < 0), np.median(np.abs(values))
    # Prices stay near their last value, and returns do not.
    steps = np.concatenate(
        [
            (np.abs(np.diff(s, axis=0)) / np.where(s[1:] == 0, np.nan, np.abs(s[1:]))).ravel()
            for s in samples
        ]
    )
    steps = steps[~np.isnan(steps)]
    step = np.median(steps) if len(steps) else np.nan
    if negative >= 0.15:
        return None if step < 0.1 and len(steps) >= 20 else "returns"
    if step > 0.3 and typical < 0.5:
        return "returns" if negative else None
    if negative > 0.02 and not step < 0.1:
        return None
    if np.isnan(step) and values.max() < 1:
        return None
    return None if _gross_returns(samples, values) else "prices"


def _gross_returns(samples: list[np.ndarray], values: np.ndarray) -> bool:
    """Whether values near 1 are gross returns. A pegged price drifts, and these do not."""
    if abs(np.median(values) - 1) > 0.05 or np.quantile(np.abs(values - 1), 0.9) > 0.3:
        return False
    near = np.concatenate([np.abs(s[1:] - s[:-1]).ravel() for s in samples])
    far = np.concatenate([np.abs(s[10:] - s[:-10]).ravel() for s in samples])
    near, far = near[near > 0], far[far > 0]
    return len(far) >= 40 and len(near) > 0 and bool(np.median(far) < 1.4 * np.median(near))


def detect_percent(samples: list[np.ndarray]) -> bool | None:
    """Whether returns are in percent, as many values below -1 show. None if unclear."""
    values = np.concatenate([sample.ravel() for sample in samples])
    values = values[(np.abs(values) > 0) & ~np.isin(values, CRSP_CODES)]
    if not len(values):
        return False
    typical = np.median(np.abs(values))
    if np.mean(values < -1) > 0.002 and typical > 0.05:
        return True
    return None if typical > 0.25 else False


def looks_like_prices(sample: np.ndarray) -> bool:
    """Whether rows of a (time, asset) panel are clearly prices. It reads few of them."""
    return detect_kind([subsample(sample)]) == "prices"


def holds_prices(sample: Any, kind: str | None) -> bool:
    """Whether an array holds prices: as `kind` says, or else as a sample of its rows shows."""
    if kind:
        return kind == "prices"
    rows = subsample(sample := np.asarray(sample))
    values = rows[np.abs(rows) > 0]
    if len(values) and _gross_returns([rows], values):
        raise InputError(
            f"cannot tell whether the array holds prices or returns: {_STATE_THE_KIND}"
        )
    return looks_like_prices(sample)
