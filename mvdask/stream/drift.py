"""How holdings grow when left alone. Compounding needs the bars in order, so this is no fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from mvdask.errors import InputError
from mvdask.panel.source import Reader, Source
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold, lanes
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments

# Values compounded at a time: few enough to stay in the cache.
STRIP_VALUES = 100_000


@dataclass(frozen=True)
class Drift:
    # What 1 in each asset has become. A missing return leaves it as it was.
    growth: np.ndarray
    # Each portfolio's gain so far, with shape (bars, portfolios).
    gains: np.ndarray


def drift(
    runner: Runner, periods: Sequence[Source], portfolios: Sequence[np.ndarray]
) -> list[Drift]:
    """Buy each period's portfolios, a row each, at its start, and hold them to its end."""
    if not periods:
        return []
    with runner.stage("hold", sum(period.nbytes for period in periods)):
        drifts = runner.fetch_all(list(map(partial(_chain, runner), periods, portfolios)))
    for period, found in zip(periods, drifts, strict=True):
        if not np.isfinite(found.growth).all():
            moments = runner.fetch(fold(runner, "moments", period, Moments()))
            refuse_infinite(runner, period, moments)
            asset = period.assets[np.argmin(np.isfinite(found.growth))]
            raise InputError(
                f"asset {asset} grows without bound after {period.times[0]}: check that its "
                "returns are fractions"
            )
    return drifts


def _chain(runner: Runner, period: Source, portfolios: np.ndarray) -> Delayed:
    so_far: list[Delayed] = []
    for start, stop, reader in lanes(period, 1, 0)[0]:
        work = partial(_compound, portfolios, start, stop, runner.meter())
        if isinstance(reader, Delayed):
            so_far = [runner.task("hold", work, reader, *so_far)]
        else:
            so_far = [runner.task("hold", partial(work, reader), *so_far)]
    return so_far[0]


def _compound(
    portfolios: np.ndarray,
    start: int,
    stop: int,
    meter: Meter,
    reader: Reader,
    so_far: Drift | None = None,
) -> Drift:
    assets = portfolios.shape[1]
    growth = np.ones(assets) if so_far is None else so_far.growth
    gains, height = [] if so_far is None else [so_far.gains], max(STRIP_VALUES // assets, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for block in reader.blocks(start, stop):
            for first in range(0, len(block), height):
                strip = np.add(block[first : first + height, :assets], 1.0, dtype=float)
                strip[np.isnan(strip)] = 1.0
                strip[0] *= growth
                growth = np.cumprod(strip, axis=0, out=strip)[-1].copy()
                strip -= 1.0
                gains.append(strip @ portfolios.T)
            meter.read(len(block) * assets * block.itemsize)
    meter.flush()
    return Drift(growth, np.concatenate(gains))
