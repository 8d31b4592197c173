"""Run the experiments of Niu and Wang (2026), arXiv 2604.02917, through mvdask's public names.

    python pipelines/reproduce_paper.py --out paper-results

docs/paper.md has the settings and the results.
"""

import tempfile
import time
from pathlib import Path

import click
from paper import approximation, convergence, guarantees, market, solvers, spectrum
from paper.output import Output
from paper.study import SIZES, Study

import mvdask

UNTIMED = {
    "spectrum": spectrum.run,
    "approximation": approximation.errors,
    "conditioning": approximation.conditioning,
    "bounds": guarantees.run,
    "convergence": convergence.run,
}
TIMED = {"solvers": solvers.run, "subsets": market.subsets, "full": market.full_scale}
EXPERIMENTS = UNTIMED | TIMED
GROUPS = {"untimed": UNTIMED, "timed": TIMED}


@click.command(help=__doc__.splitlines()[0])
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for tables and figures.",
)
@click.option("--panel", help="A store, or files of prices or returns.  [default: simulated]")
@click.option("--test-start", metavar="DATE", help="The split.  [default: the last 27% of bars]")
@click.option("--size", type=click.Choice(list(SIZES)), default="paper", show_default=True)
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([*EXPERIMENTS, *GROUPS]),
    help="Run only this; repeat it for more.",
)
@click.option(
    "--paste",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Also put each table between its markers in this Markdown file.",
)
def main(out, panel, test_start, size, only, paste):
    chosen = {name for choice in only for name in GROUPS.get(choice, [choice])} or EXPERIMENTS
    output = Output(out, paste)
    with tempfile.TemporaryDirectory(prefix="mvdask-paper-") as scratch:
        study = Study(SIZES[size], Path(scratch), panel, test_start)
        try:
            if panel or test_start:
                study.split  # noqa: B018 (a bad panel or date is refused before any experiment)
            for name in [name for name in EXPERIMENTS if name in chosen]:
                started = time.perf_counter()
                EXPERIMENTS[name](study, output)
                click.echo(f"{name}: {time.perf_counter() - started:.0f} s", err=True)
        except mvdask.InputError as error:
            raise click.UsageError(str(error)) from None


if __name__ == "__main__":
    main()
