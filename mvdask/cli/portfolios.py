"""The commands that solve: optimize, frontier and backtest, and risk-model for them."""

from __future__ import annotations

import glob
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

import mvdask
from mvdask.cli.flags import Command, flags, json_option, object_flags, on_cluster, storage_option
from mvdask.cli.printing import (
    print_backtest,
    print_frontier,
    print_json,
    print_portfolio,
    print_rows,
)
from mvdask.cli.terminal import say
from mvdask.errors import NotCertifiedError
from mvdask.ingestion.options import ReadOptions
from mvdask.options.risk_model import RiskModelSettings
from mvdask.options.settings import BacktestSettings, FrontierSettings, OptimizeSettings
from mvdask.report.outputs import Outputs

# The aims that give one portfolio, and so no frontier.
ONE_POINT = ("target_volatility", "risk_aversion", "max_sharpe", "risk_parity", "risk_budgets")


def _common_flags(command: Command) -> Command:
    """Add the output and cluster flags. A bad output is refused before a cluster starts."""
    placed = json_option(on_cluster(storage_option(command)))

    @object_flags("outputs", Outputs)
    @wraps(placed)
    def wrapped(outputs: Outputs, **given: Any) -> Any:
        outputs.check(input_files("constraints_previous_weights"))
        # Today's weights may replace yesterday's, but the trades may not.
        Outputs(trades=outputs.trades).check(input_files())
        return placed(outputs=outputs, **given)

    return wrapped


def input_files(skipped: str = "") -> list[str]:
    """The files that the command's arguments may name, directly or by a pattern."""
    given = click.get_current_context().params
    values = [v for name, v in given.items() if name != skipped and not name.startswith("outputs_")]
    flat = [
        item for value in values for item in (value if isinstance(value, tuple | list) else [value])
    ]
    flat += [part for item in flat if isinstance(item, str) for part in item.split(",")]
    return [file for item in flat if isinstance(item, str) for file in [item, *glob.glob(item)]]


@click.command()
@click.argument("source", nargs=-1)
@flags(OptimizeSettings, without=["read"])
@_common_flags
@object_flags("read", ReadOptions)
def optimize(outputs: Outputs, **given: Any) -> None:
    """Find the certified optimal portfolio of a panel.

    SOURCE is a store, a Zarr array, or files of prices or returns. With no target, it finds the
    least variance. A sketch alone is enough for --method sketch or str. A saved
    or supplied --risk-model needs no SOURCE.
    """
    _solve(mvdask.optimize, print_portfolio, outputs, spectrum=bool(outputs.report), **given)


@click.command()
@click.argument("source", nargs=-1)
@flags(FrontierSettings, without=["read", *ONE_POINT])
@_common_flags
@object_flags("read", ReadOptions)
def frontier(outputs: Outputs, **given: Any) -> None:
    """Trace the efficient frontier, with every point certified.

    The points run from the least risk to the highest return, and share their passes over SOURCE.
    """
    _solve(mvdask.frontier, print_frontier, outputs, spectrum=bool(outputs.report), **given)


@click.command()
@click.argument("source", nargs=-1, required=True)
@flags(BacktestSettings, without=["read"])
@_common_flags
# Here --every is the time between rebalances.
@object_flags("read", ReadOptions, renamed={"ReadOptions.every": "--resample"})
def backtest(**given: Any) -> None:
    """Walk forward through a panel, beside equal weights.

    Each rebalance sees only its window. Holdings drift until the next, and trades pay costs.
    """
    _solve(mvdask.backtest, print_backtest, **given)


@click.command("risk-model")
@click.argument("source", nargs=-1, required=True)
@click.option("--out", metavar="MODEL", required=True, help="The model's file: a path or a URL.")
@flags(RiskModelSettings, without=["read", "rank", "ridge", "condition"])
@json_option
@on_cluster
@storage_option
@object_flags("read", ReadOptions)
def risk_model(source: tuple[str, ...], out: str, as_json: bool, **options: Any) -> None:
    """Save a panel's factor model, for `optimize --risk-model`.

    MODEL is one NetCDF file, which xarray opens. Solving against it needs no panel.
    """
    from mvdask.panel.location import shown

    facts = {"model": shown(out)} | mvdask.risk_model(list(source), out, **options).to_dict()
    if as_json:
        print_json(facts)
    else:
        print_rows({name: value for name, value in facts.items() if value is not None})


def _solve(
    function: Callable[..., Any],
    show: Callable[[Any], None],
    outputs: Outputs,
    source: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Write the result's files and print it. An uncertified result is printed, but not written."""
    failure = None
    try:
        result = function(list(source), **options)
    except NotCertifiedError as error:
        if error.result is None:
            raise
        result, failure = error.result, error
    try:
        # First, as printing ends the command if its reader, such as `head`, has gone.
        if not failure:
            outputs.write(result)
    finally:
        if as_json:
            print_json(result.to_dict())
        else:
            show(result)
    if failure:
        say(f"error: {failure}")
        sys.exit(1)
