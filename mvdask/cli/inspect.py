"""The commands that show what is in files and change nothing: inspect and suspects."""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import groupby
from typing import Any

import click

import mvdask
from mvdask.cli.flags import flag, json_option, object_flags, on_cpu_cluster, storage_option
from mvdask.cli.printing import print_json
from mvdask.cli.terminal import printable, reporting, say
from mvdask.cli.wording import with_flags
from mvdask.errors import InputError
from mvdask.ingestion.options import ReadOptions
from mvdask.options.settings import Settings

NAMES_SHOWN = 8
# In a file's name or its heading of values, these mark a dated table that could pass for prices.
_TABLE_WORDS = re.compile(
    r"(?i)(?<![a-z])(signals?|alphas?|scores?|pred\w*|forecasts?|expected|weights?|benchmark|"
    r"universe|members?|membership|constituents|holdings|positions|exposures?|costs?)(?![a-z])"
)


@click.command()
@click.argument("sources", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--as",
    "role",
    metavar="OPTION",
    help="Read it as a panel, or as the table of an option such as expected-returns, "
    "previous-weights or universe.  [default: guessed]",
)
@click.option("--panel", metavar="STORE", help="The panel whose assets a table is matched to.")
@object_flags("read", ReadOptions)
@storage_option
@json_option
def inspect(
    sources: tuple[str, ...],
    role: str | None,
    panel: str | None,
    read: ReadOptions,
    storage_options: dict[str, Any],
    as_json: bool,
) -> None:
    """Show how prices or a table would be read. Nothing is stored.

    It gives each column's role and unit, the dates, what is passed over, and the first rows. The
    reading flags are those of `ingest`, and apply to the panel.
    """
    with reporting(quiet=True):
        if role in ("panel", "returns") or (role == "prices" and not panel) or sources[1:]:
            if role not in (None, "panel", "returns", "prices") or panel:
                raise InputError(
                    "a table is one file, and a panel is matched to no other: name one"
                )
            found = _prices(sources, read, storage_options)
        elif role or panel:
            found = _table(sources[0], role, panel, read, storage_options)
        else:
            found = _guessed(sources[0], read, storage_options)
    found |= {key: with_flags(found[key]) for key in ("passed_over", "warnings", "notices")}
    if as_json:
        print_json(found)
    else:
        click.echo("\n".join(map(printable, _lines(found))))


def _prices(sources: Any, read: ReadOptions, storage: dict[str, Any]) -> dict[str, Any]:
    from mvdask.ingestion.inspection import inspect_prices

    return inspect_prices(list(sources), read, storage)


def _table(
    source: str, role: str | None, panel: str | None, read: ReadOptions, storage: dict[str, Any]
) -> dict[str, Any]:
    from mvdask.ingestion.inputs import open_source
    from mvdask.tables.inspection import inspect_table

    if panel is None:
        if read != ReadOptions():
            raise InputError("the reading flags apply to a panel, not a table: leave them out")
        return inspect_table(source, role, None, storage)
    with open_source(panel, read, storage) as opened:
        return inspect_table(source, role, opened.assets, storage)


def _guessed(source: str, read: ReadOptions, storage: dict[str, Any]) -> dict[str, Any]:
    """The file as a panel, unless it is undated or its words are a table's, and it reads as one."""
    from mvdask.notices import collecting

    if read != ReadOptions():
        return _prices([source], read, storage)
    words, prices = re.split(r"[/\\]", source.rstrip("/"))[-1], None
    if not _TABLE_WORDS.search(words):
        with suppress(InputError):
            prices = _prices([source], read, storage)
            words += " ".join(f" {c['name']}" for c in prices["columns"] if c["role"] == "values")
            # A forecast beside a column of returns makes them a signal's outcomes.
            words += " ".join(f" {c['name']}" for c in prices["columns"] if _is_forecast(c))
    is_panel = prices and prices["count"] > 1 and (prices["dates"] or prices["assets"] > 4)
    if prices and is_panel and not _TABLE_WORDS.search(words):
        return prices
    try:
        with collecting(is_muted=True):
            table = _table(source, None, None, read, storage)
    except InputError:
        # A folder of an index's constituents holds their prices.
        with suppress(InputError):
            return prices or _prices([source], read, storage)
        if _TABLE_WORDS.search(words):
            raise
    else:
        words += " ".join(f" {column['name']}" for column in table["columns"][:12])
        is_short = not table["dates"] or table["dates"]["entries"] < 3
        is_short |= table["kind"] == "universe"
        if table["kind"] != "prices" and (is_short or _TABLE_WORDS.search(words)):
            found = _table(source, None, None, read, storage)
            found["notices"].append("its kind is a guess: --as says which it is")
            return found
    return prices or _prices([source], read, storage)


