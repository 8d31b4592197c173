"""`frontier`: efficient portfolios from the least risk to the highest return."""

from __future__ import annotations

from mvdask.options.settings import FrontierSettings
from mvdask.portfolio.result import Frontier
from mvdask.portfolio.verb import certified, verb
from mvdask.portfolio.window import solve_source


@verb(FrontierSettings)
def frontier(settings: FrontierSettings) -> Frontier:
    """Trace the efficient frontier, from the least risk to the highest return.

    The portfolios are equally spaced in return after costs. They share their passes over the
    panel, and each is certified. The parameters not listed here are those of `optimize`. Of
    `objective`, only the benchmark and the risk-free rate apply.

    Parameters
    ----------
    source : path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns.
    points : int
        How many portfolios.

    Returns
    -------
    Frontier
        The portfolios, and a table of their annual returns and volatilities.

    Raises
    ------
    InputError, NotCertifiedError
        As `optimize` does.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0.001, 0.01, (500, 4))
    >>> frontier = mvdask.frontier(returns, points=5, periods_per_year=252)
    >>> len(frontier.portfolios), frontier.certified
    (5, True)
    """
    found = solve_source(settings)
    first = found.portfolios[0]
    result = Frontier(
        portfolios=found.portfolios,
        asset_statistics=found.asset_statistics,
        excluded=first.excluded,
        passes=first.passes or 0,
        method=first.method,
        device=first.device,
        seconds=first.seconds,
        spectrum=first.spectrum,
        warnings=first.warnings,
    )
    return certified(result, settings)
