"""mvdask sketch"""

from __future__ import annotations

from typing import Any

import click

from mvdask.cli.options import json_option, on_cluster, storage_option
from mvdask.cli.problem_options import window_options


@click.command("sketch")
@click.argument("store")
@click.option("--out", metavar="SKETCH", required=True, help="The sketch: a path or a URL.")
@click.option("--size", type=int, help="The sketch's columns.  [default: 948]")
@click.option("--seed", type=int, help="The sketch's seed.  [default: 0]")
@click.option("--sketch-kind", type=click.Choice(["count", "gaussian"]), help="[default: count]")
@window_options
@click.option("--window", metavar="SPAN", help="Keep only the latest 500 (bars), 60d, 6mo, 2y.")
@click.option("--update", is_flag=True, help="Read only the bars that enter or leave the window.")
@click.option("--overwrite", is_flag=True, help="Replace the sketch if there is one.")
@click.option(
    "--checkpoint-every",
    type=int,
    metavar="BARS",
    help="Save the progress this often.  [default: by the clock]",
)
@json_option
@on_cluster
@storage_option
def command(store: str, out: str, as_json: bool, **options: Any) -> None:
    """Save a panel's sketch, for `optimize --sketch`.

    After a kill, the same command goes on from the progress that it saved.
    """
    from mvdask.portfolio.sketch import sketch

    print_sketch(out, sketch(store, out, **options).to_dict(), as_json)


def print_sketch(path: str, facts: dict[str, Any], as_json: bool) -> None:
    from mvdask.cli.printing import print_json, print_rows
    from mvdask.panel.location import shown

    if as_json:
        print_json(facts)
        return
    rolling = f", in a rolling window of {facts['window']}" if facts["window"] else ""
    print_rows(
        {
            "sketch": f"{shown(path)} (format {facts['format_version']})",
            "size": f"{facts['size']:,} columns, {facts['kind']}, seed {facts['seed']}",
            "assets": f"{facts['assets']:,}",
            "periods": f"{facts['periods']:,}{rolling}",
            "dates": f"{facts['start']} to {facts['end']}",
        }
    )
