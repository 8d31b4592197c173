from __future__ import annotations

from functools import partial
from typing import Any

import click

from mvdask.cli.mandate_options import mandate_options
from mvdask.cli.options import json_option, on_cluster, storage_option
from mvdask.cli.outputs import OUTPUTS, output_options, write_outputs
from mvdask.cli.printing import print_frontier, run_and_print
from mvdask.cli.problem_options import method_options, sketch_option, universe_options
from mvdask.cli.read_options import read_options


@click.command("frontier")
@click.argument("source", nargs=-1)
@click.option("--points", default=20, show_default=True, help="How many portfolios.")
@universe_options
@mandate_options
@method_options
@sketch_option
@output_options
@json_option
@on_cluster
@storage_option
@read_options
def command(source: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Trace the efficient frontier, with every point certified.

    The points run from the least risk to the highest return, and share their passes over SOURCE.
    """
    from mvdask.portfolio.frontier import frontier

    outputs = {name: options.pop(name) for name in OUTPUTS}
    run = partial(frontier, list(source), spectrum=outputs["report"] is not None, **options)
    write_outputs(run_and_print(run, print_frontier, as_json), **outputs)
