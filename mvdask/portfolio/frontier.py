"""Many portfolios for the price of one."""

from __future__ import annotations

from mvdask.errors import NotCertifiedError
from mvdask.methods import method_for
from mvdask.options.declaration import takes
from mvdask.options.settings import FrontierSettings
from mvdask.portfolio.result import Frontier
from mvdask.portfolio.window import solve_window


@takes(FrontierSettings)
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
    found = solve_window(
        settings.source, settings, settings.sketch, int(settings.points), None, settings.spectrum
    )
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
    )
    if method_for(settings).must_certify and not result.certified:
        failed = sum(not point.certified for point in result.portfolios)
        raise NotCertifiedError(
            f"not certified: {failed} of {settings.points} points have a gap above the tolerance "
            f"of {settings.tolerance:g}, up to {result.gap:.2g}; raise `max_iterations` or "
            "`tolerance`",
            result,
        )
    return result
