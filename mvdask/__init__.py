"""Certified mean-variance portfolios for return panels too large for memory."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Every public name and its home. They load on first use, so `import mvdask` is instant.
_HOMES = {
    "InputError": "errors",
    "MvdaskError": "errors",
    "NotCertifiedError": "errors",
    "MvdaskWarning": "errors",
    "Compression": "options.compression",
    "Portfolio": "portfolio.result",
    "Frontier": "portfolio.result",
    "Backtest": "portfolio.performance",
    "Objective": "options.mandate",
    "Constraints": "options.mandate",
    "Estimates": "options.mandate",
    "ReadOptions": "ingestion.options",
    "SolverOptions": "solver.options",
    "synth": "stream.synth",
    "open_panel": "panel.lazy",
    "ingest": "ingestion.ingest",
    "sketch": "sketches.build",
    "Sketch": "sketches.sketch",
    "optimize": "portfolio.optimize",
    "frontier": "portfolio.frontier",
    "backtest": "portfolio.backtest",
    "solve": "portfolio.solve",
    "write_report": "report.html",
    "write_trades": "report.weights",
    "write_weights": "report.weights",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "theory":
        return import_module("mvdask.theory")
    if name == "MeanVariance":
        # It needs an extra, so it is kept out of `__all__`.
        return import_module("mvdask.portfolio.estimator").MeanVariance
    if name not in _HOMES:
        raise AttributeError(f"module 'mvdask' has no attribute {name!r}")
    return getattr(import_module(f"mvdask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
