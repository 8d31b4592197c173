"""Runs and prints `mvdask doctor --benchmark`."""

from __future__ import annotations

import tempfile
from dataclasses import asdict
from typing import Any

import click

import mvdask
from mvdask.cli.printing import print_rows
from mvdask.cli.terminal import printable, say
from mvdask.cli.wording import with_flags
from mvdask.errors import MvdaskError


def run_benchmark(device: str, scale: float) -> dict[str, Any]:
    """The CPU goes first, before any cluster of GPU workers, so that it has every core."""
    from mvdask.backends import absent_gpu
    from mvdask.portfolio import device_benchmark as job
    from mvdask.runtime.runner import current_client

    assets, periods = max(round(job.ASSETS * scale), 10), max(round(job.PERIODS * scale), 100)
    record: dict[str, Any] = {"assets": assets, "periods": periods, "processor": job.processor()}
    with tempfile.TemporaryDirectory(prefix="mvdask-benchmark-") as folder:
        store = f"{folder}/panel.zarr"
        say(f"simulating {assets:,} assets × {periods:,} bars")
        mvdask.synth(store, assets=assets, periods=periods)
        say("timing the CPU")
        runs, fault = [job.timed(store, "cpu")], None
        if device != "cpu" and (current_client() or not absent_gpu()):
            say("timing the GPU")
            try:
                runs.append(job.timed(store, "cuda"))
            except (MvdaskError, MemoryError) as error:
                fault = str(error)
    comparison = asdict(job.Comparison.of(*runs)) if len(runs) == 2 else None
    timings = [run.record() for run in runs]
    return record | {"runs": timings, "comparison": comparison, "gpu_error": fault}


def print_benchmark(record: dict[str, Any]) -> None:
    runs = record["runs"]
    size = f"{record['assets']:,} assets × {record['periods']:,} bars"
    click.echo(f"\nLeast variance with a target return, {size}, on {record['processor']}")

    def row(form: str, name: str) -> list[str]:
        return [format(run[name], form) for run in runs]

    rows = {
        "device": row("", "device"),
        "workers": row("", "workers"),
        "threads": row("", "threads"),
        "first run, s": row(".3f", "first_seconds"),
        "warm run, s": row(".3f", "warm_seconds"),
    }
    stages = [run["stage_seconds"] for run in runs]
    for stage in dict.fromkeys(name for each in stages for name in each):
        rows[f"  {stage}"] = [f"{each[stage]:.3f}" if stage in each else "-" for each in stages]
    rows |= {
        "passes": row("", "passes"),
        "holdings": row("", "holdings"),
        "variance": row(".9e", "variance"),
        "gap": row(".0e", "gap"),
    }
    print_rows({name: "".join(f"{cell:>17}" for cell in cells) for name, cells in rows.items()})
    if found := record["comparison"]:
        click.echo(
            f"\nThe GPU ran at {found['speedup']:.2f} times the CPU's speed. The answers "
            f"{'agree' if found['agree'] else 'DISAGREE'}: variances differ by "
            f"{found['variance_difference']:.0e}, and weights by "
            f"{found['largest_weight_difference']:.0e} at most."
        )
    else:
        why = f": {with_flags(record['gpu_error'])}" if record["gpu_error"] else ""
        click.echo(f"\nOnly the CPU was timed{printable(why)}.")
