"""Finds windows' factors: their directions in the sketch, and their loadings on the panel.

The factors are those of the assets that are not halted, and a halted holding is regressed on them.
So they do not depend on what is held, and a backtest can find them before it knows that.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.estimation.first_pass import WHOLE_ASSETS, SampleCovariance, gram_model_bytes
from mvdask.options.compression import Compression
from mvdask.risk import factors, screening
from mvdask.risk.decompositions import leading_pairs
from mvdask.risk.factors import Components
from mvdask.runtime.side_by_side import Call, side_by_side
from mvdask.stream.gram import GramSums
from mvdask.stream.product import Product
from mvdask.stream.sketch import DEFAULT_SIZE, Sketching, SketchSums
from mvdask.stream.window_products import window_products

# With more returns than this, the CPU refines the factors in float32, which takes half the time.
MOST_IN_FLOAT64 = 100_000_000


class FittedFactors(NamedTuple):
    # With the first pass's sums that they needed.
    sample: SampleCovariance
    factors: factors.Factors
    # The loadings with each missing return as zero, and the share of the bars' weight not missing.
    in_sample: np.ndarray
    coverage: np.ndarray


class _Basis(NamedTuple):
    """The assets whose correlations give the factors."""

    # Their columns in the panel, and one over their standard deviations.
    columns: np.ndarray
    scale: np.ndarray
    # The window's effective periods, and what its covariance divides by.
    periods: float
    divisor: float

    @classmethod
    def of(cls, sample: SampleCovariance) -> _Basis:
        is_basis, source = sample.universe.is_basis, sample.source
        variances = sample.sums.moments.variances(source.divisor)[sample.universe.columns[is_basis]]
        # An asset may move only in bars that are left out, or whose weights have decayed.
        scale = np.where(variances > 1e-24 * variances.max(), variances, np.inf) ** -0.5
        return cls(
            sample.universe.columns[is_basis], scale, source.effective_periods, source.divisor
        )

    def factors_of(self, matrix: np.ndarray, asked: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The eigenpairs that are factors, of a matrix with the correlations' eigenvalues."""
        edge = factors.noise_edge(len(self.columns), self.periods)
        return leading_pairs(matrix, lambda values: factors.factor_count(values, edge, asked))


def fit_factors(
    sample: SampleCovariance, coverage: np.ndarray, asked: int | None, compression: Compression
) -> FittedFactors:
    """Build the factor model of a sample covariance, with each asset on its own bars."""
    columns, is_basis = sample.universe.columns, sample.universe.is_basis
    found, source = sample.sums.components, sample.source
    if found is None or not np.array_equal(found.basis, columns[is_basis]):
        require_enough(sample, asked)
        [sample] = with_components([sample], asked, compression)
    assert sample.sums.components is not None
    loadings = sample.sums.components.loadings.take(columns, axis=1)
    coverage = np.maximum(coverage, 1 / source.periods)
    bars = coverage * source.effective_periods
    model = factors.on_own_bars(loadings, sample.variances, coverage, bars, is_basis)
    return FittedFactors(sample, model, loadings, coverage)


def require_enough(sample: SampleCovariance, asked: int | None) -> None:
    """Refuse more factors than the window has assets or bars for."""
    assets, periods = int(sample.universe.is_basis.sum()), sample.source.periods
    if asked and asked >= (most := max(min(assets, periods - 1), 2)):
        raise InputError(
            f"`factors` is {asked:,}, and {assets:,} assets over {periods:,} bars "
            f"allow at most {most - 1:,}: lower it"
        )


def uses_gram(assets: int) -> bool:
    """Whether a panel of so many assets gets its factors from the whole covariance, if it fits."""
    return assets <= WHOLE_ASSETS


