"""Certified mean-variance portfolios for return panels too large for memory."""

import sys
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from mvdask.moved import MovedClassFinder

__version__ = "0.3.0"

# Type checkers follow these imports. At run time `__getattr__` makes each on first use, so that
# `import mvdask` is instant.
if TYPE_CHECKING:
    from mvdask import theory as theory
    from mvdask.errors import InputError, MvdaskError, MvdaskWarning, NotCertifiedError
    from mvdask.ingestion.ingest import ingest
    from mvdask.ingestion.options import ReadOptions
    from mvdask.mandate.factor_model import FactorModel
    from mvdask.options.compression import Compression
    from mvdask.options.estimates import Estimates
    from mvdask.options.mandate import Constraints, Objective
    from mvdask.options.table import Table
    from mvdask.panel.lazy import open_panel
    from mvdask.portfolio.allocate import allocate
    from mvdask.portfolio.allocation import Allocation
    from mvdask.portfolio.analysis import Analyses, Analysis
    from mvdask.portfolio.analyze import analyze
    from mvdask.portfolio.backtest import backtest
    from mvdask.portfolio.batch import Batch
    from mvdask.portfolio.estimator import MeanVariance as MeanVariance
    from mvdask.portfolio.frontier import frontier
    from mvdask.portfolio.many import backtest_many, optimize_many
    from mvdask.portfolio.optimize import optimize
    from mvdask.portfolio.performance import Backtest
    from mvdask.portfolio.prepare import prepare
    from mvdask.portfolio.result import Frontier, Portfolio
    from mvdask.portfolio.risk_model import risk_model
    from mvdask.portfolio.sketch import sketch
    from mvdask.portfolio.solve import solve
    from mvdask.portfolio.suspects import suspect_prices
    from mvdask.portfolio.synth import synth
    from mvdask.report.html import write_report
    from mvdask.report.weights import write_trades, write_weights
    from mvdask.sketches.sketch import Sketch
    from mvdask.solver.options import SolverOptions

# `MeanVariance` is left out because it needs scikit-learn, which `import *` must not.
__all__ = [
    "Allocation",
    "Analyses",
    "Analysis",
    "Backtest",
    "Batch",
    "Compression",
    "Constraints",
    "Estimates",
    "FactorModel",
    "Frontier",
    "InputError",
    "MvdaskError",
    "MvdaskWarning",
    "NotCertifiedError",
    "Objective",
    "Portfolio",
    "ReadOptions",
    "Sketch",
    "SolverOptions",
    "Table",
    "allocate",
    "analyze",
    "backtest",
    "backtest_many",
    "frontier",
    "ingest",
    "open_panel",
    "optimize",
    "optimize_many",
    "prepare",
    "risk_model",
    "sketch",
    "solve",
    "suspect_prices",
    "synth",
    "write_report",
    "write_trades",
    "write_weights",
]

sys.meta_path.append(MovedClassFinder())


@cache
def _homes() -> dict[str, str]:
    """The module of each name that this file imports for type checkers."""
    import ast

    source = ast.parse(__spec__.loader.get_source(__name__))  # type: ignore
    block = next(node for node in source.body if isinstance(node, ast.If))
    imports = [node for node in block.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "theory":
            return import_module("mvdask.theory")
        if name not in _homes():
            raise AttributeError(f"module 'mvdask' has no attribute {name!r}")
        return getattr(import_module(_homes()[name]), name)


def __dir__() -> list[str]:
    return __all__
