"""Runs the unfinished steps of a job and leaves a record, or plans them for a dry run."""

from __future__ import annotations

import logging
import platform
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any

from dask.system import CPU_COUNT

from mvdask import __version__
from mvdask.errors import MvdaskError, NotCertifiedError
from mvdask.jobs.job import Job
from mvdask.jobs.secrets import WITHHELD
from mvdask.jobs.solve_step import SolveStep, figures
from mvdask.jobs.stages import one_error, solved_together, stages
from mvdask.jobs.state import FORMAT_VERSION, JobState
from mvdask.jobs.step import JobStep, StepPlan
from mvdask.jobs.wording import naming_keys, with_keys
from mvdask.notices import collecting
from mvdask.panel.folders import writing
from mvdask.panel.store import Store
from mvdask.runtime import progress
from mvdask.runtime.cluster import connect
from mvdask.runtime.faults import SchedulerLost
from mvdask.runtime.memory import USABLE_SHARE
from mvdask.runtime.placement import Placement
from mvdask.runtime.runner import current_client
from mvdask.runtime.workers import Worker

_PACKAGES = ("numpy", "scipy", "pandas", "numba", "pyarrow", "dask", "distributed", "dask-cuda")
logger = logging.getLogger("mvdask")


def run_job(job: Job, force: bool = False) -> dict[str, Any]:
    """Returns the run's record, with its path as `record`. `force` solves finished steps again."""
    state = JobState(job)
    with job.secrets.hidden(), naming_keys() as warned, ExitStack() as stack:
        with writing(job.records):
            stack.enter_context(state.lock())
        state.load()
        job.context.finished, job.context.failed = state.done, {}
        run = _Run(job, state, force, warned)
        try:
            run.all_steps()
        except BaseException as error:
            # The first failure is the one to report.
            with suppress(MvdaskError):
                run.close(error)
            raise
        return run.close(None)


class _Run:
    def __init__(self, job: Job, state: JobState, force: bool, warned: list[str]) -> None:
        self._job, self._state, self._force = job, state, force
        self._started = datetime.now(UTC)
        self._cluster = ExitStack()
        self._workers: list[int] | None = None
        self._warnings = warned
        self._entries: dict[str, dict[str, Any]] = {
            step.name: {"name": step.name, "status": "not run", "options": step.section.values}
            for step in job.steps
        }
        self._failures: dict[str, MvdaskError] = {}

    def all_steps(self) -> None:
        with self._cluster, progress.titled(self._job.name):
            try:
                for steps in stages(self._job.steps):
                    self._stage([step for step in steps if self._is_due(step)])
            finally:
                self._job.context.close_store()
        if self._failures:
            raise one_error(self._failures)

    def _is_due(self, step: JobStep) -> bool:
        entry = self._entries[step.name]
        entry.update(status="failed", seconds=0.0)
        with self._attempting(step):
            inputs = entry["inputs"] = step.inputs()
            if (self._force and step.can_be_forced) or not self._state.is_finished(step, inputs):
                logger.info("step %s", step.name)
                return True
            logger.info("step %s: finished already", step.name)
            done = self._state.done[step.name]
            entry.update(status="skipped", outputs=done.outputs, result=done.result)
        return False

    def _stage(self, steps: list[JobStep]) -> None:
        """Run steps that do not depend on each other."""
        if any(step.needs_cluster for step in steps):
            self._connect()
        works = {step: partial(step.run, self._state.done.get(step.name)) for step in steps}
        if len(solving := [step for step in steps if isinstance(step, SolveStep)]) > 1:
            began = time.perf_counter()
            works = solved_together(solving, self._state.done)
            for each in solving:
                self._entries[each.name]["seconds"] += time.perf_counter() - began
        for step, work in works.items():
            entry = self._entries[step.name]
            with self._attempting(step), step.section.locating_errors(), collecting():
                self._state.finish(step, entry["inputs"], done := work())
                entry.update(status="done", outputs=done.outputs, result=done.result)
        if self._workers is not None:
            self._count_workers()

    @contextmanager
    def _attempting(self, step: JobStep) -> Iterator[None]:
        """Time a step's work. If it fails, the run goes on, unless later steps depend on it."""
        job, entry, began = self._job, self._entries[step.name], time.perf_counter()
        try:
            yield
        except MvdaskError as error:
            if isinstance(error, NotCertifiedError):
                entry["result"] = figures(error.result.to_dict()) if error.result else {}
            if isinstance(error, SchedulerLost) or not step.can_be_forced:
                raise
            cause = str(error).removeprefix(f"{step.section.place}: ")
            entry["error"] = job.context.failed[step.name] = with_keys(job.secrets.cleaned(cause))
            error.args = (f"{step.section.place}: {cause}",)
            self._failures[step.name] = error
        finally:
            entry["seconds"] += time.perf_counter() - began

    def _connect(self) -> None:
        """Connect at the first step with work to do: a finished job should not queue."""
        if self._workers is None:
            self._cluster.enter_context(connect(self._job.placement))
        self._count_workers()

    def _count_workers(self) -> None:
        """A step may have started a cluster for the GPUs."""
        if not self._workers:
            client = current_client()
            self._workers = list(client.nthreads().values()) if client else []

    def close(self, error: BaseException | None) -> dict[str, Any]:
        job, finished = self._job, datetime.now(UTC)
        gaps = [entry.get("result", {}).get("gap") for entry in self._entries.values()]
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
            "store": job.context.store.name if job.context.has_store else None,
            "host": platform.node(),
            "versions": _versions(),
            "cluster": cluster,
            "worker_threads": self._workers,
            "warnings": self._warnings,
            "steps": list(self._entries.values()),
        }
        record = with_keys(job.secrets.cleaned(record))
        return record | {"record": self._state.record(self._started, record)}


