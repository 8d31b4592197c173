"""Finds the bars of a view from a panel's timestamps, as `every`, `session` and `overnight` ask."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly.rules import DataRules, in_session
from mvdask.ingestion.options import DAY, ReadOptions, argument, grid_step, session_spans
from mvdask.ingestion.parsing.times import NAIVE
from mvdask.notices import warn
from mvdask.panel.calendar import wall_clock
from mvdask.panel.source import Source
from mvdask.panel.view import view_of

VIEW_OPTIONS = ("every", "session", "overnight")
HOUR = DAY // 24
# The least pause in all trading that is a night. The longest lunch break is half of it.
NIGHT = 4 * HOUR


@dataclass(frozen=True)
class View:
    """The fields of `ReadOptions` that make a view."""

    every: str | None = None
    session: str | None = None
    overnight: bool | None = None
    # The clock that the days and the session go by, if not the panel's own.
    timezone: str | None = None

    @classmethod
    def of(cls, read: ReadOptions) -> View | None:
        """The view that these options ask for, if any."""
        if not (read.every or read.session or read.overnight is False):
            return None
        overnight = False if read.overnight is False else None
        return cls(read.every, read.session, overnight, read.timezone or read.file_timezone)

    @property
    def name(self) -> str:
        """Its options as messages name them, in one spelling, so that equal views have one name."""
        words = []
        if self.every:
            words.append(argument("every", _step_text(self.every)))
        if self.session:
            spans = ("-".join(map(_clock_text, span)) for span in session_spans(self.session))
            words.append(argument("session", ",".join(sorted(spans))))
        return ", ".join(words + [argument("overnight", False)] * (self.overnight is False))

    def applied_to(self, panel: Source) -> Source:
        """This view of a panel of returns."""
        times = self._on_clock(panel.times)
        is_kept, nights = np.ones(len(times), bool), np.empty((0, 2), int)
        if self.overnight is False and not panel.lacks_nights:
            nights = _nights(times, panel.first_price)
            is_kept[nights[:, 0]] = False
        if self.session:
            is_kept &= in_session(wall_clock(times) % DAY, self.session)
        if not is_kept.any():
            hours = "-".join(map(_clock_text, np.sort(wall_clock(times) % DAY)[[0, -1]]))
            raise InputError(
                f"no bar is left by {self.name}, as the panel's times of day are {hours}: give a "
                "`session` that has some, or a longer panel"
            )
        labels = _on_grid(times[is_kept], self.every) if self.every else times[is_kept]
        base = replace(panel, times=times)
        view = view_of(base, self.name, np.flatnonzero(is_kept), labels, nights)
        return replace(view, lacks_nights=panel.lacks_nights or self.overnight is False)

    def _on_clock(self, times: pd.Index) -> pd.DatetimeIndex:
        if not isinstance(times, pd.DatetimeIndex):
            raise InputError(f"{self.name} needs times, but the panel is undated: leave it out")
        if self.timezone and times.tz is None:
            raise InputError(
                "the panel's times have no zone, so they are taken as they stand: leave out "
                "`timezone`"
            )
        if self.session and not self.timezone and str(times.tz) == "UTC":
            raise InputError(
                "`session` needs the market's clock, and the panel's times are in UTC: pass "
                "`timezone`, such as America/New_York or UTC"
            )
        return (times.tz_convert(self.timezone) if self.timezone else times).as_unit("ns")


def without_view(read: ReadOptions) -> ReadOptions:
    """The options that read the panel that a view is made of."""
    return replace(read, every=None, session=None, overnight=None)


def _nights(times: pd.DatetimeIndex, first_price: int | None) -> np.ndarray:
    """For each night, the row of the first bar after it, and the row where that day has ended."""
    instants = times.asi8
    steps = np.diff(instants)
    # Not the median: with two bars a day, every other step is a night.
    step = int(np.quantile(steps, 0.25, method="lower")) if len(steps) else 0
    if step > DAY / 2:
        raise InputError(
            "`overnight=False` needs several bars a day, and every return of this panel spans a "
            "night: leave it out"
        )
    openings = 1 + np.flatnonzero(steps >= step + NIGHT)
    if len(openings):
        # The panel may begin partway through a day: then the next opens earlier than a day on.
        clock = wall_clock(times[[0, openings[0]]])
        is_opening = (clock[1] - clock[0]) % DAY < step / 2
    elif not (is_opening := instants[-1] - instants[0] <= DAY - step - NIGHT):
        warn(
            "`overnight=False` leaves out nothing, as trading in this panel never pauses for "
            f"{NIGHT // HOUR} hours: give a `session` to keep part of the day"
        )
    if first_price is not None and instants[0] - first_price < step + NIGHT:
        is_opening = False
    if is_opening:
        openings = np.append(0, openings)
    lapses = np.searchsorted(instants, instants[openings] + DAY)
    lapses[:-1] = np.minimum(lapses[:-1], openings[1:])
    return np.column_stack([openings, lapses])


def _on_grid(times: pd.DatetimeIndex, every: str) -> pd.DatetimeIndex:
    """Each time's label, as for prices: its step's end, its date, Friday or month's end."""
    clock, step = wall_clock(times), grid_step(every)
    ends = DataRules(ReadOptions(every=every), "returns", False, NAIVE).grid_times(clock)
    if times.tz is None or (isinstance(step, int) and HOUR % step == 0):
        # The hour that comes twice has its own bars each time.
        return times + (ends - clock).astype("m8[ns]")
    labels = pd.DatetimeIndex(ends.view("M8[ns]"), name=times.name)
    early, late = (
        labels.tz_localize(times.tz, np.full(len(labels), is_summer), "shift_forward")
        for is_summer in (True, False)
    )
    is_within_day = isinstance(step, int) and step < DAY
    return early.where(early >= times, late) if is_within_day else early


def _step_text(every: str) -> str:
    if isinstance(step := grid_step(every), str):
        return f"1{step}"
    sizes = {"d": DAY, "h": HOUR, "min": HOUR // 60, "s": HOUR // 3600}
    return next(f"{step // size}{unit}" for unit, size in sizes.items() if step % size == 0)


def _clock_text(of_day: int) -> str:
    minutes, seconds = divmod(int(of_day) * 3600 // HOUR, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
