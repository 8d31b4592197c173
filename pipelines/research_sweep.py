"""Test a momentum signal: compute it from the lazy panel, sweep it, and compare the settings.

python pipelines/research_sweep.py panel.zarr --window 500 --every 60
"""

from __future__ import annotations

import click
import numpy as np
import pandas as pd
import xarray as xr

import mvdask

# The share of an asset's past growth, over the others', that is expected to go on.
PERSISTENCE = 0.1
RISK_AVERSIONS = (3, 30)
SHOWN = ["annual_return", "annual_volatility", "sharpe_ratio"]
SHOWN += ["sharpe_ratio_first_half", "sharpe_ratio_second_half", "certified"]


def growth_by_block(returns: xr.DataArray, bars: int) -> pd.DataFrame:
    """Each asset's log growth over blocks of bars, dated by the last bar, when it is known.

    This is one pass over the panel, and only the blocks' sums come back.
    """
    growth = np.log1p(returns.astype(float).clip(min=-0.99).fillna(0))
    sums = growth.coarsen(time=bars, boundary="trim").sum().to_numpy()
    return pd.DataFrame(
        sums, returns.get_index("time")[bars - 1 :: bars], returns.get_index("asset")
    )


def momentum(growth: pd.DataFrame, blocks: int, blocks_per_year: float) -> pd.DataFrame:
    """Annual expected returns. Each row uses only the blocks up to its own date."""
    past = growth.rolling(blocks, min_periods=1).mean() * blocks_per_year
    return PERSISTENCE * past.sub(past.mean(axis=1), axis=0)


@click.command(help=__doc__)
@click.argument("store")
@click.option("--window", default=500, help="Bars behind each risk estimate.")
@click.option("--every", default=60, help="Bars between rebalances, and in a block of the signal.")
@click.option("--lookback", multiple=True, default=[1, 4], help="Blocks that the signal averages.")
@click.option("--max-weight", default=0.1, help="The cap on each holding.")
@click.option("--out", help="Write the whole comparison to this CSV file.")
def main(
    store: str, window: int, every: int, lookback: list[int], max_weight: float, out: str | None
) -> None:
    growth = growth_by_block(mvdask.open_panel(store), every)
    if not isinstance(growth.index, pd.DatetimeIndex) or len(growth) < 2 or window < every:
        raise click.UsageError("give a panel with dates, and an --every within the --window")
    blocks_per_year = pd.Timedelta(days=365.25) / growth.index.diff().mean()
    signals = {blocks: momentum(growth, blocks, blocks_per_year) for blocks in lookback}
    settings = {
        f"lookback {blocks}, risk aversion {aversion}": {
            "expected_returns": signal,
            "risk_aversion": aversion,
        }
        for blocks, signal in signals.items()
        for aversion in RISK_AVERSIONS
    }
    shared = {"window": window, "every": every, "max_weight": max_weight, "trading_cost": 0.001}
    with mvdask.prepare(store) as panel:
        # The last setting has no signal: it is what the others have to beat.
        found = mvdask.backtest_many(panel, settings | {"least variance": {}}, **shared)
    click.echo(found.table.filter(items=SHOWN).round(3).to_string())
    click.echo("A setting that leads in only one half had luck.")
    if out:
        found.table.to_csv(out)
    if found.errors:
        raise click.ClickException(f"{len(found.errors)} of the settings failed")


if __name__ == "__main__":
    main()
