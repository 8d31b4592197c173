"""Runs named tasks on the current Dask client, or on Dask's threads where there is none."""

from __future__ import annotations

import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef

from mvdask.errors import InputError
from mvdask.runtime import progress
from mvdask.runtime.workers import Worker, survey, this_process

if TYPE_CHECKING:
    from distributed import Client

DEVICES = ("auto", "cpu", "cuda")


def current_client() -> Client | None:
    # No client can exist before `distributed` is imported, and importing it is slow.
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None


class Runner:
    """One run: where its tasks go, what it tells listeners, and how long its stages took.

    with Runner() as runner, runner.stage("sketch"):
        first = runner.task("sketch", partial(read, 0))
        total = runner.fetch(runner.task("merge", add, first))
    """

    def __init__(self, device: str = "auto") -> None:
        if device not in DEVICES:
            raise InputError(f"device {device!r} is unknown: choose auto, cpu or cuda")
        self.device = device
        self.client = current_client()
        self.seconds: dict[str, float] = {}
        # Sweeps over the panel so far.
        self.passes = 0
        self._id = uuid.uuid4().hex[:8]
        self._step = 0
        self._tasks = 0
        self._in_stage = False
        self._listener = progress.listener.get()
        self._known: dict[str | None, Worker] = {}
        self.workers = self._survey()

    def __enter__(self) -> Runner:
        if self.client and self._listener:
            self.client.subscribe_topic(progress.TOPIC, self._relay)
        return self

    def __exit__(self, *error: object) -> None:
        if self.client and self._listener and self.client.status == "running":
            self.client.unsubscribe_topic(progress.TOPIC)

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers)

    @property
    def solver(self) -> Worker:
        """Where a compact model is solved: the largest GPU, or else the most memory."""
        return max(self.workers, key=lambda worker: (worker.device_memory, worker.memory))

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[None]:
        """Time a stage and announce it. `total` is the bytes that it will read."""
        if self._in_stage:
            yield
            return
        self._step += 1
        self._in_stage = True
        started = time.perf_counter()
        with ExitStack() as stack:
            if self.client:
                from distributed import span

                self.workers = self._survey()
                stack.enter_context(span(name))
            self.announce(kind="begin", stage=name, total=total)
            try:
                yield
            finally:
                self._in_stage = False
        seconds = time.perf_counter() - started
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        self.announce(kind="end", seconds=seconds)

    def announce(self, **fields: Any) -> None:
        event = {"run": self._id, "step": self._step, **fields}
        if self._listener:
            self._listener(event)
        if self.client:
            self.client.log_event(progress.TOPIC, event)

    def meter(self) -> progress.Meter:
        """A new meter, for one task of this stage."""
        send = progress.send_from_worker if self.client else self._listener
        return progress.Meter(send, self._id, self._step)

    def task(self, name: str, function: Callable[..., Any], *inputs: Delayed) -> Delayed:
        """`function` of other tasks' results. Bind plain arguments to it with `partial`."""
        key = self._key(name)
        graph: dict[Any, Any] = {}
        for earlier in inputs:
            graph.update(earlier.dask)
        graph[key] = Task(key, function, *(TaskRef(earlier.key) for earlier in inputs))
        return Delayed(key, graph)

    def fetch(self, task: Delayed, *, on: Worker | None = None) -> Any:
        """Run a task and what it needs, and return its result. It prefers worker `on`."""
        return self.fetch_all([task], on=on)[0]

    def fetch_all(self, tasks: list[Delayed], *, on: Worker | None = None) -> list[Any]:
        if self.client:
            return self.client.gather(self._submit(tasks, on))
        graph = {key: node for task in tasks for key, node in task.dask.items()}
        keys = [task.key for task in tasks]
        working = sum(not isinstance(node, DataNode) for node in graph.values())
        if working == 1 or self.threads == 1:
            return list(dask.get(graph, keys))
        from dask import threaded

        # Tasks already fill the cores; BLAS threads would fight them.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return list(threaded.get(graph, keys, num_workers=self.threads))

    def keep_all(self, tasks: list[Delayed], *, on: Worker | None = None) -> list[Delayed]:
        """Run tasks, and leave their results on the workers for later tasks."""
        if not self.client:
            return [self.share("kept", value) for value in self.fetch_all(tasks)]
        from distributed import wait

        futures = self._submit(tasks, on)
        wait(futures)
        for future in futures:
            if future.status == "error":
                future.result()
        return [Delayed(future.key, {future.key: future}) for future in futures]

    def keep(self, task: Delayed, *, on: Worker | None = None) -> Delayed:
        return self.keep_all([task], on=on)[0]

    def share(self, name: str, value: Any) -> Delayed:
        """Make a value of this process an input for tasks."""
        key = self._key(name)
        if not self.client:
            return Delayed(key, {key: DataNode(key, value)})
        future = self.client.scatter({key: value})[key]
        return Delayed(key, {key: future})

    def _submit(self, tasks: list[Delayed], on: Worker | None) -> list[Any]:
        assert self.client
        annotations = {}
        if on is not None and on.address:
            wanted = {task.key for task in tasks}
            annotations = {
                "workers": lambda key: [on.address] if key in wanted else [],
                "allow_other_workers": True,
            }
        with dask.annotate(**annotations):
            return self.client.compute(tasks, optimize_graph=False)

    def _key(self, name: str) -> tuple[str, int]:
        self._tasks += 1
        return (f"{name}-{self._id}{self._id}{self._id}{self._id}", self._tasks)

    def _survey(self) -> list[Worker]:
        if self.client:
            return survey(self.client, self.device, self._known)
        return [this_process(self.device)]

    def _relay(self, stamped: tuple[float, progress.Event]) -> None:
        event = stamped[1]
        if self._listener and event.get("from_worker") and event["run"] == self._id:
            self._listener(event)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