def _versions() -> dict[str, str]:
    versions = {"mvdask": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def plan_job(job: Job, force: bool = False) -> dict[str, Any]:
    """What the job would do, read and need. It starts no cluster and writes nothing."""
    context, state = job.context, JobState(job)
    where, threads = _where(job.placement)
    worker = Worker("planned", threads, 0)
    steps = []
    with job.secrets.hidden(), naming_keys():
        state.load()
        context.finished = state.done
        panel = None
        if context.store_checksum():
            panel = Store.open(context.store.url, context.storage_options).source()
        # Once a step writes the store or the sketch, all that follow have new inputs.
        is_stale, due = False, set[JobStep]()
        for step in job.steps:
            is_forced = force and step.can_be_forced
            is_due = is_stale or is_forced or not due.isdisjoint(step.follows)
            is_due = is_due or not state.is_finished(step, step.inputs())
            plan = StepPlan("skip: finished already", 0, panel=panel)
            if is_due:
                due.add(step)
                with step.section.locating_errors():
                    plan = step.plan(state.done.get(step.name), panel)
            is_stale |= is_due and not step.can_be_forced
            panel = plan.panel
            memory = max((need.on_host(worker) for need in plan.needs), default=None)
            steps.append(
                {
                    "name": step.name,
                    "runs": is_due,
                    "action": plan.action,
                    "bytes_to_read": plan.bytes_to_read,
                    "memory_per_worker": memory and int(memory / USABLE_SHARE),
                }
            )
    store = context.store.name if context.has_store else None
    heading = {"job": job.name, "store": store, "cluster": where}
    return job.secrets.cleaned(heading | {"threads_per_worker": threads, "steps": steps})


def _count(placement: Placement) -> object:
    workers = placement.workers
    return "{} to {}".format(*workers) if isinstance(workers, list) else workers


def _where(placement: Placement) -> tuple[str, int]:
    """Where the job would run, in words, and each worker's threads (1 if unknown)."""
    if placement.scheduler:
        return f"the scheduler at {placement.scheduler}", 1
    if placement.cluster_class:
        options = placement.cluster_options
        threads = options.get("threads_per_worker") or options.get("cores") or 1
        processes = options.get("processes") if "cores" in options else 1
        count = f", with {_count(placement)} worker(s)" if placement.workers else ""
        return placement.cluster_class + count, max(int(threads) // int(processes or 1), 1)
    if placement.wants_local_cluster:
        workers = placement.most_workers or min(CPU_COUNT, 4)
        return f"{_count(placement) or workers} worker(s) on this machine", max(
            CPU_COUNT // workers, 1
        )
    return "this process", CPU_COUNT
