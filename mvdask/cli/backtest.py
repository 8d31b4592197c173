from __future__ import annotations

from functools import partial
from typing import Any

import click

from mvdask.cli.mandate_options import mandate_options, objective_options
from mvdask.cli.options import json_option, on_cluster, storage_option
from mvdask.cli.outputs import OUTPUTS, output_options, write_outputs
from mvdask.cli.printing import print_backtest, run_and_print
from mvdask.cli.problem_options import method_options, target_options, universe_options
from mvdask.cli.read_options import read_options


@click.command("backtest")
@click.argument("source", nargs=-1, required=True)
@click.option(
    "--window", metavar="SPAN", required=True, help="History to use: 500 (bars), 60d, 6mo, 2y."
)
@click.option(
    "--every", "interval", metavar="SPAN", required=True, help="Time between rebalances, likewise."
)
@click.option("--expanding", is_flag=True, help="Let the window grow, from --window on.")
@target_options
@objective_options
@universe_options
@mandate_options
@method_options
@output_options
@json_option
@on_cluster
@storage_option
@read_options
def command(source: tuple[str, ...], interval: str, as_json: bool, **options: Any) -> None:
    """Walk forward through a panel, beside equal weights.

    Each rebalance sees only its window. Holdings drift until the next, and trades pay costs.
    """
    from mvdask.portfolio.backtest import backtest

    outputs = {name: options.pop(name) for name in OUTPUTS}
    run = partial(backtest, list(source), every=interval, **options)
    write_outputs(run_and_print(run, print_backtest, as_json), **outputs)


# Here --every is the time between rebalances, so the reading flag of that name takes another.
next(option for option in command.params if option.name == "every").opts = ["--resample"]
