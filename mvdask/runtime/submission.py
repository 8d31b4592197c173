"""Sends one run's tasks and data to a cluster, and sees them through the loss of workers."""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable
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

# As many losses as Dask allows a task.
TRIES = 4
Graph = dict[Any, Any]


class Submitter:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._recovery = _InputRecovery()
        self._preferred: dict[Any, str] = {}
        # Negative, to differ from the runner's own numbers.
        self._numbers = count(-1, -1)

    def prefer(self, key: Any, address: str | None) -> None:
        """Run this task on that worker, unless it has gone, or is busy while another is idle."""
        if address:
            self._preferred[key] = address

    def share(self, key: Any, value: Any) -> Future:
        future = self._send(key, value)
        self._recovery.note_sent(future, value)
        return future

    def run(self, tasks: list[Delayed], on: str | None, *, gather: bool) -> list[Any]:
        """The tasks' results if `gather`, or else their finished futures."""
        graph = {key: node for task in tasks for key, node in task.dask.items()}
        keys = [task.key for task in tasks]
        for key in keys:
            self.prefer(key, on)
        for attempt in range(1, TRIES + 1):
            if attempt > 1 or self._recovery.has_lost_inputs(graph):
                repair = partial(self._recovery.repaired, new_key=self._new_key, send=self._send)
                futures = self._submit(*repair(graph, keys, submit=self._submit))
            else:
                futures = self._submit(graph, keys)
            try:
                results = faults.wait_for(self._client, futures, gather=gather)
                break
            except BaseException as error:
                # The traceback holds them, and their tasks would run on.
                for future in futures:
                    future.release()
                is_cancelled = isinstance(error, faults.Cancelled)
                if not (is_cancelled and self._recovery.has_sent_data(graph)) or attempt == TRIES:
                    raise
        if gather:
            return results
        for future, key in zip(futures, keys, strict=True):
            self._recovery.note_kept(future, key, graph)
        return futures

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
        for _ in range(TRIES - 1):
            try:
                return faults.watched_call(self._client, scatter)[key]
            except OSError:
                continue  # The worker chosen for it has just died.
        return faults.call_scheduler(self._client, scatter)[key]

    def _new_key(self, key: Any) -> tuple[Any, int]:
        return (key[0] if isinstance(key, tuple) else key, next(self._numbers))


class _InputRecovery:
    """Each entry lasts as long as the future that it describes."""

    def __init__(self) -> None:
        self._sent: dict[Key, Any] = {}
        self._recipes: dict[Key, Graph] = {}
        self._renewed: dict[Key, Future] = {}

    def note_sent(self, future: Future, value: Any) -> None:
        self._sent[future.key] = value
        weakref.finalize(future, _forget, future.key, self._sent, self._renewed)

    def note_kept(self, future: Future, key: Key, graph: Graph) -> None:
        """`future` is the result of `key` in `graph`."""
        if not self.has_sent_data(graph):
            return
        # Earlier results are replaced by their recipes, so that the workers may free them.
        recipe = dict(graph)
        for earlier in graph.keys() & self._recipes.keys():
            recipe |= self._recipes[earlier]
        recipe[future.key] = recipe[key].substitute({}, key=future.key)
        self._recipes[future.key] = recipe
        weakref.finalize(future, _forget, future.key, self._recipes, self._renewed)

    def has_sent_data(self, graph: Graph) -> bool:
        return bool(self._tracked(graph))

    def _tracked(self, graph: Graph) -> list[Key]:
        return [key for key in graph if key in self._sent or key in self._recipes]

    def has_lost_inputs(self, graph: Graph) -> bool:
        return any(_is_gone(graph[key]) for key in self._tracked(graph))

    def repaired(
        self,
        graph: Graph,
        keys: list[Key],
        new_key: Callable[[Key], Key],
        send: Callable[[Key, Any], Future],
        submit: Callable[[Graph, list[Key]], list[Future]],
    ) -> tuple[Graph, list[Key]]:
        """The graph with its lost inputs made again, under keys that Dask has not cancelled."""
        inputs: Graph = {}
        for key in self._tracked(graph):
            node = graph[key]
            if isinstance(node, Task):
                continue
            future = self._renewed.get(key) or node
            if _is_gone(future):
                if key in self._sent:
                    future = send(new_key(key), self._sent[key])
                else:
                    [future] = submit(
                        *self.repaired(self._recipes[key], [key], new_key, send, submit)
                    )
                self._renewed[key] = future
            inputs[key] = future
        names: Graph = {key: future.key for key, future in inputs.items()}
        names |= {key: new_key(key) for key, node in graph.items() if isinstance(node, Task)}
        renamed = {
            names.get(key, key): (
                node.substitute(names, key=names[key])
                if isinstance(node, Task)
                else inputs.get(key, node)
            )
            for key, node in graph.items()
        }
        return renamed, [names.get(key, key) for key in keys]


def _is_gone(future: Any) -> bool:
    return getattr(future, "status", None) in ("lost", "cancelled")


def _forget(key: Key, *tables: dict[Key, Any]) -> None:
    for table in tables:
        table.pop(key, None)
