"""The commands that make or describe panels and sketches: demo, synth, ingest, info, sketch."""

from __future__ import annotations

import json
import tempfile
from typing import TYPE_CHECKING, Any

import click

import mvdask
from mvdask.cli.flags import (
    flag,
    json_option,
    object_flags,
    on_cluster,
    on_cpu_cluster,
    storage_option,
)
from mvdask.cli.printing import print_json, print_portfolio, print_rows
from mvdask.cli.terminal import printable, reporting, say
from mvdask.cli.wording import with_flags
from mvdask.errors import InputError
from mvdask.ingestion.options import ReadOptions
from mvdask.options.settings import Settings

if TYPE_CHECKING:
    from mvdask.panel.location import Location


@click.command()
@click.option("--assets", default=3000, show_default=True)
@click.option("--periods", default=23_424, show_default=True, help="Five-minute bars.")
@click.option("--wait", is_flag=True, help="Keep the dashboard up until Enter is pressed.")
def demo(assets: int, periods: int, wait: bool) -> None:
    """Simulate a panel and optimize it on a local cluster."""
    from mvdask.runtime.cluster import connect
    from mvdask.runtime.placement import Placement

    with (
        tempfile.TemporaryDirectory(prefix="mvdask-demo-") as folder,
        reporting(),
        connect(Placement(dashboard=True)),
    ):
        store = f"{folder}/panel.zarr"
        say(f"simulating {assets:,} assets × {periods:,} five-minute bars")
        mvdask.synth(store, assets=assets, periods=periods)
        print_portfolio(mvdask.optimize(store, target_quantile=0.6))
        if wait:
            click.pause("Press Enter to stop the cluster.", err=True)


@click.command()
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
def synth(out: str, device: str, **options: Any) -> None:
    """Write a simulated panel of any size."""
    from mvdask.panel.location import shown

    mvdask.synth(out, **options)
    size = f"{options['assets']:,} assets × {options['periods']:,} periods"
    click.echo(f"wrote {size} to {printable(shown(out))}")


def _renames(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> Any:
    # A name may hold "=" itself, as EURUSD=X does. Then "->" stands between the two.
    names = [pair.split("->" if "->" in pair else "=") for pair in pairs]
    if any(len(each) != 2 or not all(each) for each in names):
        raise click.BadParameter("write OLD=NEW, or 'OLD->NEW' if a name has = in it")
    return dict(names)


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1)
@click.option("--out", metavar="STORE", required=True, help="The store: a path or a URL.")
@click.option("--append", is_flag=True, help="Add later bars and new assets to the store.")
@click.option("--overwrite", is_flag=True, help="Replace the store if there is one.")
@click.option(
    "--strict/--no-strict", help="Store nothing if new bars look wrong, or history would be lost."
)
@click.option("--revise", is_flag=True, help="With --append: take corrected, completed, late bars.")
@click.option(
    "--rename", metavar="OLD=NEW", multiple=True, callback=_renames, help="Rename an asset."
)
@click.option(
    "--split",
    metavar="ASSET=NEW:OLD@DATE",
    multiple=True,
    help="Adjust for a split, such as KO=2:1@2024-04-23.",
)
@click.option("--drop-from", metavar="DATE", help="With --append: remove bars from this date on.")
@object_flags("read", ReadOptions)
@storage_option
@json_option
@on_cpu_cluster
def ingest(sources: Any, read: ReadOptions, as_json: bool, device: str, **options: Any) -> None:
    """Turn files of prices or returns into a store.

    A SOURCE is a file, folder, glob or URL: CSV, TSV, Parquet, Feather, xlsx, NetCDF, HDF5 or Zarr,
    as a wide table, a long table, or a file for each asset or day. With --append and --rename,
    --split or --drop-from, none is needed. `mvdask inspect` shows how it would be read.
    """
    from mvdask.ingestion.notes import describe

    summary = mvdask.ingest(sources or None, options=read, **options)
    lines = map(printable, with_flags(list(describe(summary))))
    click.echo(json.dumps(with_flags(summary)) if as_json else "\n".join(lines))


