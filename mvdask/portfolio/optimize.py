"""A panel goes in, and the certified optimal portfolio comes out."""

from __future__ import annotations

from mvdask.options.settings import OptimizeSettings
from mvdask.portfolio.result import Portfolio
from mvdask.portfolio.verb import certified, verb
from mvdask.portfolio.window import solve_source


@verb(OptimizeSettings)
def optimize(settings: OptimizeSettings) -> Portfolio:
    """Find the certified optimal portfolio of a panel.

    By default it minimises the variance x'Σx over weights x that sum to 1 and lie within their
    bounds. It runs on the current Dask client, or on threads where there is none. Passing None
    for an option means its default.

    Parameters
    ----------
    source : path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns: a store, a file or folder, a DataFrame, or a NumPy, Dask, Zarr
        or xarray array. It may be left out if `estimates` has a `FactorModel`.
    test_start : date, optional
        Estimate on the bars before this, and report on the rest in the result's `test`.
    target_return : float, optional
        The annual return to reach, 0.12 for 12%: the mean per period times `periods_per_year`.
    target_quantile : float, optional
        In place of `target_return`, this quantile of the assets' mean returns.
    start, end : date, optional
        The window's first and last bar. A bare date means its whole day.
    window : int or str, optional
        In place of `start`, the latest bars up to `end`, or before `test_start`: a number of bars,
        or a duration such as "60d", "6mo" or "2y".
    kind : {"prices", "returns"}, optional
        What the values are, where detection is unsure or wrong.
    read : ReadOptions, optional
        How to read files, or which view of a panel to take.
    storage_options : dict, optional
        fsspec's options for URLs.
    keep_rows : bool
        Keep a remote panel's rows on the workers for the run, in memory or on their scratch disks,
        and any panel's on their GPUs, where they fit. Otherwise each pass reads them again.
    min_weight, max_weight : float, or Series or dict by asset
        Bounds on each weight, as a fraction of wealth. Assets left out get the default.
    objective : Objective, optional
        Another aim than the least variance.
    constraints : Constraints, optional
        Further limits, and trading costs.
    estimates : Estimates, optional
        Expected returns, a risk model, a half-life or shrinkage.
    min_coverage : float
        Assets with returns in a smaller share of the bars are excluded.
    max_stale : int
        How many of the window's last dates an asset may have no price on, and still be traded.
        An asset that cannot be traded is not bought, and a holding of it stays as it is.
    cross_validate : bool
        Also solve the mandate without each of five blocks of dates, and measure it on the daily
        returns of the block left out. That gives the result's `forecast_volatility`.
    periods_per_year : float, optional
        Annualises returns and variances. By default it is found from the timestamps.
    method : {"exact", "full", "sketch", "str"}
        "exact" and "full" find the optimum. "sketch" and "str" solve a compressed model.
    tolerance : float
        The relative gap to the optimum that must be proven.
    device : {"auto", "cpu", "cuda"}
        Where the kernels run. "auto" takes a GPU that passes its check.
    compression : Compression, optional
        The sketch's size and seed, and the rank and ridge of "str".
    solver : SolverOptions, optional
        The solver's iteration limit and step rules.
    sketch : Sketch or path, optional
        A stored sketch of the window, which saves the first pass. "sketch" and "str" then need no
        `source`; without one, their figures are the model's and uncertified.
    spectrum : bool
        Also find the eigenvalues that a report shows.
    capital, prices, lot_size, previous_shares : optional
        As for `allocate`. The result's `allocation` then has the trades in whole lots.

    Returns
    -------
    Portfolio
        The weights, of shape (assets,), with their return, risk and proven gap.

    Raises
    ------
    InputError
        If the input is bad, or no portfolio meets the limits.
    NotCertifiedError
        If "exact" or "full" leaves the gap above `tolerance`.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (500, 3))
    >>> portfolio = mvdask.optimize(returns, max_weight=0.5, periods_per_year=252)
    >>> print(f"{portfolio.weights.max():.2f}", portfolio.certified)
    0.50 True
    """
    return certified(solve_source(settings).portfolios[0], settings)
