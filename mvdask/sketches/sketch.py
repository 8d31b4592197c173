"""`Sketch`, the public class."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.sketches.file import FORMAT_VERSION, SketchFile
from mvdask.sketches.head import Head, arranged
from mvdask.stream.sketch import SketchSums


class Sketch:
    """A window of a panel, compressed along time by a random projection.

    Get one from `mvdask.sketch` or `Sketch.open`. Sketches of adjoining windows add with ``+`` or
    ``sum``, if their size, seed and kind agree.

    Attributes
    ----------
    size : int
        The number of columns that the bars were compressed to.
    seed : int
        The seed of the random projection.
    times : pandas.Index, shape (periods,)
        The labels of the bars in the window.
    assets : pandas.Index, shape (assets,)
        All of the panel's assets, including any that `optimize` would exclude.
    mean : pandas.Series, shape (assets,)
        Mean returns per bar, as fractions. Missing returns count as zero.
    factor : pandas.DataFrame, shape (assets, size)
        ``factor @ factor.T`` estimates the covariance per bar, not annualised.

    Examples
    --------
    >>> mvdask.synth("two_days.zarr", assets=10, periods=96)
    >>> times = mvdask.open_panel("two_days.zarr").get_index("time")
    >>> early = mvdask.sketch("two_days.zarr", size=16, end=times[47])
    >>> late = mvdask.sketch("two_days.zarr", size=16, start=times[48])
    >>> (early + late).save("both.sketch")
    >>> both = mvdask.Sketch.open("both.sketch")
    >>> len(both.times), (both.factor @ both.factor.T).shape
    (96, (10, 10))
    """

    def __init__(self, head: Head, sums: np.ndarray, ones: np.ndarray) -> None:
        self._head, self._sums, self._ones = head, sums, ones

    @classmethod
    def open(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Sketch:
        """Read a saved sketch, at a path or URL."""
        file = SketchFile(path, storage_options)
        head, matrix = file.read_head()
        return cls(head, *file.read_matrix(matrix))

    def save(
        self, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Save to a path or URL, atomically. It may replace a sketch, but no other file."""
        file = SketchFile(path, storage_options)
        if file.location.exists() and not file.is_sketch():
            raise InputError(f"{file.name} exists and is not a sketch: choose another path")
        file.write(self._head, self._sums, self._ones)

    @property
    def size(self) -> int:
        """The number of columns that the bars were compressed to."""
        return self._head.sketching.size

    @property
    def seed(self) -> int:
        """The seed of the random projection."""
        return self._head.sketching.seed

    @property
    def times(self) -> pd.Index:
        """The labels of the bars in the window."""
        return self._head.times

    @property
    def assets(self) -> pd.Index:
        """All of the panel's assets, including any that `optimize` would exclude."""
        return self._head.assets

    @property
    def mean(self) -> pd.Series:
        """Each asset's mean return per period, with missing returns as zero."""
        return pd.Series(self._head.moments.mean, self.assets, name="mean")

    @property
    def factor(self) -> pd.DataFrame:
        """The paper's L̃, with shape (assets, size): L̃L̃' estimates the covariance."""
        centred = self._sums - np.outer(self._ones, self._head.moments.mean)
        return pd.DataFrame(centred.T / np.sqrt(len(self.times) - 1), self.assets)

    def to_dict(self) -> dict[str, Any]:
        """What `mvdask sketch --json` prints."""
        return summary(self._head)

    def __add__(self, other: Sketch) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        early, late = sorted((self, other), key=lambda sketch: sketch._head.keys[0])
        _require_adjoining(early._head, late._head)
        known = early._head.columns_for(late.assets)
        assets = early.assets if known is None else early.assets.append(late.assets[known < 0])
        first = early._head.placed(early._head.first_row, assets)
        second = late._head.placed(first.stop_row, assets)
        fingerprint = None
        if first.fingerprint and second.fingerprint:
            fingerprint = first.fingerprint.joined(second.fingerprint)
        later_times = second.times
        if getattr(first.times, "tz", None):
            later_times = later_times.tz_convert(first.times.tz)
        head = replace(
            first,
            times=first.times.append(later_times),
            key_after=second.key_after,
            moments=first.moments + second.moments,
            wear=np.hypot(first.wear, second.wear),
            fingerprint=fingerprint,
            window=None,
        )
        sums = sums_for(early, assets) + sums_for(late, assets)
        return Sketch(head, sums, self._ones + other._ones)

    def __radd__(self, other: int) -> Sketch:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sizeof__(self) -> int:
        return self._sums.nbytes

    def __repr__(self) -> str:
        return (
            f"<Sketch: {len(self.assets):,} assets × {len(self.times):,} periods in "
            f"{self.size:,} columns, {self._head.span}, seed {self.seed}>"
        )


def head_of(sketch: Sketch) -> Head:
    return sketch._head


def sums_for(sketch: Sketch, assets: pd.Index) -> np.ndarray:
    return arranged(sketch._sums, sketch._head.columns_for(assets))


def raw_sums(sketch: Sketch, placed: Head) -> SketchSums:
    """The sums as a pass would give them, in the columns of the header `placed`."""
    return SketchSums(sums_for(sketch, placed.assets), sketch._ones, placed.moments)


def summary(head: Head) -> dict[str, Any]:
    return {
        "assets": len(head.assets),
        "periods": len(head.times),
        "start": str(head.times[0]),
        "end": str(head.times[-1]),
        "window": head.window,
        **asdict(head.sketching),
        "format_version": FORMAT_VERSION,
    } | ({"view": head.view} if head.view else {})


def _require_adjoining(early: Head, late: Head) -> None:
    for name, value in asdict(early.sketching).items():
        if value != (other := getattr(late.sketching, name)):
            raise InputError(
                f"cannot add sketches whose {name} differs ({value} and {other}): build them alike"
            )
    if early.view != late.view:
        raise InputError("cannot add sketches of different views: build them with the same `read`")
    clocks = {(head.is_dated, not getattr(head.times, "tz", None)) for head in (early, late)}
    if len(clocks) > 1:
        raise InputError(
            "cannot add sketches unless both or neither have dates and a time zone: label their "
            "panels alike"
        )
    last, first = early.keys[-1], late.keys[0]
    both = f"cannot add the sketches of {early.span} and {late.span}"
    if last >= first:
        cure = "" if early.is_dated else ", cut from one panel with start and end"
        raise InputError(f"{both}, which overlap: sketch adjoining windows{cure}")
    has_gap = early.key_after not in (None, first) or late.key_before not in (None, last)
    if has_gap or (not early.is_dated and first != last + 1):
        raise InputError(f"{both}, which have bars between them: add a sketch of those first")
