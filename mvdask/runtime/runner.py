"""Runs named tasks on the current Dask client, or on Dask's threads where there is none."""

from __future__ import annotations

import copy
import math
import operator
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef

from mvdask.errors import InputError
from mvdask.panel.location import Location
from mvdask.runtime import blas, dashboard, faults, gpu_use, progress
from mvdask.runtime.kept_panel import KeptPanel
from mvdask.runtime.memo import Memo
from mvdask.runtime.results import for_cluster
from mvdask.runtime.store_checks import StoreChecks
from mvdask.runtime.submission import Submitter
from mvdask.runtime.team import Kind, Seat, seat
from mvdask.runtime.workers import Worker, survey, this_process

if TYPE_CHECKING:
    from distributed import Client

DEVICES = ("auto", "cpu", "cuda")
# Within a stage of many short passes, look for new workers this often.
SECONDS_BETWEEN_SURVEYS = 1.0
LEAST_TIMED_SECONDS = 1.0
T = TypeVar("T")
_connecting = threading.Lock()


def current_client() -> Client | None:
    # No client can exist before `distributed` is imported, and importing it is slow.
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None


@contextmanager
def client_of_task() -> Iterator[None]:
    """Inside a Dask task, release its thread and make the worker's client current."""
    if "distributed" in sys.modules:
        from distributed import get_client, worker_client
        from distributed.worker import thread_state

        if hasattr(thread_state, "execution_state"):
            # Dask hands a second thread the client that the first is still connecting.
            with _connecting:
                get_client()
            with worker_client() as client, client.as_current():
                yield
            return
    yield


