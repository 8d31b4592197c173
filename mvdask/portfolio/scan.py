"""The first pass, and the later ones over the assets that it kept."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
from dask.delayed import Delayed

from mvdask.panel.source import Source
from mvdask.portfolio.compression import Compression
from mvdask.portfolio.universe import Universe, select
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.gram import Gram
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments, MomentSums
from mvdask.stream.product import Product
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

    @cached_property
    def mean(self) -> np.ndarray:
        return self.moments.mean[self.universe.columns]

    @cached_property
    def variances(self) -> np.ndarray:
        return self.moments.variances(self.source.divisor)[self.universe.columns]

    def product(self, portfolios: np.ndarray) -> Product:
        """The reduction that multiplies these portfolios, a row each."""
        wide = np.zeros((len(portfolios), len(self.source.assets)))
        wide[:, self.universe.columns] = portfolios
        return Product(wide, portfolios @ self.mean)

    def covariance_times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        """One pass: Σx for each row x."""
        with self.runner.stage(stage, self.source.nbytes):
            sums = self.runner.fetch(
                fold(self.runner, stage, self.source, self.product(portfolios))
            )
        return sums.covariance_times(self.moments.mean, self.source.divisor)[
            :, self.universe.columns
        ]

    def gram_fits(self, size: int) -> bool:
        return all(need.fits(on) for need, on in _gram_needs(self.runner, self.source, size))


def scan(
    runner: Runner, source: Source, method: str, compression: Compression, min_coverage: float
) -> Scan:
    """Plan the run's memory, and make the first pass that `method` needs."""
    assets = len(source.assets)
    sketch = gram = None
    reduction: Reduction
    is_small = assets <= ONE_PASS_ASSETS and compression.size is None
    if method == "full":
        reduction = Moments()
        fold_need("reading the panel", "use smaller chunks", source, reduction).require(
            runner.workers
        )
        with runner.stage("moments", source.nbytes):
            moments = runner.fetch(fold(runner, "moments", source, reduction))
    elif method == "exact" and is_small and _all_fit(_gram_needs(runner, source, assets)):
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
    return Scan(runner, source, moments, select(source, moments, min_coverage), sketch, gram)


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
