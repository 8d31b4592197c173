"""The first pass over a window, and the sample covariance that later passes multiply by."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed

from mvdask.cached import cached_property
from mvdask.estimation.universe import Universe
from mvdask.options.compression import Compression
from mvdask.panel.source import Source
from mvdask.risk.factors import Components
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.gram import Gram
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments, MomentSums
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.reduction import Combined, Partials, Reduction
from mvdask.stream.sketch import DEFAULT_SIZE, Sketching

SMALLEST_SCREEN = 100
# Up to this many assets, their whole covariance costs less than screening them.
WHOLE_ASSETS = 1024
logger = logging.getLogger("mvdask")


class SketchAndGram(Combined):
    """A sketch of all the assets, and the Gram matrix of some."""

    def __init__(self, sketching: Sketching, gram: Gram) -> None:
        super().__init__(sketching, gram)
        self.columns = gram.columns


@dataclass(frozen=True)
class PassPlan:
    """What a pass sums, and the memory that reading and then solving will need."""

    reduction: Reduction
    reading: Need
    # On the one worker that solves.
    solving: Need

    @classmethod
    def of(
        cls, step: str, cure: str, source: Source, reduction: Reduction, model_bytes: int = 0
    ) -> PassPlan:
        solving = Need(step, cure, once=model_bytes, device_once=model_bytes)
        return cls(reduction, fold_need(step, cure, source, reduction), solving)

    def fits(self, workers: list[Worker]) -> bool:
        return self.reading.fits(workers) and (
            not workers or any(self.solving.fits([worker]) for worker in workers)
        )


def moments_pass(source: Source) -> PassPlan:
    return PassPlan.of("reading the panel", "use smaller chunks", source, Moments())


def gram_pass(source: Source, size: int) -> PassPlan:
    step, gram = f"the covariance of {size:,} assets", Gram(np.arange(size))
    return PassPlan.of(step, 'use `method="full"`', source, gram, gram_model_bytes(size))


def gram_model_bytes(size: int) -> int:
    """Five matrices: the rows as read and as joined, and three copies for the solver."""
    return 5 * 8 * size**2


def sketch_pass(source: Source, sketching: Sketching) -> PassPlan:
    assets = len(source.assets)
    step = f"a sketch of {sketching.size:,} columns × {assets:,} assets"
    cure = "lower `Compression.size`"
    return PassPlan.of(step, cure, source, sketching, sketching.model_bytes(assets))


def sketching_of(compression: Compression) -> Sketching:
    return Sketching(compression.size or DEFAULT_SIZE, compression.seed, compression.kind)


def screening_pass(source: Source, compression: Compression, workers: list[Worker]) -> PassPlan:
    """A sketch that only guides the search, so it may shrink to fit unless its size was given."""
    sketching = sketching_of(compression)
    if compression.size is None:
        wanted = sketching = replace(sketching, size=min(DEFAULT_SIZE, source.periods))
        while sketching.size >= 2 * SMALLEST_SCREEN:
            if sketch_pass(source, sketching).fits(workers):
                break
            sketching = replace(sketching, size=sketching.size // 2)
        if sketching != wanted:
            logger.info("screening with a sketch of %d columns, to fit in memory", sketching.size)
    return sketch_pass(source, sketching)


@dataclass(frozen=True)
class FirstSums:
    """What the first pass found, for all the panel's assets."""

    moments: MomentSums
    # On the workers: `SketchSums`, or `GramSums` if the assets are few, or neither or both.
    sketch: Delayed | None = None
    gram: Delayed | None = None
    # What later passes found, where windows took them together: the statistical factors, and the
    # weight of the bars in which each asset has a return.
    components: Components | None = None
    present: np.ndarray | None = None
    # The columns that the Gram matrix is of, in order, if they are not all of the panel's.
    gram_columns: np.ndarray | None = None

    def in_gram(self, columns: np.ndarray) -> np.ndarray:
        """The places in the Gram matrix of these columns of the panel."""
        if self.gram_columns is None:
            return columns
        assert np.isin(columns, self.gram_columns).all()
        return np.searchsorted(self.gram_columns, columns)


def first_pass(runner: Runner, source: Source, plan: PassPlan) -> FirstSums:
    """Take a window's first pass, unless a prepared panel remembers it."""
    return runner.remembered(
        lambda: ("first pass", source.rows_key(), tokenize(plan.reduction)),
        partial(_first_pass, runner, source, plan),
        plan.reduction.partial_bytes(len(source.assets)),
    )


