"""Simulated panels. Any chunk can be drawn on its own, and a longer panel extends a shorter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

BARS_A_DAY = 48
DAYS_A_YEAR = 244
FIRST_YEAR = 2015
SECTORS = 30
STYLES = 8
# The geometric model ends where a factor's volatility falls below this share of the first's.
SMALLEST_FACTOR = 1e-6


def bar_times(periods: int) -> pd.DatetimeIndex:
    """Five-minute bars on a mainland Chinese calendar: 244 days a year, with a lunch break."""
    years = -(-periods // (BARS_A_DAY * DAYS_A_YEAR))
    days = []
    for year in range(FIRST_YEAR, FIRST_YEAR + years):
        dates = np.arange(f"{year}-01-01", f"{year + 1}-01-01", dtype="M8[D]")
        weekdays = dates[np.is_busday(dates)]
        holidays = np.linspace(0, len(weekdays), len(weekdays) - DAYS_A_YEAR, endpoint=False)
        days.append(np.delete(weekdays, holidays.astype(int)))
    half_day = 5 * np.arange(1, BARS_A_DAY // 2 + 1)
    minutes = np.concatenate([570 + half_day, 780 + half_day]).astype("m8[m]")
    stamps = (np.concatenate(days)[:, None] + minutes).ravel()[:periods]
    return pd.DatetimeIndex(stamps, name="time").as_unit("ns")


def asset_names(assets: int) -> pd.Index:
    return pd.Index([f"A{number:05d}" for number in range(assets)], name="asset")


def _draws(seed: int, *stream: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, *stream]))


@dataclass(frozen=True)
class Market:
    """A market factor, 30 sectors, 8 styles and own noise, with a busy open."""

    seed: int
    loadings: np.ndarray
    own_volatility: np.ndarray
    drift: np.ndarray

    @classmethod
    def draw(cls, assets: int, seed: int) -> Market:
        draws = _draws(seed, 0)
        loadings = np.zeros((1 + SECTORS + STYLES, assets), np.float32)
        loadings[0] = 1.1e-3 * np.maximum(draws.normal(1, 0.3, assets), 0.1)
        sector = draws.integers(SECTORS, size=assets)
        loadings[1 + sector, np.arange(assets)] = 7e-4 * draws.normal(1, 0.3, assets)
        loadings[1 + SECTORS :] = 2.5e-4 * draws.standard_normal((STYLES, assets))
        own = 3.2e-3 * draws.lognormal(0, 0.3, assets)
        drift = draws.normal(1e-5, 1e-5, assets)
        return cls(seed, loadings, own.astype(np.float32), drift.astype(np.float32))

    def returns(self, start: int, stop: int) -> np.ndarray:
        rows = stop - start
        factors = _draws(self.seed, 1, start).standard_normal(
            (rows, len(self.loadings)), np.float32
        )
        factors[:, 0] = _draws(self.seed, 2, start).standard_t(5, rows)
        values = _draws(self.seed, 3, start).standard_normal((rows, len(self.drift)), np.float32)
        values *= self.own_volatility
        values += factors @ self.loadings
        bar = np.arange(start, stop) % BARS_A_DAY
        values *= ((1 + 1.2 * np.exp(-bar / 4)) / 1.15).astype(np.float32)[:, None]
        values += self.drift
        return values


@dataclass(frozen=True)
class GeometricSpectrum:
    """The paper's synthetic model: random directions whose volatilities fall by `decay` each."""

    seed: int
    loadings: np.ndarray
    drift: np.ndarray

    @classmethod
    def draw(cls, assets: int, seed: int, decay: float) -> GeometricSpectrum:
        draws = _draws(seed, 0)
        rank = min(assets, int(np.log(SMALLEST_FACTOR) / np.log(decay)) + 1)
        directions = np.linalg.qr(draws.standard_normal((assets, rank)))[0].T
        volatility = decay ** np.arange(rank)
        volatility *= 4e-3 * np.sqrt(assets / (volatility @ volatility))
        return cls(seed, volatility[:, None] * directions, draws.normal(1e-5, 1e-5, assets))

    def returns(self, start: int, stop: int) -> np.ndarray:
        factors = _draws(self.seed, 1, start).standard_normal((stop - start, len(self.loadings)))
        return factors @ self.loadings + self.drift
