"""Runs independent computations on compact models, each on whichever thread is free."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner


class Call(NamedTuple):
    """A function, and the tasks whose results it is to be called on."""

    function: Callable[..., Any]
    inputs: Sequence[Delayed] = ()


def side_by_side(runner: Runner, stage: str, calls: Sequence[Call], memory: int) -> list[Any]:
    """Make the calls as a stage, and return their results. Each needs `memory` bytes.

    If the threads have no room for one each, they take turns on the solver's worker.
    """
    need = Need(stage, "", per_thread=memory, device_per_thread=memory)
    with runner.stage(stage):
        if len(calls) < 2 or not need.fits(runner.workers):
            return [runner.solve(stage, function, *inputs) for function, inputs in calls]
        return runner.fetch_all(
            [runner.task(stage, function, *inputs) for function, inputs in calls]
        )


def attempted(call: Call, *errors: type[Exception]) -> Call:
    """The call, with None for its result where it raises one of these errors."""
    return Call(partial(_or_none, errors, call.function), call.inputs)


def _or_none(
    errors: tuple[type[Exception], ...], function: Callable[..., Any], *inputs: Any
) -> Any:
    try:
        return function(*inputs)
    except errors:
        return None
