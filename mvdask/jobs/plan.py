"""What a job would do, read and need, found without starting a cluster or writing anything."""

from __future__ import annotations

from typing import Any

from dask.system import CPU_COUNT

from mvdask.jobs.job import Job
from mvdask.jobs.ledger import Ledger
from mvdask.jobs.step import Forecast
from mvdask.jobs.wording import naming_keys
from mvdask.panel.store import Store
from mvdask.runtime.memory import USABLE_SHARE
from mvdask.runtime.placement import Placement
from mvdask.runtime.workers import Worker


def plan_job(job: Job, force: bool = False) -> dict[str, Any]:
    site, ledger = job.site, Ledger(job)
    where, threads = _where(job.placement)
    worker = Worker("planned", threads, 0)
    steps = []
    with job.secrets.hidden(), naming_keys():
        ledger.load()
        panel = None
        if site.store_mark():
            panel = Store.open(site.store.url, site.storage_options).source()
        # Once a step writes the store or the sketch, all that follow have new inputs.
        is_stale = False
        for step in job.steps:
            is_forced = force and step.can_be_forced
            is_due = is_stale or is_forced or not ledger.is_finished(step, step.inputs())
            forecast = Forecast("skip: finished already", 0, panel=panel)
            if is_due:
                with step.table.blamed():
                    forecast = step.forecast(ledger.done.get(step.name), panel)
            is_stale |= is_due and not step.can_be_forced
            panel = forecast.panel
            memory = max((need.on_host(worker) for need in forecast.needs), default=None)
            steps.append(
                {
                    "name": step.name,
                    "runs": is_due,
                    "action": forecast.action,
                    "bytes_to_read": forecast.bytes_to_read,
                    "memory_per_worker": memory and int(memory / USABLE_SHARE),
                }
            )
    plan = {"job": job.name, "store": site.store.name, "cluster": where}
    return job.secrets.cleaned(plan | {"threads_per_worker": threads, "steps": steps})


def _where(placement: Placement) -> tuple[str, int]:
    """In words, and each worker's threads: 1 where only the running cluster could tell."""
    if placement.scheduler:
        return f"the scheduler at {placement.scheduler}", 1
    if placement.cluster_class:
        options = placement.cluster_options
        threads = options.get("threads_per_worker") or options.get("cores") or 1
        processes = options.get("processes") if "cores" in options else 1
        count = f", with {placement.workers} worker(s)" if placement.workers else ""
        return placement.cluster_class + count, max(int(threads) // int(processes or 1), 1)
    if placement.wants_local_cluster:
        workers = placement.workers or min(CPU_COUNT, 4)
        return f"{workers} worker(s) on this machine", max(CPU_COUNT // workers, 1)
    return "this process", CPU_COUNT
