"""Finds a window's factors: their directions in the sketch, and their loadings on the panel."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.estimation.first_pass import WHOLE_ASSETS, SampleCovariance
from mvdask.options.compression import Compression
from mvdask.panel.source import Source
from mvdask.risk import factors, screening
from mvdask.stream.fold import fold
from mvdask.stream.gram import GramSums
from mvdask.stream.presence import Presence
from mvdask.stream.sketch import SketchSums

# With more returns than this, the CPU refines the factors in float32, which takes half the time.
MOST_IN_FLOAT64 = 100_000_000


class FittedFactors(NamedTuple):
    # With the first pass's sums that they needed.
    sample: SampleCovariance
    factors: factors.Factors
    # The loadings with each missing return as zero, and the share of the bars' weight not missing.
    in_sample: np.ndarray
    coverage: np.ndarray


def fit_factors(
    sample: SampleCovariance,
    bars: Source,
    counts: np.ndarray,
    asked: int | None,
    compression: Compression,
) -> FittedFactors:
    """`bars` are the window's plain returns, of which each asset has `counts`."""
    variances, periods = sample.variances, sample.source.effective_periods
    assets = int(_shaping(sample).sum())
    if asked and asked >= (most := max(min(assets, sample.source.periods - 1), 2)):
        raise InputError(
            f"`factors` is {asked:,}, and {assets:,} assets over {sample.source.periods:,} bars "
            f"allow at most {most - 1:,}: lower it"
        )
    # A frozen holding may not have moved at all.
    scale = np.where(variances > 1e-24 * variances.max(), variances**-0.5, 0.0)
    edge = factors.noise_edge(assets, periods)
    if len(bars.assets) <= WHOLE_ASSETS and sample.gram_fits(len(bars.assets)):
        sample = sample.with_gram()
        values, vectors = _from_gram(sample, scale, asked)
    else:
        sample = sample.with_sketch(compression)
        values, vectors = _from_sketch(sample, scale, asked)
    count = factors.factor_count(values, edge, asked)
    loadings = (vectors * np.sqrt(values[:, None]))[:count] * np.sqrt(variances)
    coverage = np.maximum(_coverage(sample, bars, counts), 1 / bars.periods)
    found = factors.on_own_bars(loadings, variances, coverage, coverage * periods)
    return FittedFactors(sample, found, loadings, coverage)


def _shaping(sample: SampleCovariance) -> np.ndarray:
    """Which assets the factors are found in. The others only get their loadings on them."""
    chosen = sample.universe.shapes_factors
    return np.ones(len(sample.universe.columns), bool) if chosen is None else chosen


def _from_gram(
    sample: SampleCovariance, scale: np.ndarray, asked: int | None
) -> tuple[np.ndarray, np.ndarray]:
    runner, scale = sample.runner, scale / sample.source.divisor**0.5
    assert sample.sums.gram is not None
    count = asked or factors.MOST_FACTORS
    find = partial(_components, sample.universe.columns, _shaping(sample), scale, count)
    with runner.stage("factors"):
        return runner.solve("factors", find, sample.sums.gram)


def _components(
    columns: np.ndarray, shaping: np.ndarray, scale: np.ndarray, count: int, gram: GramSums
) -> tuple[np.ndarray, np.ndarray]:
    correlations = gram.cross[np.ix_(columns, columns)] * scale * scale[:, None]
    if shaping.all():
        return factors.leading_pairs(correlations, count)
    values, vectors = factors.leading_pairs(correlations[np.ix_(shaping, shaping)], count)
    return values, vectors @ correlations[shaping] / values[:, None]


def _from_sketch(
    sample: SampleCovariance, scale: np.ndarray, asked: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The components of the part of the correlations that the sketch's directions explain."""
    runner, source, shaping = sample.runner, sample.source, _shaping(sample)
    assert sample.sums.sketch is not None
    columns, sizes = sample.universe.columns[shaping], scale[shaping] / source.divisor**0.5
    find = partial(_directions, columns, sizes, source.effective_periods, asked, runner.device)
    with runner.stage("factors"):
        found = runner.solve("factors", find, sample.sums.sketch)
    directions = np.zeros((len(found), len(scale)))
    directions[:, shaping] = found
    is_rough = source.periods * len(source.assets) > MOST_IN_FLOAT64
    product = replace(sample.product_pass(directions * scale), is_rough=is_rough)
    with runner.stage("refine", source.nbytes):
        sums = runner.fetch(fold(runner, "refine", source, product))
    rows = screening.nystrom_loadings(directions, sample.product_of(sums) * scale)
    values, mixes = factors.leading_pairs((rows * shaping) @ rows.T, len(rows))
    return values, mixes @ rows / np.sqrt(values[:, None])


def _directions(
    columns: np.ndarray,
    scale: np.ndarray,
    periods: float,
    asked: int | None,
    device: str,
    sketch: SketchSums,
) -> np.ndarray:
    backend = backend_for(device)
    rows = sketch.factor_rows(columns, 1.0, backend)
    rows *= backend.to_device(scale)
    # The sketch's noise adds to the sample's.
    edge = factors.noise_edge(len(columns), 1 / (1 / periods + 1 / len(sketch.ones)))
    return factors.sketch_directions(rows, backend, edge, asked)


def _coverage(sample: SampleCovariance, bars: Source, counts: np.ndarray) -> np.ndarray:
    """For each asset, the share of the bars' weight in which it has a return."""
    coverage, gaps = counts / bars.periods, np.flatnonzero(counts < bars.periods)
    if bars.weights is not None and len(gaps):
        runner, presence = sample.runner, Presence(sample.universe.columns[gaps])
        with runner.stage("coverage", bars.nbytes):
            present = runner.fetch(fold(runner, "coverage", bars, presence))
        coverage[gaps] = present / bars.weights.sum()
    return coverage
