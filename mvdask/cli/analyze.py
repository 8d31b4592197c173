"""The command `analyze`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import mvdask
from mvdask.cli.flags import flags, json_option, object_flags, on_cluster, storage_option
from mvdask.cli.portfolios import ONE_POINT, input_files
from mvdask.cli.printing import print_json
from mvdask.cli.terminal import printable
from mvdask.ingestion.options import ReadOptions
from mvdask.options.analysis import AnalyzeSettings
from mvdask.options.table import table_in
from mvdask.report.outputs import Outputs

if TYPE_CHECKING:
    from mvdask.portfolio.analysis import Analyses, Analysis

ROWS_SHOWN = 5
# Options that only guide a solve. A target volatility is a limit too.
_OF_SOLVES = [name for name in ONE_POINT if name != "target_volatility"]
_OF_SOLVES += ["time_limit", "rank", "ridge", "condition"]


@click.command()
@click.argument("weights")
@click.argument("source", nargs=-1)
@flags(AnalyzeSettings, without=["read", *_OF_SOLVES])
@click.option("--report", metavar="FILE", help="Write an .html report that opens offline.")
@json_option
@on_cluster
@storage_option
@object_flags("read", ReadOptions)
def analyze(
    weights: str, source: tuple[str, ...], report: str | None, as_json: bool, **options: Any
) -> None:
    """Measure the risk, losses and limits of what you hold.

    WEIGHTS is a file of holdings, or for many books a folder or a quoted pattern. SOURCE is as for
    optimize, and a saved or supplied --risk-model needs none. Broken limits are reported, and the
    exit status stays 0.
    """
    outputs = Outputs(report=report)
    outputs.check(input_files("report"))
    result = mvdask.analyze(table_in(weights), list(source), **options)
    outputs.write(result)
    if as_json:
        print_json(result.to_dict())
    else:
        _print(result)


def _print(result: Analysis | Analyses) -> None:
    from mvdask.portfolio.analysis_tables import books_of, scope, sections, verdict

    books = books_of(result)
    for title, note, cells, _ in sections(result):
        if title == "Limits kept":
            continue
        is_cut = title.startswith(("Risk by", "Worst", "Trades", "Doubtful", "Broken before"))
        rows = cells[: ROWS_SHOWN + 1] if is_cut else cells
        more = f", the first {ROWS_SHOWN} of {len(cells) - 1:,}" if len(rows) < len(cells) else ""
        click.echo(f"\n{printable(title)}{more}" + f"\n  {note}" * bool(note))
        rows = [[printable(cell) for cell in row] for row in rows]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        for name, *figures in rows:
            click.echo("  ".join(["", name.ljust(first), *map(str.rjust, figures, widths)]))
    passes = f"{result.passes} pass{'' if result.passes == 1 else 'es'}"
    click.echo(f"\n{verdict(books)}; {printable(scope(books[0]))}; {passes}")
