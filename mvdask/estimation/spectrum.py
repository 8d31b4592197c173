"""The eigenvalues that a report shows."""

from __future__ import annotations

from functools import partial

import numpy as np

from mvdask.backends import backend_for
from mvdask.estimation.first_pass import Scan, planned_sketch
from mvdask.options.compression import Compression
from mvdask.stream.fold import fold
from mvdask.stream.gram import GramSums
from mvdask.stream.sketch import SketchSums


def spectrum_of(scan: Scan, compression: Compression) -> np.ndarray:
    """Of the sketch, or of the covariance where that was formed instead; before shrinkage."""
    runner, source, sums = scan.runner, scan.source, scan.sketch
    sums = scan.gram if sums is None else sums
    with runner.stage("spectrum"):
        if sums is None:
            sums = fold(
                runner, "sketch", source, planned_sketch(runner, source, "exact", compression)
            )
        work = partial(_eigenvalues, scan.universe.columns, source.divisor)
        return runner.fetch(runner.task("spectrum", work, sums), on=runner.solver)


def _eigenvalues(columns: np.ndarray, divisor: float, sums: SketchSums | GramSums) -> np.ndarray:
    if isinstance(sums, GramSums):
        matrix = sums.cross[np.ix_(columns, columns)] / divisor
    else:
        rows = sums.factor_rows(columns, divisor, backend_for("cpu"))
        matrix = rows @ rows.T if len(rows) < len(columns) else rows.T @ rows
    return np.maximum(np.linalg.eigvalsh(matrix)[::-1], 0.0)
