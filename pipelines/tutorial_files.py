"""Writes the simulated vendor files that docs/tutorial.md works on, into the current folder.

    python tutorial_files.py             # two years of bars, a signal, sectors and costs
    python tutorial_files.py --next-day  # one more day of bars, as a nightly feed delivers it

The signal is made to predict returns, as no real one does so reliably.
"""

from pathlib import Path

import click
import numpy as np
import pandas as pd

SECTORS = ["Energy", "Finance", "Health", "Industry", "Retail", "Tech"]
SYMBOLS = pd.Index([f"{name[:3].upper()}{n:02d}" for name in SECTORS for n in range(20)])
SECTOR_OF = np.repeat(np.arange(len(SECTORS)), 20)
DAYS = pd.bdate_range("2023-01-02", "2025-01-02").drop(pd.Timestamp("2025-01-01"))
TIMES = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in DAYS for hour in range(10, 17)])
BARS_A_YEAR = 7 * 261
CAPITAL = 50e6


def simulate(draws: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The prices, and each month end's expected annual returns for the month after it."""
    count, months = len(SYMBOLS), TIMES.to_period("M")
    alpha = draws.normal(0, 0.06, (months.nunique(), count))
    for month in range(1, len(alpha)):
        alpha[month] = 0.8 * alpha[month - 1] + 0.6 * alpha[month]
    market = draws.normal(0, 0.16, (len(TIMES), 1)) * draws.uniform(0.6, 1.4, count)
    sector = draws.normal(0, 0.12, (len(TIMES), len(SECTORS)))[:, SECTOR_OF]
    own = draws.normal(0, 1, (len(TIMES), count)) * draws.uniform(0.15, 0.4, count)
    returns = (
        alpha[months.factorize()[0]] / BARS_A_YEAR + (market + sector + own) / BARS_A_YEAR**0.5
    )
    prices = draws.uniform(20, 200, count) * np.cumprod(1 + returns, axis=0)
    month_ends = pd.bdate_range(DAYS[0], DAYS[-1], freq="BME", name="date")
    return pd.DataFrame(prices, TIMES, SYMBOLS), pd.DataFrame(alpha[1:], month_ends, SYMBOLS)


def write_bars(prices: pd.DataFrame, name: str) -> None:
    bars = prices.rename_axis(index="timestamp", columns="symbol").stack().rename("close")
    bars.to_csv(Path("vendor", f"bars-{name}.csv"), float_format="%.4f")


@click.command()
@click.option("--next-day", is_flag=True, help="Deliver 2 January 2025.")
def main(next_day: bool) -> None:
    draws = np.random.default_rng(0)
    prices, signal = simulate(draws)
    if next_day:
        write_bars(prices.loc["2025-01-02"], "2025-01-02")
        return
    Path("vendor").mkdir(exist_ok=True)
    prices = prices.loc[:"2024-12-31"]
    for month, bars in prices.groupby(prices.index.to_period("M")):
        write_bars(bars, str(month))
    signal.to_csv("signal.csv", float_format="%.4f")
    sectors = pd.Series(np.array(SECTORS)[SECTOR_OF], SYMBOLS, name="sector")
    sectors.to_csv("sectors.csv", index_label="asset")
    limits = pd.DataFrame({"min": "-1%", "max": "1%"}, SECTORS)
    limits.to_csv("sector_limits.csv", index_label="sector")
    volume = draws.lognormal(np.log(1e8), 0.7, len(SYMBOLS))
    daily_volatility = prices.pct_change().std() * 7**0.5
    costs = {"trading_cost": 0.0003, "impact": 0.5 * daily_volatility * (CAPITAL / volume) ** 0.5}
    pd.DataFrame(costs).to_csv("costs.csv", index_label="asset", float_format="%.5f")


if __name__ == "__main__":
    main()
