"""Exponential weighting, and shrinkage of the covariance."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.first_pass import Scan, part
from mvdask.options.mandate import LEDOIT_WOLF, Estimates
from mvdask.panel.durations import Span
from mvdask.panel.source import Source
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.norms import RowNorms
from mvdask.stream.reduction import Reduction, Together

PROBES = 48
# Below this, nearly all the weight is on the last bar.
SHORTEST_HALF_LIFE = 0.5
logger = logging.getLogger("mvdask")


def half_life_bars(estimates: Estimates, window: Source, yearly: float) -> float | None:
    if estimates.half_life is None:
        return None
    bars = Span.parse(estimates.half_life, "--half-life", whole=False).bars(window.times, yearly)
    if bars < SHORTEST_HALF_LIFE:
        raise InputError(f"--half-life is {bars:.2g} bars, too short for a covariance: lengthen it")
    return bars


def decayed(source: Source, half_life: float | None) -> Source:
    """With a weight of 1 on its last bar, halving every `half_life` bars before it."""
    if half_life is None:
        return source
    return replace(source, weights=0.5 ** (np.arange(source.periods)[::-1] / half_life))


def with_shrinkage(scan: Scan, estimates: Estimates) -> Scan:
    if estimates.shrinkage == LEDOIT_WOLF:
        return _ledoit_wolf(scan)
    return replace(scan, shrinkage=float(estimates.shrinkage)) if estimates.shrinkage else scan


def _ledoit_wolf(scan: Scan) -> Scan:
    """Ledoit and Wolf (2004): the sample covariance's error, over its distance from the target.

    Under bar weights, the count of bars is the effective one.
    """
    runner, source, columns = scan.runner, scan.source, scan.universe.columns
    gram, reductions = scan.gram, list[Reduction]([RowNorms(columns, scan.mean)])
    if gram is None and scan.gram_fits(len(source.assets)):
        reductions.append(Gram(np.arange(len(source.assets))))
    with runner.stage("shrink", source.nbytes):
        sums = runner.keep(fold(runner, "shrink", source, Together(*reductions)), on=runner.solver)
        norms = runner.fetch(runner.task("shrink", partial(part, 0), sums))
    if len(reductions) > 1:
        gram = runner.task("gram", partial(part, 1), sums)
    if gram is None:
        squares = _estimated_squares(scan)
    else:
        squares = runner.fetch(runner.task("shrink", partial(_squares, columns), gram))
    weights = source.bar_weights()
    total = float(weights.sum())
    trace, fourth, squares = norms[0] / total, norms[1] / total, squares / total**2
    error = (fourth - squares) * float(np.square(weights).sum()) / total**2
    distance = squares - trace**2 / len(columns)
    is_diagonal_already = len(columns) == 1 or error <= 0
    intensity = 0.0 if is_diagonal_already else float(error / max(distance, error))
    if gram is None:
        logger.info(
            "Ledoit-Wolf shrinkage is about %.3g: estimated, as the covariance of %s assets does "
            "not fit in memory",
            *(intensity, f"{len(source.assets):,}"),
        )
    return replace(scan, gram=gram, shrinkage=intensity, shrinkage_estimated=gram is None)


def _squares(columns: np.ndarray, gram: GramSums) -> float:
    return sum(float(np.square(gram.cross[row, columns]).sum()) for row in columns)


def _estimated_squares(scan: Scan) -> float:
    """The Gram matrix's sum of squares: exact in its leading directions, sampled in the rest."""
    draws = np.random.default_rng(0)
    first, second = draws.choice([-1.0, 1.0], (2, PROBES, len(scan.mean)))
    leading = np.linalg.qr(scan.covariance_times(first, "shrink").T)[0].T
    rest = (second - second @ leading.T @ leading) / np.sqrt(PROBES)
    products = scan.covariance_times(np.concatenate([leading, rest]), "shrink")
    return float(np.square(products).sum()) * scan.source.divisor**2
