"""The command that runs a job file."""

from __future__ import annotations

import json
from typing import Any

import click

from mvdask.cli.flags import json_option, storage_option
from mvdask.cli.printing import print_rows
from mvdask.cli.terminal import reporting
from mvdask.errors import InputError

_FOR_ONE_RUN = {"revise = true": "--revise", "strict = false": "--no-strict"}


@click.command("run")
@click.argument("job_file", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Check the job and print its plan; change nothing.")
@click.option("--force", is_flag=True, help="Solve again, even where nothing has changed.")
@click.option("--revise", is_flag=True, help="This once, take corrected, completed or late files.")
@click.option(
    "--strict/--no-strict", default=None, help="This once, refuse or accept bars that look wrong."
)
@click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster, not the job's own.")
@click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors, as cron likes.")
@json_option
@storage_option
def command(
    job_file: str,
    dry_run: bool,
    force: bool,
    revise: bool,
    strict: bool | None,
    scheduler: str | None,
    quiet: bool,
    as_json: bool,
    storage_options: dict[str, Any],
) -> None:
    """Run a job file: ingest, sketch, optimize and outputs.

    Finished steps are skipped, an overlapping run is refused, and each run leaves a JSON record.
    """
    from mvdask.jobs.job import load_job
    from mvdask.jobs.run import plan_job, run_job

    with reporting(quiet):
        job = load_job(job_file, storage_options, scheduler)
        once = {"revise": revise or None, "strict": strict}
        job.context.overrides = {key: value for key, value in once.items() if value is not None}
        try:
            outcome = (plan_job if dry_run else run_job)(job, force)
        except InputError as error:
            for key, flag in _FOR_ONE_RUN.items():
                error.args = (str(error).replace(key, f"{key} (or run once with {flag})"),)
            raise
    if as_json:
        click.echo(json.dumps(outcome, default=str))
    elif dry_run:
        print_rows(_plan_rows(outcome))
    elif not quiet:
        print_rows(_record_rows(outcome))


def _plan_rows(plan: dict[str, Any]) -> dict[str, object]:
    from mvdask.runtime.memory import size_text

    rows = {"job": plan["job"], "store": plan["store"], "runs on": plan["cluster"]}
    for step in plan["steps"]:
        size, memory = step["bytes_to_read"], step["memory_per_worker"]
        rows[step["name"]] = step["action"]
        if size is None:
            rows[f"{step['name']} needs"] = "what only the ingested store can tell"
        elif memory:
            rows[f"{step['name']} needs"] = (
                f"{size_text(size)} to read, and {size_text(memory)} of memory per worker of "
                f"{plan['threads_per_worker']} thread(s)"
            )
    return rows


def _record_rows(record: dict[str, Any]) -> dict[str, object]:
    rows: dict[str, object] = {}
    for step in record["steps"]:
        gap = step["result"].get("gap")
        timing = f"done in {step['seconds']:.2f} s" if step["status"] == "done" else "skipped"
        proof = "" if gap is None else f", gap {gap:.1e}"
        rows[step["name"]] = f"{timing}{proof}: {', '.join(step['outputs']) or 'no outputs'}"
    return rows | {"record": record["record"]}
