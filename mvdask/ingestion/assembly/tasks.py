"""Runs an ingest's tasks on Dask, so that one failure stops them all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from mvdask.errors import InputError
from mvdask.panel.folders import mark, own_folder, remove, writing
from mvdask.panel.location import SCRATCH, Location
from mvdask.runtime.runner import Runner

TASKS_PER_THREAD = 4
_GO = "go"
_MERGED_AT_ONCE = 16


@dataclass(frozen=True)
class _Stopped:
    error: Exception | None = None


@dataclass(frozen=True)
class FailFastTasks:
    """Once a task fails, those not yet begun do nothing.

    The error is raised only after every task has ended, so none writes to the store later.
    """

    runner: Runner
    store: Location
    scratch: Location

    def start(self) -> None:
        """Write the marker file that every task checks for, and that a failing task removes."""
        mark(self.scratch, _GO)

    def run(
        self,
        name: str,
        total: int | None,
        jobs: Sequence[Callable[..., Any]],
        shared: Any = None,
        merge: Callable[..., Any] | None = None,
    ) -> list[Any]:
        """Run the jobs and return their results, reduced to one by `merge` if it is given.

        Each job is called with `shared`, if there is one, and a progress meter.
        """
        runner, guard = self.runner, partial(_guarded, self.store, self.scratch)
        with runner.stage(name, total):
            # A task, not scattered data, so that losing a worker does not lose it.
            inputs = [] if shared is None else [runner.task("plan", partial(_itself, shared))]
            tasks = [
                runner.task(name, partial(guard, partial(job, meter=runner.meter())), *inputs)
                for job in jobs
            ]
            while merge and len(tasks) > 1:
                tasks = [
                    runner.task("merge", partial(guard, merge), *tasks[i : i + _MERGED_AT_ONCE])
                    for i in range(0, len(tasks), _MERGED_AT_ONCE)
                ]
            results = runner.fetch_all(tasks) if tasks else []
            if stopped := _first_stop(results):
                raise stopped.error or InputError(
                    f"the workers cannot see {self.store.name}: keep the store, and Dask's "
                    "temporary-directory, on storage that they all share"
                )
        return results


@contextmanager
def open_tasks(store: Location) -> Iterator[FailFastTasks]:
    """Tasks for writing a store. Scratch files go inside it, or on local disk if that is nearer."""
    with Runner("cpu") as runner:
        here = all("//127.0.0.1:" in (w.address or "//127.0.0.1:") for w in runner.workers)
        if store.is_local or not here:
            scratch = Location(f"{store.url}/{own_folder(store, SCRATCH)}", store.storage_options)
            yield FailFastTasks(runner, store, scratch)
            return
        with tempfile.TemporaryDirectory(prefix="mvdask-", ignore_cleanup_errors=True) as folder:
            yield FailFastTasks(runner, store, Location(folder))


def _itself(value: Any) -> Any:
    return value


def _first_stop(results: Sequence[Any]) -> _Stopped | None:
    stops = [result for result in results if isinstance(result, _Stopped)]
    return next((stop for stop in stops if stop.error), stops[0] if stops else None)


def _guarded(store: Location, scratch: Location, job: Callable[..., Any], *inputs: Any) -> Any:
    if stopped := _first_stop(inputs):
        return stopped
    try:
        with writing(store):
            going = Location(f"{scratch.url}/{_GO}", scratch.storage_options).exists()
            return job(*inputs) if going else _Stopped()
    except Exception as error:
        if os.environ.get("MVDASK_TRACEBACK"):
            raise
        with suppress(Exception):
            remove(scratch, _GO)
        return _Stopped(error)
