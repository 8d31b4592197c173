"""Sends one run's tasks and data to a cluster, and sees them through the loss of workers."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed

from mvdask.runtime import faults
from mvdask.runtime.lineage import Graph, Lineage

if TYPE_CHECKING:
    from distributed import Client, Future

# As many losses as Dask allows a task.
TRIES = 4


class Submitter:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._lineage = Lineage()
        self._preferred: dict[Any, str] = {}
        # Negative, to differ from the runner's own numbers.
        self._numbers = count(-1, -1)

    def prefer(self, key: Any, address: str | None) -> None:
        """Run this task on that worker, unless it has gone, or is busy while another is idle."""
        if address:
            self._preferred[key] = address

    def share(self, key: Any, value: Any) -> Future:
        future = self._send(key, value)
        self._lineage.note_sent(future, value)
        return future

    def run(self, tasks: list[Delayed], on: str | None, *, gather: bool) -> list[Any]:
        """The tasks' results if `gather`, or else their finished futures."""
        graph = {key: node for task in tasks for key, node in task.dask.items()}
        keys = [task.key for task in tasks]
        for key in keys:
            self.prefer(key, on)
        for attempt in range(1, TRIES + 1):
            if attempt > 1 or self._lineage.is_broken(graph):
                mend = partial(self._lineage.mended, new_key=self._new_key, send=self._send)
                futures = self._submit(*mend(graph, keys, submit=self._submit))
            else:
                futures = self._submit(graph, keys)
            try:
                results = faults.finish(self._client, futures, gather=gather)
                break
            except BaseException as error:
                # The traceback holds them, and their tasks would run on.
                for future in futures:
                    future.release()
                is_cancelled = isinstance(error, faults.Cancelled)
                if not (is_cancelled and self._lineage.has_sent_data(graph)) or attempt == TRIES:
                    raise
        if gather:
            return results
        for future, key in zip(futures, keys, strict=True):
            self._lineage.note_kept(future, key, graph)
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
                return faults.ask(self._client, scatter)[key]
            except OSError:
                continue  # The worker chosen for it has just died.
        return faults.tell(self._client, scatter)[key]

    def _new_key(self, key: Any) -> tuple[Any, int]:
        return (key[0] if isinstance(key, tuple) else key, next(self._numbers))
