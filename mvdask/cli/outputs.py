"""The flags that write a result to files."""

from __future__ import annotations

import glob
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from mvdask.cli.options import Command, together
from mvdask.report.destinations import PathLike, check_outputs

if TYPE_CHECKING:
    from mvdask.portfolio.result import Result

OUTPUTS = ("out", "trades", "decimals", "report")


def output_options(command: Command) -> Command:
    """The command receives `out`, `trades`, `decimals` and `report`, already checked.

    List it above `on_cluster`, so that a bad path starts no cluster.
    """

    @together(
        click.option("--out", metavar="FILE", help="Write the weights: .csv, .parquet or .json."),
        click.option(
            "--trades", metavar="FILE", help="Write the trades from the previous weights."
        ),
        click.option("--decimals", type=int, help="Round written weights; they still sum to 1."),
        click.option("--report", metavar="FILE", help="Write an .html report that opens offline."),
    )
    @wraps(command)
    def wrapped(**arguments: Any) -> Any:
        outputs = {name: arguments[name] for name in OUTPUTS}
        given = click.get_current_context().params
        check_outputs(**outputs, inputs=_files(given, *OUTPUTS, "previous_weights"))
        # Today's weights may replace yesterday's, but the trades may not.
        check_outputs(trades=outputs["trades"], inputs=_files(given, *OUTPUTS))
        return command(**arguments)

    return wrapped


def write_outputs(
    result: Result,
    *,
    out: PathLike | None = None,
    trades: PathLike | None = None,
    decimals: int | None = None,
    report: PathLike | None = None,
) -> None:
    from mvdask.report.weights import write_trades, write_weights

    if trades is not None:
        write_trades(result, trades, decimals)
    if report is not None:
        from mvdask.report.html import write_report

        write_report(result, report)
    # Last, as it may replace the previous weights, which a second try would need.
    if out is not None:
        write_weights(result, out, decimals)


def _files(arguments: dict[str, Any], *skipped: str) -> list[str]:
    """The files that these arguments name, directly or by a pattern."""
    values = [value for name, value in arguments.items() if name not in skipped]
    flat = [item for value in values for item in (value if isinstance(value, tuple) else [value])]
    return [file for item in flat if isinstance(item, str) for file in [item, *glob.glob(item)]]