def with_components(
    samples: list[SampleCovariance], asked: int | None, compression: Compression
) -> list[SampleCovariance]:
    """These windows of one panel, each with its components. They share any refining pass."""
    runner, assets = samples[0].runner, len(samples[0].source.assets)
    bases = list(map(_Basis.of, samples))
    if uses_gram(assets) and samples[0].gram_fits(assets):
        samples = [each.with_gram() for each in samples]
        calls = [
            Call(partial(_from_gram, basis, asked), [each.sums.gram])  # type: ignore[list-item]
            for basis, each in zip(bases, samples, strict=True)
        ]
        find = partial(side_by_side, runner, "factors", calls, gram_model_bytes(assets))
    else:
        samples = [each.with_sketch(compression) for each in samples]
        find = partial(_from_sketches, samples, bases, asked, compression.size or DEFAULT_SIZE)

    def key() -> tuple[object, ...]:
        # They have loadings for all the panel's assets, so they serve any holdings.
        rows = [(each.key()[0], *each.key()[2:]) for each in samples]
        return "factors", asked, *rows, tokenize([basis.columns for basis in bases])

    size = 8 * (asked or factors.MOST_FACTORS) * assets * len(samples)
    found = runner.remembered(key, find, size)
    pairs = zip(samples, found, strict=True)
    return [replace(each, sums=replace(each.sums, components=one)) for each, one in pairs]


def _from_gram(basis: _Basis, asked: int | None, gram: GramSums) -> Components:
    columns, scale = basis.columns, basis.scale / basis.divisor**0.5
    rows = gram.cross[columns] * scale[:, None]
    values, vectors = basis.factors_of(rows.take(columns, axis=1) * scale, asked)
    return Components(columns, vectors / np.sqrt(values[:, None] * basis.divisor) @ rows)


def _from_sketches(
    samples: list[SampleCovariance], bases: list[_Basis], asked: int | None, size: int
) -> list[Components]:
    """The components of the part of the correlations that each sketch's directions explain."""
    runner, assets = samples[0].runner, len(samples[0].source.assets)
    calls = [
        Call(partial(_directions, basis, asked, runner.device), [each.sums.sketch])  # type: ignore[list-item]
        for basis, each in zip(bases, samples, strict=True)
    ]
    directions = side_by_side(runner, "factors", calls, Sketching(size).model_bytes(assets))
    passes = []
    for sample, basis, rows in zip(samples, bases, directions, strict=True):
        portfolios = np.zeros((len(rows), len(sample.universe.columns)))
        portfolios[:, sample.universe.is_basis] = rows * basis.scale
        is_rough = sample.source.size > MOST_IN_FLOAT64
        passes.append(replace(sample.product_pass(portfolios), is_rough=is_rough))
    found = []
    for basis, product, products in zip(bases, passes, _products(samples, passes), strict=True):
        rows = screening.nystrom_loadings(product.portfolios, products)
        scaled = rows[:, basis.columns] * basis.scale
        found.append(
            Components(basis.columns, basis.factors_of(scaled @ scaled.T, asked)[1] @ rows)
        )
    return found


def _products(samples: list[SampleCovariance], passes: list[Product]) -> list[np.ndarray]:
    """Each covariance times its pass's portfolios. A small universe's Gram saves the pass."""
    runner, first = samples[0].runner, samples[0]
    if len(samples) == 1 and (columns := first.sums.gram_columns) is not None:
        assert first.sums.gram is not None
        times = partial(_gram_times, passes[0].portfolios[:, columns])
        products = np.zeros_like(passes[0].portfolios)
        products[:, columns] = runner.fetch(runner.task("refine", times, first.sums.gram))
        return [products / first.source.divisor]
    sums = window_products(runner, "refine", [each.source for each in samples], passes)
    return [
        each.covariance_times(sample.sums.moments.mean, sample.source.divisor)
        for sample, each in zip(samples, sums, strict=True)
    ]


def _gram_times(portfolios: np.ndarray, gram: GramSums) -> np.ndarray:
    return portfolios @ gram.cross


def _directions(basis: _Basis, asked: int | None, device: str, sketch: SketchSums) -> np.ndarray:
    backend = backend_for(device)
    rows = sketch.factor_rows(basis.columns, 1.0, backend)
    rows *= backend.to_device(basis.scale / basis.divisor**0.5)
    # The sketch's noise adds to the sample's.
    edge = factors.noise_edge(len(basis.columns), 1 / (1 / basis.periods + 1 / len(sketch.ones)))
    return factors.sketch_directions(rows, backend, edge, asked)
