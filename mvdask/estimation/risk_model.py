"""`RiskModel`: all that a method may ask about a window's covariance Σ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.backends.interface import Backend
from mvdask.cached import cached_property
from mvdask.estimation.first_pass import SampleCovariance, screening_pass
from mvdask.options.compression import Compression
from mvdask.risk import screening
from mvdask.risk.covariance import Covariance, DenseCovariance, FactorCovariance
from mvdask.risk.factors import Factors
from mvdask.runtime.runner import Runner
from mvdask.runtime.side_by_side import Call, side_by_side
from mvdask.stream.fold import fold
from mvdask.stream.gram import GramSums
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.sketch import Sketching, SketchSums

Form = TypeVar("Form", bound=Covariance, covariant=True)


class CovarianceTask(NamedTuple, Generic[Form]):
    """A covariance that the solving worker builds, as `build(backend, *inputs)`."""

    build: Callable[..., Form]
    inputs: Sequence[Delayed]


class RiskModel(ABC):
    """Vectors cover the window's universe, and figures are per period."""

    runner: Runner
    # A diagonal that is known to lie under Σ: Σ − diag(it) is still a covariance.
    diagonal: np.ndarray
    # The intensity of shrinkage, and whether Ledoit-Wolf's had to be estimated.
    shrinkage: float = 0.0
    shrinkage_estimated: bool = False
    # False if Σ only stands in for the covariance that was asked for, so that nothing is proven.
    is_exact: bool = True
    # The factors that Σ rests on, if any.
    factors: Factors | None = None
    # Whether NPGA suits `in_memory`. Newton's method is quicker on factors.
    suits_npga: bool = False

    def in_memory(self) -> Covariance | None:
        """Σ itself, if this process has it."""
        return None

    def whole(self) -> CovarianceTask[DenseCovariance] | None:
        """Σ itself, if the first pass formed it on a worker."""
        return None

    @property
    @abstractmethod
    def variances(self) -> np.ndarray:
        """Σ's diagonal."""

    @abstractmethod
    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        """Σx for each row x."""

    def sketched(self) -> CovarianceTask[FactorCovariance]:
        """Σ with the sketch in place of the bars. Only a model without `factors` is asked."""
        raise NotImplementedError

    def spectrum(self, compression: Compression) -> np.ndarray:
        """The eigenvalues that a report shows, largest first, before shrinkage."""
        raise NotImplementedError


@dataclass(frozen=True)
class PanelRisk(RiskModel):
    """Σ = share·(the sample covariance) + diag(diagonal). Its products and blocks take passes."""

    sample: SampleCovariance
    share: float
    diagonal: np.ndarray
    shrinkage: float = 0.0
    shrinkage_estimated: bool = False
    # Whether the approximation's factors were measured on the panel, and not on the sketch alone.
    is_measured = False

    @property
    def runner(self) -> Runner:  # type: ignore[override]
        return self.sample.runner

    @cached_property
    def variances(self) -> np.ndarray:
        return self.share * self.sample.variances + self.diagonal

    @property
    def divisor(self) -> float:
        """What turns a Gram matrix into the sample's part of Σ."""
        return self.sample.source.divisor / self.share if self.share else np.inf

    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        return self.share * self.sample.times(portfolios, stage) + self.diagonal * portfolios

    def product_of(self, sums: ProductSums, portfolios: np.ndarray) -> np.ndarray:
        """`times`, from a pass that the caller made with `sample.product_pass`."""
        return self.share * self.sample.product_of(sums) + self.diagonal * portfolios

    def block(
        self, assets: np.ndarray, strips: Sequence[Delayed]
    ) -> CovarianceTask[DenseCovariance]:
        """Σ's rows and columns for these assets, from the Gram passes that added them in turn."""
        return CovarianceTask(partial(_from_strips, self.divisor, self.diagonal[assets]), strips)

    def whole(self) -> CovarianceTask[DenseCovariance] | None:
        if (gram := self.sample.sums.gram) is None:
            return None
        columns = self.sample.sums.in_gram(self.sample.universe.columns)
        return CovarianceTask(partial(_from_gram, columns, self.divisor, self.diagonal), [gram])

    def approximation(self) -> FactorCovariance | None:
        """A few factors plus a diagonal, with Σ's variances, if the first pass made a sketch."""
        approximate_together([self])
        return self._approximations[0] if self._approximations else None

    @cached_property
    def _approximations(self) -> list[FactorCovariance]:
        """It has the approximation once that is found."""
        return []

    def refining_pass(self, model: FactorCovariance) -> Product:
        """The products that measure the approximation's factors on the panel itself."""
        portfolios = screening.factor_portfolios(model.rows, self.sample.variances)
        return replace(self.sample.product_pass(portfolios), is_rough=True)

    def refined(self, model: FactorCovariance, sums: ProductSums) -> FactorCovariance:
        portfolios = screening.factor_portfolios(model.rows, self.sample.variances)
        products = self.sample.product_of(sums)
        return self._with_factors(screening.nystrom_loadings(portfolios, products))

    def _with_factors(self, loadings: np.ndarray) -> FactorCovariance:
        """Σ, with these factors and what they leave in place of the sample covariance."""
        own = self.share * screening.own_variances(loadings, self.sample.variances)
        return FactorCovariance(self.share**0.5 * loadings, backend_for("cpu"), own + self.diagonal)

    def sketched(self) -> CovarianceTask[FactorCovariance]:
        assert self.sample.sums.sketch is not None
        build = partial(_from_sketch, self.sample.universe.columns, self.divisor, self.diagonal)
        return CovarianceTask(build, [self.sample.sums.sketch])

    def spectrum(self, compression: Compression) -> np.ndarray:
        runner, source, found = self.runner, self.sample.source, self.sample.sums
        sums, columns = found.sketch, self.sample.universe.columns
        if sums is None and found.gram is not None:
            sums, columns = found.gram, found.in_gram(columns)
        if sums is None:
            sketching = screening_pass(source, compression, runner.workers).reduction
            sums = fold(runner, "sketch", source, sketching)
        return _spectrum(runner, columns, source.divisor, sums)


