from __future__ import annotations

from typing import Any

import click

from mvdask.cli.mandate_options import mandate_options
from mvdask.cli.options import json_option, on_cluster, storage_option
from mvdask.cli.printing import print_frontier, run_and_print
from mvdask.cli.problem_options import method_options, universe_options
from mvdask.cli.read_options import read_options


@click.command("frontier")
@click.argument("source", nargs=-1, required=True)
@click.option("--points", default=20, show_default=True, help="How many portfolios.")
@universe_options
@mandate_options
@method_options
@json_option
@on_cluster
@storage_option
@read_options
def command(source: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Trace the efficient frontier, with every point certified.

    The points run from the least risk to the highest return, and share their passes over SOURCE.
    """
    from mvdask.portfolio.frontier import frontier

    run_and_print(lambda: frontier(list(source), **options), print_frontier, as_json)
