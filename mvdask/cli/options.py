"""Flags that several commands share."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

Command = Callable[..., Any]


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several click options as one decorator, listed in the order given."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _storage_options(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    try:
        options = json.loads(text or "{}")
    except ValueError:
        options = None
    if not isinstance(options, dict):
        # Not echoed: it may hold a key.
        raise click.BadParameter("give a JSON object, such as '{\"anon\": true}'")
    return options


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else."
)
storage_option = click.option(
    "--storage-options",
    metavar="JSON",
    envvar="MVDASK_STORAGE_OPTIONS",
    callback=_storage_options,
    help="fsspec options for URLs. Also read from MVDASK_STORAGE_OPTIONS.",
)


def on_cluster(command: Command, has_kernels: bool = True) -> Command:
    """Add the flags that say where to run, and run the command there, with progress shown.

    The command receives `device`.
    """

    @together(
        click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
        click.option("--workers", type=click.IntRange(1), help="Start this many local workers."),
        click.option("--memory-limit", metavar="SIZE", help="Memory of each worker, such as 4GB."),
        click.option("--dashboard", is_flag=True, help="Start a cluster and serve its dashboard."),
        click.option(
            "--device",
            type=click.Choice(["auto", "cpu", "cuda"]),
            default="auto",
            help="Where kernels run; auto takes a GPU that passes its check.",
        ),
        click.option("--quiet", "-q", is_flag=True, help="Show no progress or notices."),
    )
    @wraps(command)
    def wrapped(
        scheduler: str | None,
        workers: int | None,
        memory_limit: str | None,
        dashboard: bool,
        device: str,
        quiet: bool,
        **arguments: Any,
    ) -> Any:
        from mvdask.cli.terminal import reporting
        from mvdask.runtime.cluster import connect
        from mvdask.runtime.placement import Placement

        placed_on = device if has_kernels else "cpu"
        placement = Placement(scheduler, workers, memory_limit, dashboard, placed_on)
        with reporting(quiet), connect(placement):
            return command(device=device, **arguments)

    return wrapped


def on_cpu_cluster(command: Command) -> Command:
    """`on_cluster`, for a command that only reads and writes: GPU workers would slow it."""
    return on_cluster(command, has_kernels=False)