def approximate_together(risks: Sequence[PanelRisk]) -> None:
    """Find side by side the approximations that these windows have yet to get from a sketch."""
    wanting, calls, runner = [], [], risks[0].runner
    for risk in risks:
        sketch, columns = risk.sample.sums.sketch, risk.sample.universe.columns
        if not (sketch is None or risk.is_measured or risk._approximations):
            wanting.append(risk)
            calls.append(Call(partial(_loadings, columns, runner.device), [sketch]))
    if calls:
        memory = Sketching().model_bytes(len(risks[0].sample.source.assets))
        found = runner.remembered(
            lambda: ("approximations", *(risk.sample.key() for risk in wanting)),
            partial(side_by_side, runner, "screen", calls, memory),
            sum(8 * screening.FACTORS * len(risk.diagonal) for risk in wanting),
        )
        for risk, rows in zip(wanting, found, strict=True):
            risk._approximations.append(risk._with_factors(rows * np.sqrt(risk.sample.variances)))


@dataclass(frozen=True)
class SketchRisk(RiskModel):
    """A stored sketch with no panel: its own covariance has to stand in for the sample's."""

    runner: Runner
    sketch: Delayed
    columns: np.ndarray
    divisor: float
    sample_variances: np.ndarray
    diagonal: np.ndarray
    shrinkage: float = 0.0
    is_exact = False

    @cached_property
    def variances(self) -> np.ndarray:
        return (1 - self.shrinkage) * self.sample_variances + self.diagonal

    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        build, inputs = self.sketched()
        task = self.runner.task("model", partial(_factor_times, build, portfolios), *inputs)
        return self.runner.fetch(task)

    def sketched(self) -> CovarianceTask[FactorCovariance]:
        divisor = self.divisor / (1 - self.shrinkage) if self.shrinkage < 1 else np.inf
        build = partial(_from_sketch, self.columns, divisor, self.diagonal)
        return CovarianceTask(build, [self.sketch])

    def spectrum(self, compression: Compression) -> np.ndarray:
        return _spectrum(self.runner, self.columns, self.divisor, self.sketch)


def _from_strips(
    divisor: float, diagonal: np.ndarray, backend: Backend, *strips: GramSums
) -> DenseCovariance:
    matrix = np.empty((len(diagonal), len(diagonal)))
    for strip in strips:
        stop = strip.cross.shape[1]
        start = stop - len(strip.cross)
        matrix[start:stop, :stop] = strip.cross
        matrix[:start, start:stop] = strip.cross[:, :start].T
    matrix /= divisor
    return DenseCovariance(backend.to_device(matrix), backend, diagonal)


def _from_gram(
    columns: np.ndarray, divisor: float, diagonal: np.ndarray, backend: Backend, gram: GramSums
) -> DenseCovariance:
    matrix = gram.cross.take(columns, axis=0).take(columns, axis=1) / divisor
    return DenseCovariance(backend.to_device(matrix), backend, diagonal)


def _from_sketch(
    columns: np.ndarray, divisor: float, diagonal: np.ndarray, backend: Backend, sketch: SketchSums
) -> FactorCovariance:
    return FactorCovariance(sketch.factor_rows(columns, divisor, backend), backend, diagonal)


def _loadings(columns: np.ndarray, device: str, sketch: SketchSums) -> np.ndarray:
    backend = backend_for(device)
    return screening.leading_loadings(sketch.factor_rows(columns, 1.0, backend), backend)


def _factor_times(
    build: Callable[..., FactorCovariance], portfolios: np.ndarray, sketch: SketchSums
) -> np.ndarray:
    model = build(backend_for("cpu"), sketch)
    return portfolios @ model.rows.T @ model.rows + model.ridge * portfolios


def _spectrum(runner: Runner, columns: np.ndarray, divisor: float, sums: Delayed) -> np.ndarray:
    with runner.stage("spectrum"):
        return runner.solve("spectrum", partial(_eigenvalues, columns, divisor), sums)


def _eigenvalues(columns: np.ndarray, divisor: float, sums: SketchSums | GramSums) -> np.ndarray:
    if isinstance(sums, GramSums):
        matrix = sums.cross[np.ix_(columns, columns)] / divisor
    else:
        rows = sums.factor_rows(columns, divisor, backend_for("cpu"))
        matrix = rows @ rows.T if len(rows) < len(columns) else rows.T @ rows
    return np.maximum(np.linalg.eigvalsh(matrix)[::-1], 0.0)
