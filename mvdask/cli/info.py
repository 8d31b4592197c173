from __future__ import annotations

from typing import Any

import click

from mvdask.cli.options import json_option, storage_option
from mvdask.cli.wording import with_flags


@click.command("info")
@click.argument("store")
@json_option
@storage_option
def command(store: str, as_json: bool, storage_options: dict[str, Any]) -> None:
    """Describe a store or a sketch, without reading its returns."""
    from mvdask.cli.printing import print_json, print_rows
    from mvdask.cli.sketch import print_sketch
    from mvdask.cli.terminal import printable
    from mvdask.panel.calendar import periods_per_year
    from mvdask.panel.store import Store
    from mvdask.runtime.memory import size_text
    from mvdask.sketches.file import SketchFile
    from mvdask.sketches.sketch import summary

    if (file := SketchFile(store, storage_options)).is_sketch():
        print_sketch(store, summary(file.read_head()[0]), as_json)
        return
    opened = Store.open(store, storage_options)
    layout, attributes = opened.layout, opened.attributes
    facts = {
        "assets": layout.assets,
        "periods": layout.periods,
        "start": str(opened.times[0]),
        "end": str(opened.times[-1]),
        "periods_per_year": periods_per_year(opened.times),
        "bytes": opened.source().nbytes,
        "chunk_rows": layout.chunk_rows,
        "format_version": attributes["format_version"],
    }
    origin = {key: attributes[key] for key in ("simulated", "summary") if key in attributes}
    if as_json:
        print_json(facts | with_flags(origin))
        return
    rows: dict[str, object] = {
        "store": f"{opened.location.name} (format {facts['format_version']})",
        "size": f"{size_text(facts['bytes'])}, in chunks of {layout.chunk_rows:,} bars",
    }
    if "summary" in origin:
        from mvdask.ingestion.notes import describe

        print_rows(rows)
        for line in describe(origin["summary"]):
            click.echo(printable(with_flags(line)))
        return
    rows |= {
        "assets": f"{layout.assets:,}",
        "periods": f"{layout.periods:,}, {facts['periods_per_year']:,g} a year",
        "dates": f"{facts['start']} to {facts['end']}",
    }
    if simulated := origin.get("simulated"):
        rows["simulated"] = f"{simulated['model']} model, seed {simulated['seed']}"
    print_rows(rows)
