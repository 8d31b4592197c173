"""Compounds buy-and-hold portfolios. This needs the bars in order, so it does not use the fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for, notes
from mvdask.backends.interface import Array
from mvdask.errors import InputError
from mvdask.panel.source import Reader, Source
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.large_moves import FALL, NO_MOVES, RISE, LargeMoves
from mvdask.stream.moments import LastValues, Moments
from mvdask.stream.shares import spans_of, task_count
from mvdask.stream.windows import cover

# Values compounded at a time: few enough to stay in the cache.
STRIP_VALUES = 100_000


@dataclass(frozen=True)
class Drift:
    # What 1 in each asset has become. A missing return leaves it as it was.
    growth: np.ndarray
    # Each portfolio's gain so far, with shape (bars, portfolios).
    gains: np.ndarray
    moves: LargeMoves
    # Each asset's last returns in the period, if they were asked for.
    last: LastValues | None = None


def drift(
    runner: Runner,
    periods: Sequence[Source],
    portfolios: Sequence[np.ndarray],
    finds_last: bool = False,
) -> list[Drift]:
    """Buy each period's portfolios, a row each, at its start, and hold them to its end.

    The periods adjoin. A task takes a run of them, so a chunk that several share is read once.
    """
    if not periods:
        return []
    if runner.is_in_team:
        runner.bytes_read += sum(period.nbytes for period in periods)
    drifts: list[Drift] = runner.together(_drift_together, (periods, portfolios, finds_last))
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


def _drift_together(
    runner: Runner, asked: list[tuple[Sequence[Source], Sequence[np.ndarray], bool]]
) -> list[list[Drift]]:
    """Compound in one pass all the portfolios that are held through the same periods."""
    keys = [tuple(period.rows_key() for period in periods) for periods, *_ in asked]
    found = {}
    for key in dict.fromkeys(keys):
        places = [at for at, own in enumerate(keys) if own == key]
        periods, books = asked[places[0]][0], [asked[at][1] for at in places]
        stacked = [np.concatenate(each) for each in zip(*books, strict=True)]
        finds_last = any(asked[at][2] for at in places)
        with runner.stage("hold", sum(period.nbytes for period in periods)):
            count = max(task_count(runner, cover(periods), 0), runner.threads)
            cuts = np.linspace(0, len(periods), min(count, len(periods)) + 1).astype(int)
            tasks = [
                _chain(runner, periods[a:b], stacked[a:b], finds_last) for a, b in pairwise(cuts)
            ]
            drifts = [each for run in runner.fetch_all(tasks) for each in run]
        ends = np.cumsum([[len(rows) for rows in own] for own in books], axis=0)
        for at, own, stops in zip(places, books, ends, strict=True):
            found[at] = [
                replace(each, gains=each.gains[:, stop - len(rows) : stop])
                for each, rows, stop in zip(drifts, own, stops, strict=True)
            ]
    return [found[at] for at in range(len(asked))]


def _chain(
    runner: Runner, periods: Sequence[Source], portfolios: Sequence[np.ndarray], finds_last: bool
) -> Delayed:
    firsts = [period.offset for period in periods]
    so_far: list[Delayed] = []
    for start, stop, reader in spans_of(runner, cover(periods)):
        work = partial(_compound, firsts, portfolios, finds_last, start, stop, runner.meter())
        if isinstance(reader, Delayed):
            so_far = [runner.task("hold", work, reader, *so_far)]
        else:
            so_far = [runner.task("hold", partial(work, reader), *so_far)]
    return so_far[0]


def _compound(
    firsts: list[int],
    portfolios: Sequence[np.ndarray],
    finds_last: bool,
    start: int,
    stop: int,
    meter: Meter,
    reader: Reader,
    so_far: Sequence[Drift] = (),
) -> list[Drift]:
    """Carry the drifts through rows [start, stop). A new one begins at each of `firsts`."""
    assets = portfolios[0].shape[1]
    growths, gains = [each.growth for each in so_far], [[each.gains] for each in so_far]
    moves, lasts = [each.moves for each in so_far], [each.last for each in so_far]
    top = start
    with np.errstate(invalid="ignore", over="ignore"):
        for block in reader.blocks(start, stop):
            bottom, is_on_host = top + len(block), isinstance(block, np.ndarray)
            height = max(STRIP_VALUES // assets, 1) if is_on_host else len(block)
            edges = {*range(top, bottom, height), *(r for r in firsts if top < r < bottom), bottom}
            for first, last in pairwise(sorted(edges)):
                if first in firsts:
                    growths.append(np.ones(assets))
                    gains.append([])
                    moves.append(NO_MOVES)
                    lasts.append(LastValues.none(assets) if finds_last else None)
                rows, held = block[first - top : last - top], portfolios[len(gains) - 1]
                strip = (_on_host if is_on_host else _on_gpu)(rows, first, growths[-1], held)
                growths[-1] = strip.growth
                gains[-1].append(strip.gains)
                if len(strip.moves.rows):
                    moves[-1] += strip.moves
                if lasts[-1]:
                    lasts[-1] += strip.last or LastValues.of(rows, first, assets)
            top = bottom
            meter.read(len(block) * assets * block.itemsize)
    meter.flush()
    return list(map(Drift, growths, map(np.concatenate, gains), moves, lasts))


def _on_host(rows: np.ndarray, first_row: int, growth: np.ndarray, held: np.ndarray) -> Drift:
    """The drift through these rows, from this growth before them."""
    returns, moves = rows[:, : len(growth)], NO_MOVES
    if (is_large := (returns > RISE) | (returns < FALL)).any():
        moves = LargeMoves.of(returns, first_row, np.flatnonzero(is_large.any(axis=0)))
    strip = np.add(returns, 1.0, dtype=float)
    strip[np.isnan(strip)] = 1.0
    strip[0] *= growth
    growth = np.cumprod(strip, axis=0, out=strip)[-1].copy()
    strip -= 1.0
    return Drift(growth, strip @ held.T, moves)


def _on_gpu(rows: Array, first_row: int, growth: np.ndarray, held: np.ndarray) -> Drift:
    """The same, for rows that are kept on a GPU."""
    backend, assets = backend_for("cuda"), len(growth)
    xp, columns = backend.xp, backend.to_device(np.arange(assets, dtype=np.int32))
    noted, strip = xp.zeros((notes.ROWS, assets)), xp.empty((len(rows), assets))
    backend.note_values(rows, first_row, FALL, RISE, noted)
    backend.gather(rows, columns, xp.zeros(assets) - 1.0, xp.zeros(len(rows)) + 1.0, strip)
    strip[0] *= backend.to_device(growth)
    strip = strip.cumprod(axis=0)
    growth = backend.to_host(strip[-1])
    strip -= 1.0
    gains = backend.to_host(strip @ backend.to_device(held).T)
    noted = backend.to_host(noted)
    return Drift(growth, gains, LargeMoves.noted(noted), LastValues.noted(noted))
