"""Flags that pose the problem, shared by the commands that solve one."""

from __future__ import annotations

from functools import wraps
from typing import Any

import click

from mvdask.cli.options import Command, together

window_options = together(
    click.option("--start", metavar="DATE", help="First bar of the window."),
    click.option("--end", metavar="DATE", help="Last bar; a bare date means its whole day."),
)
universe_options = together(
    click.option("--min-weight", default=0.0, show_default=True, help="Negative allows shorts."),
    click.option("--max-weight", default=1.0, show_default=True),
    window_options,
    click.option(
        "--min-coverage",
        default=0.9,
        show_default=True,
        help="Exclude assets with returns in a smaller share of the bars.",
    ),
    click.option("--periods-per-year", type=float, help="By default, from the timestamps."),
)
sketch_option = click.option(
    "--sketch", metavar="SKETCH", help="Skip the first pass, with a stored sketch."
)
target_options = together(
    click.option("--target-return", type=float, help="A year's return: 0.12 for 12%."),
    click.option("--target-quantile", type=float, help="That quantile of the assets' means."),
)


def method_options(command: Command) -> Command:
    """The command receives `method`, `tolerance`, `compression` and `solver`."""

    @together(
        click.option(
            "--method",
            type=click.Choice(["exact", "full", "sketch", "str"]),
            default="exact",
            show_default=True,
            help="exact and full find the optimum; sketch and str solve a compressed model.",
        ),
        click.option("--tolerance", default=1e-8, show_default=True, help="The gap to prove."),
        click.option("--max-iterations", default=20_000, show_default=True),
        click.option("--sketch-size", type=int, help="The sketch's columns.  [default: 948]"),
        click.option("--sketch-kind", type=click.Choice(["count", "gaussian"]), default="count"),
        click.option("--seed", default=0, help="The sketch's seed."),
        click.option("--rank", type=int, help="Factors that str keeps.  [default: the knee]"),
        click.option("--ridge", type=float, help="What str adds to each variance."),
        click.option("--condition", default=1000.0, help="Or the condition number to give it."),
    )
    @wraps(command)
    def wrapped(max_iterations: int, sketch_size: int | None, sketch_kind: str, **rest: Any) -> Any:
        from mvdask.options.compression import Compression
        from mvdask.solver.options import SolverOptions

        named = {name: rest.pop(name) for name in ("seed", "rank", "ridge", "condition")}
        compression = Compression(size=sketch_size, kind=sketch_kind, **named)
        solver = SolverOptions(max_iterations=max_iterations)
        return command(compression=compression, solver=solver, **rest)

    return wrapped
