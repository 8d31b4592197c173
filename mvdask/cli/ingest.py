"""mvdask ingest"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from mvdask.cli.options import json_option, on_cpu_cluster, storage_option
from mvdask.cli.read_options import read_options
from mvdask.cli.wording import with_flags

if TYPE_CHECKING:
    from mvdask.ingestion.options import ReadOptions


@click.command("ingest")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("--out", metavar="STORE", required=True, help="The store: a path or a URL.")
@click.option("--append", is_flag=True, help="Add later bars and new assets to the store.")
@click.option("--overwrite", is_flag=True, help="Replace the store if there is one.")
@read_options
@storage_option
@json_option
@on_cpu_cluster
def command(
    sources: tuple[str, ...],
    out: str,
    append: bool,
    overwrite: bool,
    read: ReadOptions,
    storage_options: dict[str, Any],
    as_json: bool,
    device: str,
) -> None:
    """Turn files of prices or returns into a store.

    A SOURCE is a file, folder, glob or URL: CSV, TSV, Parquet or xlsx, plain or compressed, as a
    wide table, a long table, or a file for each asset or day.
    """
    from mvdask.cli.terminal import printable
    from mvdask.ingestion.ingest import ingest
    from mvdask.ingestion.notes import describe

    summary = ingest(
        sources,
        out,
        append=append,
        overwrite=overwrite,
        options=read,
        storage_options=storage_options,
    )
    lines = map(printable, with_flags(list(describe(summary))))
    click.echo(json.dumps(with_flags(summary)) if as_json else "\n".join(lines))
