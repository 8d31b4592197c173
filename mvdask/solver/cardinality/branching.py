"""Branch and bound, which closes the gap of a small problem and narrows that of others."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from itertools import count

import numpy as np

from mvdask.solver.cardinality.limits import HELD, LONG, OPEN, OUT, SHORT
from mvdask.solver.cardinality.trials import Trial, Trials


def branch(
    trials: Trials,
    root: np.ndarray,
    quick_bound: Callable[[np.ndarray], float],
    is_enough: Callable[[float], bool],
    must_stop: Callable[[], bool],
) -> float:
    """The least value that any weights can have, which is infinite if there are none.

    `quick_bound` bounds the value on given sides without a solve. `is_enough` says whether a bound
    proves the best weights so far.
    """
    limits, order, closed = trials.limits, count(), math.inf
    heap: list[tuple[float, int, np.ndarray, Trial | None]] = [(-math.inf, next(order), root, None)]
    while heap and not is_enough(heap[0][0]) and not must_stop():
        bound, _, sides, parent = heapq.heappop(heap)
        if (trial := trials.solve(sides, parent)) is None:
            continue
        bound, x = max(bound, trial.bound), trial.weights(trials.count)
        is_wrong = limits.is_too_small(x)
        if np.count_nonzero(x) > limits.most:
            is_wrong = (x != 0) & (sides == OPEN)
        if is_enough(bound) or not is_wrong.any():
            closed = min(closed, bound)
            continue
        asset = int(np.argmax(np.where(is_wrong, x**2 * trials.risk.metric, -1.0)))
        for side in (OUT, LONG, SHORT) if limits.least[asset] else (OUT, HELD):
            child = sides.copy()
            child[asset] = side
            if np.count_nonzero((child != OPEN) & (child != OUT)) >= limits.most:
                child[child == OPEN] = OUT
            heapq.heappush(heap, (max(bound, quick_bound(child)), next(order), child, trial))
    return min(closed, heap[0][0] if heap else math.inf, trials.best_value)