class Runner:
    """One run: where its tasks go, what it tells listeners, and how long its stages took.

    with Runner() as runner, runner.stage("sketch"):
        first = runner.task("sketch", partial(read, 0))
        total = runner.fetch(runner.task("merge", add, first))
    """

    def __init__(
        self, device: str = "auto", returns: int | None = None, is_local: bool = False
    ) -> None:
        """`returns` is the panel's size, by which "auto" decides whether to look for GPUs.

        A run that `is_local` stays in this process, even if there is a client.
        """
        if device not in DEVICES:
            raise InputError(f"device {device!r} is unknown: choose auto, cpu or cuda")
        self.device = gpu_use.for_panel(device, returns)
        if self.device != "cpu":
            gpu_use.start_deferred_cluster()
        self.client = None if is_local else current_client()
        # The bytes a second of each pass so far.
        self.pass_speeds: list[float] = []
        # That of the last pass that was long enough to time, other than one that only loads.
        self.last_speed = math.inf
        self.kept = KeptPanel()
        self.id = uuid.uuid4().hex[:8]
        # Set for a prepared panel, whose questions each have a runner made from this one.
        self.memo: Memo | None = None
        self.may_keep = True
        self._begin(self.id, None)
        self._known: dict[str | None, Worker] = {}
        self._stores = StoreChecks()
        self._surveyed = 0.0
        self._submitter = Submitter(self.client, self.id) if self.client else None
        self._scheduler_lacks_mvdask = bool(self.client and not dashboard.serve_page(self.client))
        self.workers = self._survey()

    def _begin(self, run: str, place: Seat | None) -> None:
        """Start the counts of one run. The `id` stays that of the panel's first runner."""
        self.seconds: dict[str, float] = {}
        # Sweeps over the panel so far.
        self.passes = 0
        self.bytes_read = 0
        self._run, self._seat, self._step, self._tasks = run, place, 0, 0
        self._in_stage = False
        # The members of a team are quiet, as its lead tells of the passes.
        self._listener = None if place else progress.listener.get()

    def for_question(self) -> Runner:
        """A runner with counts of its own, which shares this one's kept rows and memo."""
        runner = copy.copy(self)
        runner._begin(uuid.uuid4().hex[:8], seat.get())
        return runner

    @property
    def is_in_team(self) -> bool:
        return self._seat is not None

    def together(self, kind: Kind, request: Any) -> Any:
        """Have `kind` serve this request, with those of the rest of any team."""
        if self._seat is None:
            return kind(self, [request])[0]
        return self._seat.team.meet(self._seat.place, kind, request)

    def remembered(self, key: Callable[[], Hashable], compute: Callable[[], T], size: int) -> T:
        """`compute()`, unless a prepared panel remembers it under `key()`. It has `size` bytes."""
        if self.memo is None:
            return compute()
        return self.memo.once(key(), compute, size, self._seat and self._seat.team)

    def __enter__(self) -> Runner:
        if self.client and self._listener:
            self.client.subscribe_topic(progress.TOPIC, self._relay)
        if self.client:
            self._log(kind="open", title=progress.title.get(), client=self.client.id)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        status = "interrupted" if kind is KeyboardInterrupt else "failed"
        try:
            if error is None:
                self._stores.require_unchanged()
                status = "done"
            elif self.memo and isinstance(error, InputError):
                # A prepared store may be replaced at any time, and its chunks then look damaged.
                self._stores.require_unchanged()
        finally:
            if self._run == self.id:
                self.kept.close()
            if self.client and not isinstance(error, faults.SchedulerLost):
                with suppress(faults.SchedulerLost):
                    self._log(kind="close", status=status)
                    if self._listener:
                        self.client.unsubscribe_topic(progress.TOPIC)

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers)

    @property
    def solver(self) -> Worker:
        """Where a compact model is solved: the largest GPU, or else the most memory."""
        best = max((worker.device_memory, worker.memory) for worker in self.workers)
        alike = [worker for worker in self.workers if (worker.device_memory, worker.memory) == best]
        # A team's members take them in turn.
        return alike[self._seat.place % len(alike) if self._seat else 0]

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[None]:
        """Time a stage and announce it. `total` is the bytes that it will read."""
        self.bytes_read += total or 0
        if self._in_stage:
            if self.client and time.monotonic() - self._surveyed > SECONDS_BETWEEN_SURVEYS:
                self.workers = self._survey()
            yield
            return
        self._step += 1
        started = time.perf_counter()
        with ExitStack() as stack:
            if self.client:
                from distributed import span

                self.workers = self._survey()
                stack.enter_context(span(name))
            self.announce(kind="begin", stage=name, total=total)
            self._in_stage = True
            try:
                yield
            finally:
                self._in_stage = False
        seconds = time.perf_counter() - started
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        total = None if self._seat else total  # A member's time is mostly that of the others.
        self.pass_speeds += [total / seconds] if total else []
        if total and name != "load":
            self.last_speed = total / seconds if seconds > LEAST_TIMED_SECONDS else math.inf
        self.announce(kind="end", seconds=seconds)

    def announce(self, **fields: Any) -> None:
        if self._listener:
            self._listener({"run": self._run, "step": self._step, **fields})
        self._log(**fields)

    def reads(self, location: Location, chunks: Sequence[str] = (), whole: int = 0) -> None:
        """Declare that tasks will read a store, and check that every worker sees these `chunks`.

        The first `whole` of them are full, so only a rewrite of the store can change them.
        """
        if self._stores.add(location, chunks, whole):
            self._log(kind="panel", panel=location.name)
        if self.client:
            self._stores.require_visible(self.client, self.workers)

    def slots(self, count: int) -> list[Worker]:
        """Share `count` pieces among the workers, evenly by thread, starting with the solver's."""
        solver = self.solver
        order = [solver, *(worker for worker in self.workers if worker is not solver)]
        turns = sorted(
            (thread, rank) for rank, worker in enumerate(order) for thread in range(worker.threads)
        )
        return [order[rank] for rank in sorted(turns[i % len(turns)][1] for i in range(count))]

    def meter(self) -> progress.Meter:
        """A new meter, for one task of this stage."""
        send = progress.send_from_worker if self.client and not self._seat else self._listener
        return progress.Meter(send, self._run, self._step)

    def task(
        self, name: str, function: Callable[..., Any], *inputs: Delayed, on: Worker | None = None
    ) -> Delayed:
        """A task that calls `function` on other tasks' results. Bind the rest with `partial`."""
        key = self._key(name)
        graph: dict[Any, Any] = {}
        for earlier in inputs:
            graph.update(earlier.dask)
        function = partial(for_cluster, function) if self.client else function
        head = _prepickled(function) if self._scheduler_lacks_mvdask else [function]
        graph[key] = Task(key, *head, *(TaskRef(earlier.key) for earlier in inputs))
        if self._submitter and on:
            self._submitter.prefer(key, on.address)
        return Delayed(key, graph)

    def fetch(self, task: Delayed, *, on: Worker | None = None) -> Any:
        """Run a task and what it needs, and return its result. It prefers worker `on`."""
        return self.fetch_all([task], on=on)[0]

    def solve(self, name: str, function: Callable[..., Any], *inputs: Delayed) -> Any:
        """Run one task on the solver's worker, with the cores that the idle workers leave it."""
        solver = self.solver
        if solver.address and not self._seat:
            # A GPU's worker has few threads, however many cores its host has.
            beside = [worker for worker in self.workers if worker.host == solver.host]
            most = None if solver.device == "cuda" else sum(worker.threads for worker in beside)
            function = partial(blas.with_cores, most, function)
        return self.fetch(self.task(name, function, *inputs), on=solver)

    def compute(self, name: str, function: Callable[[], T]) -> T:
        """Call a function here, or on a worker if the rest of a team is busy here too."""
        return self.solve(name, function) if self._seat and self.client else function()

    def fetch_all(self, tasks: list[Delayed], *, on: Worker | None = None) -> list[Any]:
        if self._submitter:
            return self._on_cluster(tasks, on, gather=True)
        graph = {key: node for task in tasks for key, node in task.dask.items()}
        keys = [task.key for task in tasks]
        working = sum(not isinstance(node, DataNode) for node in graph.values())
        if working == 1 or self.threads == 1:
            return list(dask.get(graph, keys))
        from dask import threaded

        # Tasks already fill the cores; BLAS threads would fight them.
        with blas.one_blas_thread():
            return list(threaded.get(graph, keys, num_workers=self.threads))

    def keep_all(self, tasks: list[Delayed], *, on: Worker | None = None) -> list[Delayed]:
        """Run tasks, and leave their results on the workers for later tasks."""
        if not self._submitter:
            return [self.share("kept", value) for value in self.fetch_all(tasks)]
        futures = self._on_cluster(tasks, on, gather=False)
        return [Delayed(future.key, {future.key: future}) for future in futures]

    def keep(self, task: Delayed, *, on: Worker | None = None) -> Delayed:
        return self.keep_all([task], on=on)[0]

    def homes(self, kept: list[Delayed]) -> dict[Any, str | None]:
        """By its key, the address of a worker that has each kept result. "" if none has."""
        keys = [each.key for each in kept]
        if not (client := self.client):
            return dict.fromkeys(keys)
        found = faults.call_scheduler(client, lambda: client.scheduler.who_has(keys=keys))
        return {key: min(found[key], default="") for key in keys}

    def share(self, name: str, value: Any) -> Delayed:
        """Make a value of this process an input for tasks."""
        key = self._key(name)
        if not self._submitter:
            return Delayed(key, {key: DataNode(key, value)})
        return Delayed(key, {key: self._submitter.share(key, value)})

    def _on_cluster(self, tasks: list[Delayed], on: Worker | None, gather: bool) -> list[Any]:
        assert self.client and self._submitter
        try:
            return self._submitter.run(tasks, on.address if on else None, gather=gather)
        except (ImportError, AttributeError, InputError):
            # A worker that joined meanwhile may lack mvdask or the store, which a check will name.
            present = faults.call_scheduler(self.client, self.client.scheduler.ncores)
            if present.keys() - self._known.keys():
                self._stores.require_visible(self.client, self._survey())
            raise

    def _log(self, **fields: Any) -> None:
        if (client := self.client) and not self._seat:
            event = {"run": self._run, "step": self._step, **fields}
            faults.call_scheduler(
                client, lambda: client.scheduler.log_event(topic=progress.TOPIC, msg=event)
            )

    def _key(self, name: str) -> tuple[str, int]:
        self._tasks += 1
        return (f"{name}-{self.id}{self._run * 3}", self._tasks)

    def _survey(self) -> list[Worker]:
        if self.client:
            self._surveyed = time.monotonic()
            workers = survey(self.client, self.device, self._known)
            self.kept.recount([worker.kept for worker in workers if worker.device == "cuda"])
            return workers
        return [this_process(self.device)]

    def _relay(self, stamped: tuple[float, progress.Event]) -> None:
        event = stamped[1]
        if self._listener and event.get("from_worker") and event["run"] == self._run:
            self._listener(event)


def _prepickled(function: Callable[..., Any]) -> list[Any]:
    """A task's function in a form that only the worker unpickles, not the scheduler."""
    from distributed.protocol.pickle import dumps

    return [operator.call, Task(None, pickle.loads, dumps(function))]
