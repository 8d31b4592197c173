"""The sample risk model, shrunk if asked: (1 − δ)·Σ + δ·(average variance)·I."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from mvdask.estimation.first_pass import SampleCovariance, part
from mvdask.estimation.risk_model import PanelRisk
from mvdask.estimation.universe import Universe
from mvdask.options.estimates import LEDOIT_WOLF
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.norms import RowNorms
from mvdask.stream.reduction import Combined, Reduction

PROBES = 48
logger = logging.getLogger("mvdask")


def shrunk(sample: SampleCovariance, shrinkage: float | str) -> PanelRisk:
    estimated = False
    if shrinkage == LEDOIT_WOLF:
        core = replace(sample, universe=sample.universe.without_guests())
        find, size = partial(_ledoit_wolf, core), 8 * len(sample.source.assets) ** 2
        shrinkage, gram = sample.runner.remembered(lambda: (LEDOIT_WOLF, core.key()), find, size)
        sample, estimated = replace(sample, sums=replace(sample.sums, gram=gram)), gram is None
    intensity = float(shrinkage)
    diagonal = shrinkage_diagonal(sample.variances, intensity, sample.universe)
    return PanelRisk(sample, 1 - intensity, diagonal, intensity, estimated)


def shrinkage_diagonal(variances: np.ndarray, intensity: float, universe: Universe) -> np.ndarray:
    """Frozen assets are left out of the average, so that it does not depend on what is held."""
    return np.full(len(variances), intensity * float(variances[universe.is_basis].mean()))


def _ledoit_wolf(sample: SampleCovariance) -> tuple[float, Delayed | None]:
    """The intensity of Ledoit and Wolf (2004), with the Gram matrix if that fitted in memory.

    δ is the sample's error over its distance from the target.
    Under bar weights, the count of bars is the effective one.
    """
    runner, source, columns = sample.runner, sample.source, sample.universe.columns
    gram, reductions = sample.sums.gram, list[Reduction]([RowNorms(columns, sample.mean)])
    if gram is None and sample.gram_fits(len(source.assets)):
        reductions.append(Gram(np.arange(len(source.assets))))
    with runner.stage("shrink", source.nbytes):
        sums = runner.keep(fold(runner, "shrink", source, Combined(*reductions)), on=runner.solver)
        norms = runner.fetch(part(runner, "shrink", sums, 0))
    if len(reductions) > 1:
        gram = part(runner, "gram", sums, 1)
    if gram is None:
        squares = _estimated_squares(sample)
    else:
        places = sample.sums.in_gram(columns)
        squares = runner.fetch(runner.task("shrink", partial(_squares, places), gram))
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
    return intensity, gram


def _squares(columns: np.ndarray, gram: GramSums) -> float:
    return sum(float(np.square(gram.cross[row, columns]).sum()) for row in columns)


def _estimated_squares(sample: SampleCovariance) -> float:
    """The Gram matrix's sum of squares: exact in its leading directions, sampled in the rest."""
    draws = np.random.default_rng(0)
    first, second = draws.choice([-1.0, 1.0], (2, PROBES, len(sample.mean)))
    leading = np.linalg.qr(sample.times(first, "shrink").T)[0].T
    rest = (second - second @ leading.T @ leading) / np.sqrt(PROBES)
    products = sample.times(np.concatenate([leading, rest]), "shrink")
    return float(np.square(products).sum()) * sample.source.divisor**2