def _first_pass(runner: Runner, source: Source, plan: PassPlan) -> FirstSums:
    plan.reading.require(runner.workers)
    plan.solving.require([runner.solver])
    reduction = plan.reduction
    if isinstance(reduction, Sketching):
        with runner.stage("sketch", source.nbytes):
            sketch = runner.keep(fold(runner, "sketch", source, reduction), on=runner.solver)
            moments = runner.fetch(runner.task("moments", attrgetter("moments"), sketch))
        sums = FirstSums(moments, sketch=sketch)
    elif isinstance(reduction, Gram):
        with runner.stage("gram", source.nbytes):
            both = fold(runner, "gram", source, Combined(Moments(), reduction))
            both = runner.keep(both, on=runner.solver)
            moments = runner.fetch(part(runner, "moments", both, 0))
        some = reduction.columns if len(reduction.columns) < len(source.assets) else None
        sums = FirstSums(moments, gram=part(runner, "gram", both, 1), gram_columns=some)
    elif isinstance(reduction, SketchAndGram):
        with runner.stage("gram", source.nbytes):
            both = runner.keep(fold(runner, "gram", source, reduction), on=runner.solver)
            sketch, gram = part(runner, "sketch", both, 0), part(runner, "gram", both, 1)
            moments = runner.fetch(runner.task("moments", attrgetter("moments"), sketch))
        sums = FirstSums(moments, sketch, gram, gram_columns=reduction.columns)
    else:
        with runner.stage("moments", source.nbytes):
            sums = FirstSums(runner.fetch(fold(runner, "moments", source, reduction)))
    refuse_infinite(runner, source, sums.moments)
    return sums


def part(runner: Runner, name: str, combined: Delayed, index: int) -> Delayed:
    """The task that picks one result out of a `Combined` pass."""
    return runner.task(name, partial(_part, index), combined)


def _part(index: int, partials: Partials) -> object:
    return partials.parts[index]


@dataclass(frozen=True)
class SampleCovariance:
    """Of a window's universe. It is never formed whole: each product with it is a pass."""

    runner: Runner
    source: Source
    universe: Universe
    sums: FirstSums

    @cached_property
    def mean(self) -> np.ndarray:
        return self.sums.moments.mean[self.universe.columns]

    @cached_property
    def variances(self) -> np.ndarray:
        return sample_variances(self.sums.moments, self.source.divisor, self.universe)

    def key(self) -> tuple[object, ...]:
        """Equal for two samples of the same rows and assets, with the same sketch or Gram."""
        sums = [each.key for each in (self.sums.sketch, self.sums.gram) if each is not None]
        return self.source.rows_key(), tokenize(self.universe.columns), *sums

    def product_pass(self, portfolios: np.ndarray) -> Product:
        """The reduction that multiplies these portfolios, a row each."""
        return Product(self.universe.widened(portfolios), portfolios @ self.mean)

    def product_of(self, sums: ProductSums) -> np.ndarray:
        products = sums.covariance_times(self.sums.moments.mean, self.source.divisor)
        return products[:, self.universe.columns]

    def times(self, portfolios: np.ndarray, stage: str) -> np.ndarray:
        with self.runner.stage(stage, self.source.nbytes):
            task = fold(self.runner, stage, self.source, self.product_pass(portfolios))
            return self.product_of(self.runner.fetch(task))

    def with_sketch(self, compression: Compression) -> SampleCovariance:
        """The same, after a pass for a sketch if the first pass made none."""
        if self.sums.sketch is not None:
            return self
        plan = screening_pass(self.source, compression, self.runner.workers)
        sketch = first_pass(self.runner, self.source, plan).sketch
        return replace(self, sums=replace(self.sums, sketch=sketch))

    def with_gram(self) -> SampleCovariance:
        """The same, after a pass for the whole covariance if the first pass did not form it."""
        if self.sums.gram is not None and self.sums.gram_columns is None:
            return self
        plan = gram_pass(self.source, len(self.source.assets))
        gram = first_pass(self.runner, self.source, plan).gram
        return replace(self, sums=replace(self.sums, gram=gram, gram_columns=None))

    def gram_fits(self, size: int) -> bool:
        return gram_pass(self.source, size).fits(self.runner.workers)


def sample_variances(moments: MomentSums, divisor: float, universe: Universe) -> np.ndarray:
    variances = moments.variances(divisor)[universe.columns]
    # An asset may move only in bars whose weights have decayed to nothing.
    return np.maximum(variances, 1e-30 * variances.max())
