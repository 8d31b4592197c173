"""Tasks that stop together: once one fails, the rest do nothing, and none outlives the error."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from mvdask.errors import InputError
from mvdask.panel.folders import mark, remove, writing
from mvdask.panel.location import Location
from mvdask.panel.writer import SCRATCH
from mvdask.runtime.runner import Runner

TASKS_A_THREAD = 4
_GO = "go"
_MERGED_AT_ONCE = 16


@dataclass(frozen=True)
class _Stopped:
    error: Exception | None = None


@dataclass(frozen=True)
class Crew:
    runner: Runner
    store: Location
    scratch: Location

    def run(
        self,
        name: str,
        total: int | None,
        jobs: Sequence[Callable[..., Any]],
        shared: Any = None,
        merge: Callable[..., Any] | None = None,
    ) -> list[Any]:
        """Each job's result, or their merger. A job is given `shared`, if any, and a meter."""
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
def crew_for(store: Location) -> Iterator[Crew]:
    """Scratch goes beside the chunks, or on this disk if they are remote and no worker is."""
    with Runner("cpu") as runner:
        here = all("//127.0.0.1:" in (w.address or "//127.0.0.1:") for w in runner.workers)
        if store.is_local or not here:
            yield Crew(runner, store, Location(f"{store.url}/{SCRATCH}", store.storage_options))
            return
        with tempfile.TemporaryDirectory(prefix="mvdask-", ignore_cleanup_errors=True) as folder:
            yield Crew(runner, store, Location(folder))


def set_going(scratch: Location) -> None:
    mark(scratch, _GO)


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
