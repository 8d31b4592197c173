"""Runs a job's steps that are not finished, and leaves a record whatever happens."""

from __future__ import annotations

import logging
import platform
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from mvdask import __version__
from mvdask.errors import MvdaskError, NotCertifiedError
from mvdask.jobs.job import Job
from mvdask.jobs.ledger import FORMAT_VERSION, Ledger
from mvdask.jobs.secrets import WITHHELD
from mvdask.jobs.solve_step import figures
from mvdask.jobs.step import Step
from mvdask.jobs.wording import naming_keys, with_keys
from mvdask.panel.folders import writing
from mvdask.runtime import progress
from mvdask.runtime.cluster import connect
from mvdask.runtime.runner import current_client

_PACKAGES = ("numpy", "scipy", "pandas", "numba", "pyarrow", "dask", "distributed", "dask-cuda")
logger = logging.getLogger("mvdask")


def run_job(job: Job, force: bool = False) -> dict[str, Any]:
    """Returns the run's record, with its path as `record`. `force` solves finished steps again."""
    ledger = Ledger(job)
    with job.secrets.hidden(), naming_keys() as warned, ExitStack() as stack:
        with writing(job.records):
            stack.enter_context(ledger.lock())
        ledger.load()
        run = _Run(job, ledger, force, warned)
        try:
            run.all_steps()
        except BaseException as error:
            # The first failure is the one to report.
            with suppress(MvdaskError):
                run.close(error)
            raise
        return run.close(None)


class _Run:
    def __init__(self, job: Job, ledger: Ledger, force: bool, warned: list[str]) -> None:
        self._job, self._ledger, self._force = job, ledger, force
        self._started = datetime.now(UTC)
        self._cluster = ExitStack()
        self._workers: list[int] | None = None
        self._warnings = warned
        self._entries: list[dict[str, Any]] = [
            {"name": step.name, "status": "not run", "options": step.table.values}
            for step in job.steps
        ]

    def all_steps(self) -> None:
        with self._cluster, progress.titled(self._job.name):
            for step, entry in zip(self._job.steps, self._entries, strict=True):
                began = time.perf_counter()
                entry["status"] = "failed"
                try:
                    self._step(step, entry)
                except NotCertifiedError as error:
                    entry["result"] = figures(error.result.to_dict()) if error.result else {}
                    raise
                finally:
                    entry["seconds"] = time.perf_counter() - began

    def _step(self, step: Step, entry: dict[str, Any]) -> None:
        ledger = self._ledger
        inputs = entry["inputs"] = step.inputs()
        is_skipped = ledger.is_finished(step, inputs) and not (self._force and step.can_be_forced)
        logger.info("step %s%s", step.name, ": finished already" if is_skipped else "")
        if not is_skipped:
            self._connect()
            with step.table.blamed():
                ledger.finish(step, inputs, step.run(ledger.done.get(step.name)))
        done = ledger.done[step.name]
        status = "skipped" if is_skipped else "done"
        entry.update(status=status, outputs=done.outputs, result=done.result)

    def _connect(self) -> None:
        """Only once there is work: a finished job should not queue for a cluster."""
        if self._workers is None:
            self._cluster.enter_context(connect(self._job.placement))
            client = current_client()
            self._workers = list(client.nthreads().values()) if client else []

    def close(self, error: BaseException | None) -> dict[str, Any]:
        job, finished = self._job, datetime.now(UTC)
        gaps = [entry.get("result", {}).get("gap") for entry in self._entries]
        failure = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        cluster = dict(job.cluster)
        if "options" in cluster:
            cluster["options"] = dict.fromkeys(cluster["options"], WITHHELD)
        if job.placement.scheduler:
            cluster["scheduler"] = job.placement.scheduler
        record = {
            "format_version": FORMAT_VERSION,
            "job": job.name,
            "job_file": {"path": job.path, "sha256": job.sha256},
            "status": failure if error else "done",
            "error": (str(error) or type(error).__name__) if error else None,
            "started": self._started.isoformat(),
            "finished": finished.isoformat(),
            "seconds": (finished - self._started).total_seconds(),
            "gap": max((gap for gap in gaps if gap is not None), default=None),
            "store": job.site.store.name,
            "host": platform.node(),
            "versions": _versions(),
            "cluster": cluster,
            "worker_threads": self._workers,
            "warnings": self._warnings,
            "steps": self._entries,
        }
        record = with_keys(job.secrets.cleaned(record))
        return record | {"record": self._ledger.record(self._started, record)}


def _versions() -> dict[str, str]:
    versions = {"mvdask": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
