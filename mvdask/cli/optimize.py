from __future__ import annotations

import sys
from typing import Any

import click

from mvdask.cli.options import json_option, on_cluster, storage_option
from mvdask.cli.problem_options import method_options, target_options, universe_options
from mvdask.cli.read_options import read_options
from mvdask.errors import NotCertifiedError


@click.command("optimize")
@click.argument("source", nargs=-1)
@target_options
@universe_options
@method_options
@click.option("--sketch", metavar="SKETCH", help="Skip the first pass, with a stored sketch.")
@click.option("--out", type=click.Path(dir_okay=False), help="Write the weights to this file.")
@json_option
@on_cluster
@storage_option
@read_options
def command(source: tuple[str, ...], out: str | None, as_json: bool, **options: Any) -> None:
    """Find the certified optimal portfolio of a panel.

    SOURCE is a store, a Zarr array, or files of prices or returns. With no target, it finds the
    least variance. A sketch alone is enough for --method sketch or str.
    """
    from mvdask.cli.printing import print_json, print_portfolio
    from mvdask.cli.terminal import say
    from mvdask.portfolio.optimize import optimize
    from mvdask.report.weights import write_weights

    failure = None
    try:
        portfolio = optimize(list(source), **options)
    except NotCertifiedError as error:
        portfolio, failure = error.result, error
    if as_json:
        print_json(portfolio.to_dict())
    else:
        print_portfolio(portfolio)
    if failure:
        say(f"error: {failure}")
        sys.exit(1)
    if out:
        write_weights(portfolio, out)