@click.command()
@click.argument("store")
@click.option("--verify", is_flag=True, help="Read all of it, and check every checksum.")
@json_option
@storage_option
def info(store: str, verify: bool, as_json: bool, storage_options: dict[str, Any]) -> None:
    """Describe a store, a sketch or a Zarr. Only --verify reads its returns."""
    from mvdask.panel.location import Location
    from mvdask.panel.store import Store, is_foreign_zarr
    from mvdask.runtime.memory import size_text
    from mvdask.sketches.file import SketchFile
    from mvdask.sketches.sketch import summary

    if (file := SketchFile(store, storage_options)).is_sketch():
        if verify:
            file.read_matrix(file.read_head()[1])
        _print_sketch(store, summary(file.read_head()[0]), as_json)
        return
    if is_foreign_zarr(location := Location(store, storage_options)):
        _print_foreign(location, verify, as_json)
        return
    opened = Store.open(store, storage_options)
    layout, attributes = opened.layout, opened.attributes
    facts = _extent(opened.times, layout.assets, opened.source().days_a_year) | {
        "bytes": opened.source().nbytes,
        "chunk_rows": layout.chunk_rows,
        "format_version": attributes["format_version"],
    }
    if verify:
        opened.verify()
        facts["verified"] = True
    origin = {key: attributes[key] for key in ("simulated", "summary") if key in attributes}
    if as_json:
        print_json(facts | with_flags(origin))
        return
    rows: dict[str, object] = {
        "store": f"{opened.location.name} (format {facts['format_version']})",
        "size": f"{size_text(facts['bytes'])}, in chunks of {layout.chunk_rows:,} bars",
    }
    if verify:
        weak = "; format 1 cannot tell if one is stale or misplaced" * (layout.checksums is None)
        rows["verified"] = f"every chunk matches its checksum{weak}"
    if "summary" in origin:
        from mvdask.ingestion.notes import describe

        print_rows(rows)
        for line in describe(origin["summary"]):
            click.echo(printable(with_flags(line)))
        return
    rows |= _extent_rows(facts)
    if simulated := origin.get("simulated"):
        rows["simulated"] = f"{simulated['model']} model, seed {simulated['seed']}"
    print_rows(rows)


@click.command()
@click.argument("store")
@click.option("--out", metavar="SKETCH", required=True, help="The sketch: a path or a URL.")
@click.option("--size", type=int, help="The sketch's columns.  [default: 948]")
@click.option("--seed", type=int, help="The sketch's seed.  [default: 0]")
@click.option("--sketch-kind", type=click.Choice(["count", "gaussian"]), help="[default: count]")
@flag(Settings, "start")
@flag(Settings, "end")
@click.option("--window", metavar="SPAN", help="Keep only the latest 500 (bars), 60d, 6mo, 2y.")
@click.option("--update", is_flag=True, help="Read only the bars that enter or leave the window.")
@click.option("--overwrite", is_flag=True, help="Replace the sketch if there is one.")
@click.option(
    "--checkpoint-every",
    type=int,
    metavar="BARS",
    help="Save the progress this often.  [default: by the clock]",
)
@json_option
@on_cluster
@storage_option
def sketch(store: str, out: str, as_json: bool, **options: Any) -> None:
    """Save a panel's sketch, for `optimize --sketch`.

    After a kill, the same command goes on from the progress that it saved.
    """

    _print_sketch(out, mvdask.sketch(store, out, **options).to_dict(), as_json)


def _print_foreign(location: Location, verify: bool, as_json: bool) -> None:
    from mvdask.ingestion.formats.datasets import zarr_panel
    from mvdask.ingestion.notes import ReadContext

    if verify:
        raise InputError(
            f"{location.name} was saved by another program, so it has no list of checksums to "
            "verify: make a store of it with `mvdask ingest`"
        )
    panel = zarr_panel(location.url, ReadContext(ReadOptions()), location.storage_options)
    if panel is None or not panel.size:
        raise InputError(f"{location.name} is empty: save it with some bars and assets")
    facts = _extent(panel.get_index("time"), panel.sizes["asset"]) | {"bytes": panel.nbytes}
    if as_json:
        print_json(facts | {"format_version": None})
    else:
        print_rows({"zarr": f"{location.name} (saved by another program)", **_extent_rows(facts)})


def _extent(times: Any, assets: int, trading_days: float | None = None) -> dict[str, Any]:
    from mvdask.panel.calendar import periods_per_year

    size = {"assets": assets, "periods": len(times), "start": str(times[0]), "end": str(times[-1])}
    return size | {"periods_per_year": periods_per_year(times, trading_days)}


def _extent_rows(facts: dict[str, Any], remark: str | None = None) -> dict[str, object]:
    remark = f", {facts['periods_per_year']:,g} a year" if remark is None else remark
    rows = {"assets": f"{facts['assets']:,}", "periods": f"{facts['periods']:,}{remark}"}
    return {**rows, "dates": f"{facts['start']} to {facts['end']}"}


def _print_sketch(path: str, facts: dict[str, Any], as_json: bool) -> None:
    from mvdask.panel.location import shown

    if as_json:
        print_json(facts)
        return
    rolling = f", in a rolling window of {facts['window']}" if facts["window"] else ""
    name = f"{shown(path)} (format {facts['format_version']})"
    size = f"{facts['size']:,} columns, {facts['kind']}, seed {facts['seed']}"
    print_rows({"sketch": name, "size": size, **_extent_rows(facts, rolling)})
