from __future__ import annotations

from typing import Any

import click

from mvdask.cli.options import on_cpu_cluster, storage_option


@click.command("synth")
@click.option("--assets", type=int, required=True)
@click.option("--periods", type=int, required=True, help="Five-minute bars, 48 a day.")
@click.option("--out", metavar="STORE", required=True)
@click.option(
    "--model",
    type=click.Choice(["market", "geometric"]),
    default="market",
    help="A factor model of a stock market, or the paper's geometric spectrum.",
)
@click.option("--decay", default=0.97, help="Geometric: each singular value over the last.")
@click.option("--seed", default=0)
@click.option("--overwrite", is_flag=True, help="Replace a store that is there.")
@on_cpu_cluster
@storage_option
def command(out: str, device: str, **options: Any) -> None:
    """Write a simulated panel of any size."""
    from mvdask.cli.terminal import printable
    from mvdask.panel.location import shown
    from mvdask.portfolio.synth import synth

    synth(out, **options)
    size = f"{options['assets']:,} assets × {options['periods']:,} periods"
    click.echo(f"wrote {size} to {printable(shown(out))}")
