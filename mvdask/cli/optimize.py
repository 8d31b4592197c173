from __future__ import annotations

from functools import partial
from typing import Any

import click

from mvdask.cli.mandate_options import mandate_options, objective_options
from mvdask.cli.options import json_option, on_cluster, storage_option
from mvdask.cli.outputs import OUTPUTS, output_options, write_outputs
from mvdask.cli.printing import print_portfolio, run_and_print
from mvdask.cli.problem_options import (
    method_options,
    sketch_option,
    target_options,
    universe_options,
)
from mvdask.cli.read_options import read_options


@click.command("optimize")
@click.argument("source", nargs=-1)
@target_options
@objective_options
@universe_options
@click.option("--test-start", metavar="DATE", help="Estimate before this, and test from it on.")
@mandate_options
@method_options
@sketch_option
@output_options
@json_option
@on_cluster
@storage_option
@read_options
def command(source: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Find the certified optimal portfolio of a panel.

    SOURCE is a store, a Zarr array, or files of prices or returns. With no target, it finds the
    least variance. A sketch alone is enough for --method sketch or str.
    """
    from mvdask.portfolio.optimize import optimize

    outputs = {name: options.pop(name) for name in OUTPUTS}
    run = partial(optimize, list(source), spectrum=outputs["report"] is not None, **options)
    write_outputs(run_and_print(run, print_portfolio, as_json), **outputs)
