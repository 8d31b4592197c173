"""The made-up data behind the stored things. NumPy never changes `RandomState`'s stream."""

from pathlib import Path

import numpy as np
import pandas as pd

RELEASES = ("0.1.0", "0.2.0")
# A job's state names its files in full. One at this URL can be put back exactly where it ran.
BUCKET = "memory://mvdask-release"

ASSETS = [f"A{number}" for number in range(8)]
SECTORS = {asset: ("oil", "tech")[number % 2] for number, asset in enumerate(ASSETS)}
EQUAL = dict.fromkeys(ASSETS, 1 / len(ASSETS))
# How many of the prices, and of the intraday returns, the release saw. The rest come later.
SEEN, SEEN_INTRADAY = 301, 8300
# From 0.2.0 on, a store is also told of this change of name and this split of 2 for 1.
RENAME, SPLIT_ASSET, SPLIT_DATE = {"A7": "B7"}, "A2", "2023-06-01"
CAPITAL, LOT = 1_000_000, 10


def surface_of(release):
    return Path(__file__).with_name(f"surface-{release}.json")


def archive_of(release):
    return Path(__file__).with_name(f"stored-{release}.tar.xz")


def unadjusted(prices):
    """The prices as a vendor gives them that does not adjust for the split."""
    prices = prices.copy()
    prices.loc[SPLIT_DATE:, SPLIT_ASSET] /= 2
    return prices


def _prices():
    draws = np.random.RandomState(7)
    common = draws.standard_normal((340, 1)) * np.linspace(0.003, 0.007, 8)
    own = draws.standard_normal((340, 8)) * np.linspace(0.005, 0.014, 8)
    levels = 50 * np.cumprod(1 + common + own + np.linspace(2e-4, 1e-3, 8), axis=0)
    dates = pd.bdate_range("2023-01-02", periods=340, name="date")
    return pd.DataFrame(levels.round(4), dates, ASSETS)


def _intraday():
    """More than a chunk of 8,192 bars, on a coarse grid so that it packs small."""
    steps = np.random.RandomState(8).randint(-8, 9, (8400, 3)) * np.array([1, 2, 3])
    days = pd.bdate_range("2023-01-02", periods=168).repeat(50)
    clock = pd.to_timedelta(np.tile(575 + 5 * np.arange(50), 168), unit="min")
    return pd.DataFrame(steps / 2**13, (days + clock).rename("time"), ASSETS[:3])


PRICES, INTRADAY = _prices(), _intraday()
# As a store holds them.
RETURNS = PRICES.pct_change().iloc[1:].astype(np.float32).astype(float)
SEEN_RETURNS = RETURNS[: SEEN - 1]
