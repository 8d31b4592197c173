"""Wakes tasks that Dask would leave waiting for good. It is pickled by value, for any scheduler.

A task that prefers a lost worker goes to another. But if none was left at that moment, it waits
in `no-worker`, and a new worker wakes only the tasks that name it or that name none.
"""

import sys
from typing import Any

import cloudpickle


def wake(run: str, dask_scheduler: Any) -> None:
    """On the scheduler: send this run's waiting tasks to the workers that are there now."""
    stuck = [t.key for t in dask_scheduler.unrunnable if t.loose_restrictions and run in str(t.key)]
    if stuck and dask_scheduler.running:
        dask_scheduler.transitions(dict.fromkeys(stuck, "processing"), f"mvdask-wake-{run}")


cloudpickle.register_pickle_by_value(sys.modules[__name__])
