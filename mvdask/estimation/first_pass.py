"""The first pass, and the later ones over the assets that it kept."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
from dask.delayed import Delayed

from mvdask.estimation.universe import Universe, select
from mvdask.options.compression import Compression
from mvdask.panel.source import Source
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.gram import Gram
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments, MomentSums
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.reduction import Partials, Reduction, Together
from mvdask.stream.sketch import DEFAULT_SIZE, Sketching

# Up to this many assets, their whole covariance costs less than screening them.
ONE_PASS_ASSETS = 1024
SMALLEST_SCREEN = 100
logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Scan:
    """A window of a panel after its first pass. Vectors cover the universe's assets."""

    runner: Runner
    source: Source
    moments: MomentSums
    universe: Universe
    # On the workers, for all the panel's assets: `SketchSums`, or `GramSums` if there are few.
    sketch: Delayed | None = None
    gram: Delayed | None = None
    # δ: risk is measured by (1 − δ)·Σ + δ·(average variance)·I, for the sample covariance Σ.
    shrinkage: float = 0.0
    shrinkage_estimated: bool = False

    @cached_property
    def mean(self) -> np.ndarray:
        return self.moments.mean[self.universe.columns]

    @cached_property
    def sample_variances(self) -> np.ndarray:
        variances = self.moments.variances(self.source.divisor)[self.universe.columns]
        # An asset may move only in bars whose weights have decayed to nothing.
        return np.maximum(variances, 1e-30 * variances.max())

    @property
    def kept(self) -> float:
        return 1 - self.shrinkage

    @property
    def divisor(self) -> float:
        """What turns a Gram matrix into the part of the risk that shrinkage keeps."""
        return self.source.divisor / self.kept if self.kept else np.inf

    @cached_property
    def ridge(self) -> float:
        return self.shrinkage * float(self.sample_variances.mean())

    @cached_property
    def variances(self) -> np.ndarray:
        return self.kept * self.sample_variances + self.ridge

    def widened(self, portfolios: np.ndarray) -> np.ndarray:
        """These portfolios, a row each, over all the panel's assets."""
        wide = np.zeros((len(portfolios), len(self.source.assets)))
        wide[:, self.universe.columns] = portfolios
        return wide

    def product(self, portfolios: np.ndarray) -> Product:
        """The reduction that multiplies these portfolios."""
        return Product(self.widened(portfolios), portfolios @ self.mean)

    def covariance_of(self, sums: ProductSums) -> np.ndarray:
        products = sums.covariance_times(self.moments.mean, self.source.divisor)
        return products[:, self.universe.columns]

    def covariance_times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        """One pass: Σx for each row x, before shrinkage."""
        with self.runner.stage(stage, self.source.nbytes):
            task = fold(self.runner, stage, self.source, self.product(portfolios))
            return self.covariance_of(self.runner.fetch(task))

    def shrunk(self, products: np.ndarray, portfolios: np.ndarray) -> np.ndarray:
        return self.kept * products + self.ridge * portfolios

    def risk_times(self, portfolios: np.ndarray) -> np.ndarray:
        return self.shrunk(self.covariance_times(portfolios), portfolios)

    def gram_fits(self, size: int) -> bool:
        return all(need.fits(on) for need, on in _gram_needs(self.runner, self.source, size))


def scan(
    runner: Runner,
    source: Source,
    method: str,
    compression: Compression,
    min_coverage: float,
    quiet: bool = False,
) -> Scan:
    """Plan the run's memory, and make the first pass that `method` needs."""
    assets = len(source.assets)
    sketch = gram = None
    reduction: Reduction
    if method == "full":
        reduction = Moments()
        fold_need("reading the panel", "use smaller chunks", source, reduction).require(
            runner.workers
        )
        with runner.stage("moments", source.nbytes):
            moments = runner.fetch(fold(runner, "moments", source, reduction))
    elif method == "exact" and takes_one_pass(runner, source, compression):
        with runner.stage("gram", source.nbytes):
            reduction = Together(Moments(), Gram(np.arange(assets)))
            both = runner.keep(fold(runner, "gram", source, reduction), on=runner.solver)
            moments = runner.fetch(runner.task("moments", partial(part, 0), both))
            gram = runner.task("gram", partial(part, 1), both)
    else:
        reduction = planned_sketch(runner, source, method, compression)
        with runner.stage("sketch", source.nbytes):
            sketch = runner.keep(fold(runner, "sketch", source, reduction), on=runner.solver)
            moments = runner.fetch(runner.task("moments", attrgetter("moments"), sketch))
    refuse_infinite(runner, source, moments)
    universe = select(source, moments, min_coverage, quiet)
    return Scan(runner, source, moments, universe, sketch, gram)


def takes_one_pass(runner: Runner, source: Source, compression: Compression) -> bool:
    assets = len(source.assets)
    is_small = assets <= ONE_PASS_ASSETS and compression.size is None
    return is_small and _all_fit(_gram_needs(runner, source, assets))


def part(index: int, partials: Partials) -> object:
    return partials.parts[index]


def planned_sketch(
    runner: Runner, source: Source, method: str, compression: Compression
) -> Sketching:
    """The sketch to build. One that only screens shrinks to fit; any other fits or is refused."""
    sketching = Sketching(compression.size or DEFAULT_SIZE, compression.seed, compression.kind)
    if method == "exact" and compression.size is None:
        wanted = sketching = replace(sketching, size=min(DEFAULT_SIZE, source.periods))
        while not _all_fit(_sketch_needs(runner, source, sketching)):
            if sketching.size < 2 * SMALLEST_SCREEN:
                break
            sketching = replace(sketching, size=sketching.size // 2)
        if sketching != wanted:
            logger.info("screening with a sketch of %d columns, to fit in memory", sketching.size)
    for need, workers in _sketch_needs(runner, source, sketching):
        need.require(workers)
    return sketching


def _sketch_needs(runner: Runner, source: Source, sketching: Sketching) -> list[tuple[Need, list]]:
    step = f"a sketch of {sketching.size:,} columns × {len(source.assets):,} assets"
    cure = "lower --sketch-size"
    model = sketching.model_bytes(len(source.assets))
    return [
        (fold_need(step, cure, source, sketching), runner.workers),
        (Need(step, cure, once=model, device_once=model), [runner.solver]),
    ]


def gram_model_bytes(size: int) -> int:
    """The rows as read and as joined, and a polish's three copies."""
    return 5 * 8 * size**2


def _gram_needs(runner: Runner, source: Source, size: int) -> list[tuple[Need, list]]:
    step, cure = f"the covariance of {size:,} assets", "use --method full"
    model = gram_model_bytes(size)
    return [
        (fold_need(step, cure, source, Gram(np.arange(size))), runner.workers),
        (Need(step, cure, once=model, device_once=model), [runner.solver]),
    ]


def _all_fit(needs: list[tuple[Need, list]]) -> bool:
    return all(need.fits(workers) for need, workers in needs)
