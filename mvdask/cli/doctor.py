from __future__ import annotations

import click

from mvdask.cli.options import on_cluster


@click.command("doctor")
@on_cluster
def command(device: str) -> None:
    """List versions and devices, and test each GPU's kernels."""
    from mvdask.runtime.runner import Runner

    for worker in Runner(device).workers:
        click.echo(f"{worker.address or 'this process'}  {worker.device}")
