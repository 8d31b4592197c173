"""Submits one run's tasks and data to a cluster, and recovers from the loss of workers.

Dask recomputes a lost result from its graph, but not data that the client sent, nor anything
computed from such data. The client still has that data, so it sends it again.
"""

from __future__ import annotations

import weakref
from collections import Counter, defaultdict
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed
from dask.task_spec import Task
from dask.typing import Key

from mvdask.runtime import faults

if TYPE_CHECKING:
    from distributed import Client, Future

# A task that has been on this many dying workers is taken for the cause of their deaths.
MOST_DEATHS = 20
Graph = dict[Any, Any]


class Submitter:
    def __init__(self, client: Client, run: str) -> None:
        self._client, self._run = client, run
        # What is needed to rebuild each future: the value sent, or the graph that computed it.
        # An entry lasts as long as its future.
        self._sent: dict[Key, Any] = {}
        self._recipes: dict[Key, Graph] = {}
        self._rebuilt: dict[Key, Future] = {}
        self._preferred: dict[Any, str] = {}
        # Negative, to differ from the runner's own numbers.
        self._numbers = count(-1, -1)

    def prefer(self, key: Any, address: str | None) -> None:
        """Run this task on that worker, unless it has gone, or is busy while another is idle."""
        if address:
            self._preferred.setdefault(key, address)

    def share(self, key: Any, value: Any) -> Future:
        future = self._send(key, value)
        self._sent[future.key] = value
        weakref.finalize(future, _forget, future.key, self._sent, self._rebuilt)
        return future

    def run(self, tasks: list[Delayed], on: str | None, *, gather: bool) -> list[Any]:
        """The tasks' results if `gather`, or else their finished futures."""
        graph = {key: node for task in tasks for key, node in task.dask.items()}
        keys = [task.key for task in tasks]
        for key in keys:
            self.prefer(key, on)
        is_damaged = any(_is_gone(graph[key]) for key in self._tracked(graph))
        futures = self._submit(*self._repaired(graph, keys) if is_damaged else (graph, keys))
        deaths = Counter[Any]()
        while True:
            try:
                results = faults.wait_for(self._client, futures, gather=gather, run=self._run)
                break
            except BaseException as error:
                blamed = getattr(error, "task", None)
                deaths[blamed] += 1
                may_go_on = deaths[blamed] < MOST_DEATHS
                if may_go_on and isinstance(error, faults.WorkersDied) and error.is_allowed:
                    self._retry(futures)
                    continue
                # The traceback holds them, and their tasks would run on.
                for future in futures:
                    future.release()
                if not (may_go_on and isinstance(error, faults.Cancelled) and self._tracked(graph)):
                    raise
                futures = self._submit(*self._repaired(graph, keys))
        if gather:
            return results
        if self._tracked(graph):
            for future, key in zip(futures, keys, strict=True):
                self._keep_recipe(future, key, graph)
        return futures

    def _retry(self, futures: list[Future]) -> None:
        """Have Dask try again the tasks that it gave up on, whose workers may be pre-empted."""

        async def retry() -> None:
            # `Client.retry` fails on a graph whose inner tasks have no futures.
            failed = [future for future in futures if future.status == "error"]
            for future in failed:
                future._state.retry()  # type: ignore[union-attr]
            await self._client.scheduler.retry(keys=[future.key for future in failed])

        faults.call_scheduler(self._client, retry)

    def _tracked(self, graph: Graph) -> list[Key]:
        """The graph's keys that Dask could not recompute, as they come from data that we sent."""
        return [key for key in graph if key in self._sent or key in self._recipes]

    def _keep_recipe(self, future: Future, key: Key, graph: Graph) -> None:
        """Record that `future` is the result of `key` in `graph`."""
        # Earlier results are replaced by their recipes, so that the workers may free them.
        recipe = dict(graph)
        for earlier in graph.keys() & self._recipes.keys():
            recipe |= self._recipes[earlier]
        recipe[future.key] = recipe[key].substitute({}, key=future.key)
        self._recipes[future.key] = recipe
        weakref.finalize(future, _forget, future.key, self._recipes, self._rebuilt)

    def _repaired(self, graph: Graph, keys: list[Key]) -> tuple[Graph, list[Key]]:
        """The graph with its lost inputs rebuilt, under new keys that Dask has not cancelled."""
        inputs: Graph = {}
        for key in self._tracked(graph):
            if isinstance(graph[key], Task):
                continue
            future = self._rebuilt.get(key) or graph[key]
            if _is_gone(future):
                if key in self._sent:
                    future = self._send(self._new_key(key), self._sent[key])
                else:
                    [future] = self._submit(*self._repaired(self._recipes[key], [key]))
                self._rebuilt[key] = future
            inputs[key] = future
        names: Graph = {key: future.key for key, future in inputs.items()}
        names |= {key: self._new_key(key) for key, node in graph.items() if isinstance(node, Task)}
        renamed = {
            names.get(key, key): (
                node.substitute(names, key=names[key])
                if isinstance(node, Task)
                else inputs.get(key, node)
            )
            for key, node in graph.items()
        }
        return renamed, [names.get(key, key) for key in keys]

    def _submit(self, graph: Graph, keys: list[Any]) -> list[Future]:
        if self._client.status != "running":
            raise faults.SchedulerLost
        # Plain types, as the scheduler may lack mvdask.
        workers: dict[Any, list[str]] = defaultdict(list)
        workers |= {key: [self._preferred.pop(key)] for key in graph if key in self._preferred}
        placing = {"workers": workers.__getitem__, "allow_other_workers": True} if workers else {}
        with dask.annotate(**placing):
            return self._client.get(graph, keys, sync=False)

    def _send(self, key: Any, value: Any) -> Future:
        scatter = partial(self._client.scatter, {key: value}, asynchronous=True)
        for _ in range(MOST_DEATHS):
            try:
                return faults.watched_call(self._client, scatter)[key]
            except OSError:  # The worker chosen for it has just died, or there is none.
                faults.wait_for_a_worker(self._client)
        return faults.call_scheduler(self._client, scatter)[key]

    def _new_key(self, key: Any) -> tuple[Any, int]:
        return (key[0] if isinstance(key, tuple) else key, next(self._numbers))


def _is_gone(future: Any) -> bool:
    return getattr(future, "status", None) in ("lost", "cancelled")


def _forget(key: Key, *tables: dict[Key, Any]) -> None:
    for table in tables:
        table.pop(key, None)
