"""The command that lists versions and tests the GPUs."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from mvdask.cli.benchmark import print_benchmark, run_benchmark
from mvdask.cli.flags import json_option, on_cluster
from mvdask.cli.printing import print_json, print_rows
from mvdask.cli.terminal import printable
from mvdask.cli.wording import with_flags
from mvdask.errors import InputError, MvdaskError

if TYPE_CHECKING:
    from mvdask.runtime.diagnostics import Diagnostics, KernelCheck


@click.command("doctor")
@click.option("--benchmark", is_flag=True, help="Also time the main job on the CPU and the GPU.")
@click.option(
    "--scale",
    type=click.FloatRange(0, 10, min_open=True),
    help="Multiply the benchmark's 5,440 assets and 48,374 bars by this.",
)
@json_option
@on_cluster
def command(benchmark: bool, scale: float | None, as_json: bool, device: str) -> None:
    """List versions and devices, and test each GPU.

    It runs every kernel on each GPU against the CPU, and times both. The status is 1 if any fails.
    """
    from mvdask.runtime.diagnostics import versions

    if scale is not None and not (benchmark and scale > 0):
        raise InputError("--scale sizes the benchmark: give a number above 0, and --benchmark")
    # First, so that the GPU's first run pays for its start, as a user's would.
    timed = run_benchmark(device, scale or 1.0) if benchmark else None
    here, found = versions(), _examine_all(device)
    if as_json:
        record = {"versions": here, "workers": [_record(*each) for each in found.items()]}
        print_json(with_flags(record | ({"benchmark": timed} if timed else {})))
    else:
        print_rows(dict(here))
        for address, findings in found.items():
            _print_findings(address, findings, here)
        if timed:
            print_benchmark(timed)
    for address, findings in found.items():
        place = f" on worker {address}" if address else ""
        if findings.fault:
            raise MvdaskError(
                f"the GPU{place} failed, as {findings.fault}: check that the extra is the one "
                "named above, and meanwhile pass --device cpu"
            )
        if findings.no_gpu and device == "cuda":
            raise findings.no_gpu.error(place)
    if timed and timed["gpu_error"] and all(findings.gpu for findings in found.values()):
        raise MvdaskError(f"the benchmark failed on the GPU: {timed['gpu_error']}")
    if timed and timed["comparison"] and not timed["comparison"]["agree"]:
        raise MvdaskError(
            "the GPU's portfolio differs from the CPU's: pass --device cpu, and report this output"
        )


def _examine_all(device: str) -> dict[str | None, Diagnostics]:
    from mvdask.runtime.diagnostics import diagnose
    from mvdask.runtime.gpu_use import start_deferred_cluster
    from mvdask.runtime.runner import current_client
    from mvdask.runtime.workers import on_workers, survey

    start_deferred_cluster()
    client = current_client()
    if client is None:
        return {None: diagnose(device)}
    addresses = [worker.address for worker in survey(client, "cpu", {}) if worker.address]
    return dict(sorted(on_workers(client, addresses, partial(diagnose, device)).items()))


def _record(address: str | None, findings: Diagnostics) -> dict[str, Any]:
    return {
        "address": address,
        "device": "cuda" if findings.gpu and not findings.fault else "cpu",
        "gpu": findings.gpu,
        "gpu_memory": findings.gpu_memory,
        "reason": findings.no_gpu.cause if findings.no_gpu else findings.fault,
        "versions": findings.versions,
        "kernels": [asdict(trial) for trial in findings.trials],
    }


def _print_findings(address: str | None, findings: Diagnostics, here: dict[str, str]) -> None:
    from mvdask.runtime.memory import size_text

    device = f"cpu ({findings.no_gpu.cause})" if findings.no_gpu else "cpu"
    if findings.gpu:
        device = f"{findings.gpu}, {size_text(findings.gpu_memory)} free"
    lines = [f"{f'worker {address}' if address else 'this process'}: {device}"]
    if findings.no_gpu and "extra to use" in findings.versions:
        lines.append(f"  to use the GPU: {findings.no_gpu.cure}")
    lines += [f"  has {name} {v}" for name, v in findings.versions.items() if here.get(name) != v]
    if findings.trials:
        lines.append(f"  {'kernel':<20} {'error':>8} {'GPU ms':>9} {'CPU ms':>9}")
        lines += map(_trial_line, findings.trials)
    click.echo("\n" + "\n".join(map(printable, with_flags(lines))))


def _trial_line(trial: KernelCheck) -> str:
    error = "" if trial.error is None else f"{trial.error:.0e}"
    gpu, cpu = ("" if s is None else f"{1e3 * s:.3f}" for s in (trial.seconds, trial.cpu_seconds))
    verdict = f"FAILED: {trial.fault}" if trial.fault else "ok"
    return f"  {trial.kernel:<20} {error:>8} {gpu:>9} {cpu:>9}  {verdict}"