def _is_forecast(column: dict[str, Any]) -> bool:
    is_headed = re.search(r"(?i)pred|forecast|expected|signal|score", column["name"])
    return column["role"] == "passed over" and is_headed is not None


def _lines(found: dict[str, Any]) -> list[str]:
    size = f", {found['assets']:,} assets" if "assets" in found else ""
    lines = [f"read as: {found['kind'].replace('_', ' ')}{size}, {found['count']:,} rows"]
    if dates := found["dates"]:
        lines.append(
            f"dates: {dates['entries']:,}, {dates['first']} to {dates['last']} ({dates['form']})"
        )
    else:
        lines.append("dates: none")
    for file, columns in groupby(found["columns"], lambda column: column.get("file")):
        lines += ["", f"columns of {file}" if file else "columns"]
        rows = []
        for (role, unit), run in groupby(columns, lambda column: (column["role"], column["unit"])):
            names = [str(column["name"]) for column in run]
            more = [f"and {len(names) - NAMES_SHOWN:,} more"] * (len(names) > NAMES_SHOWN)
            rows.append([role + f" ({unit})" * bool(unit), ", ".join(names[:NAMES_SHOWN] + more)])
        lines += _aligned(rows, is_right=False)
    # The columns are shown above.
    passed = [line for line in found["passed_over"] if not line.startswith("the column")]
    for title, texts in (("passed over", passed), ("detected", found["notices"])):
        lines += ["", title, *(f"  {text}" for text in texts)] if texts else []
    if found["rows"]:
        keys = list(found["rows"][0])
        cells = [[_cell(row.get(key)) for key in keys] for row in found["rows"]]
        title = "first returns" if "assets" in found else "first rows"
        lines += ["", title, *_aligned([keys, *cells], is_right=True)]
    return lines


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _aligned(rows: list[list[str]], is_right: bool) -> list[str]:
    """Rows as columns of text. The first is set to the left, and the others as asked."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<", *[">" if is_right else "<"] * (len(widths) - 1)]
    padded = ((f"{c:{s}{w}}" for c, s, w in zip(row, sides, widths, strict=True)) for row in rows)
    return [("  " + "  ".join(cells)).rstrip() for cells in padded]


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="Write the table here, as CSV.  [default: print it]")
@flag(Settings, "start")
@flag(Settings, "end")
@object_flags("read", ReadOptions)
@storage_option
@json_option
@on_cpu_cluster
def suspects(sources: Any, out: str | None, as_json: bool, device: str, **options: Any) -> None:
    """List every spike and likely split in a panel, as CSV."""
    from mvdask.ingestion.parsing.cells import to_cell
    from mvdask.panel.calendar import label_text
    from mvdask.panel.location import Location, file_in

    table = mvdask.suspect_prices(list(sources), **options)
    table = table.assign(
        asset=list(map(str, table["asset"])), time=list(map(label_text, table["time"]))
    )
    cells = table.assign(**{name: list(map(to_cell, table[name])) for name in ("asset", "time")})
    text = cells.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    if out:
        folder, name = file_in(Location(out, options["storage_options"]))
        folder.write(name, text.encode())
    if as_json:
        print_json({"suspects": table.to_dict("records")})
    elif not out:
        click.echo("\n".join(map(printable, text.splitlines())))
    say(f"suspect moves: {len(table):,}; assets with one: {table['asset'].nunique():,}")
