"""Which steps of a job run together, and how they share their passes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from mvdask.errors import InputError, MvdaskError
from mvdask.jobs.solve_step import Solved, SolveStep
from mvdask.jobs.step import FinishedStep, JobStep
from mvdask.notices import collecting
from mvdask.portfolio.many import BYTES_PER_ASSET, in_shared_passes, warn_by_name
from mvdask.tables.labels import some

# How many errors a failed run spells out. Its record has them all.
MOST_ERRORS = 3


def stages(steps: Sequence[JobStep]) -> list[list[JobStep]]:
    """The steps in groups, to be run in order. Those of one group can share their passes."""
    found: list[list[JobStep]] = []
    together: list[SolveStep] = []
    for step in steps:
        if not isinstance(step, SolveStep):
            found.append([step])
        elif together and _can_join(step, together):
            next(stage for stage in found if stage[0] is together[0]).append(step)
            together.append(step)
        else:
            together = [step]
            found.append([step])
    return found


def _can_join(step: SolveStep, others: list[SolveStep]) -> bool:
    return step.verb == others[0].verb and not any(map(step.reads_output_of, others))


def solved_together(
    steps: Sequence[SolveStep], finished: Mapping[str, FinishedStep]
) -> dict[JobStep, Any]:
    """Solve the steps. For each, returns a function that publishes it, or raises its error.

    So only the caller's thread writes outputs, while it holds the job's lock.
    """
    context = steps[0].context
    panel = context.panel() if context.has_store else None
    size = BYTES_PER_ASSET["backtest" if steps[0].verb == "backtest" else "optimize"]
    calls = [partial(_solved, step, finished.get(step.name)) for step in steps]
    outcomes = dict(zip(steps, in_shared_passes(panel, calls, size)[0], strict=True))
    with collecting():
        warn_by_name({step.name: outcome for step, outcome in outcomes.items()})
    # An error that is not ours ends the run, so the answers come first.
    order = sorted(steps, key=lambda s: not isinstance(outcomes[s].value, Solved | MvdaskError))
    return {step: partial(_published, step, outcomes[step].value) for step in order}


def _solved(step: SolveStep, before: FinishedStep | None) -> Solved | Exception:
    try:
        return step.solve(before)
    except MvdaskError:
        raise
    except Exception as error:
        return error


def _published(step: SolveStep, solved: Solved | Exception) -> FinishedStep:
    if isinstance(solved, MvdaskError):
        # Several steps may have met the one error, and each puts its own name to it.
        own = type(solved)(*solved.args)
        vars(own).update(vars(solved))
        raise own
    if isinstance(solved, Exception):
        raise solved
    return step.publish(solved)


def one_error(failures: Mapping[str, MvdaskError]) -> MvdaskError:
    """The error that ends a run in which these steps failed."""
    names, errors = list(failures), list(failures.values())
    if len(errors) == 1:
        return errors[0]
    causes = [str(error) for error in errors[:MOST_ERRORS]]
    if others := names[MOST_ERRORS:]:
        causes.append(f"the run's record has the errors of {some(pd.Index(others))}")
    kind = InputError if all(isinstance(error, InputError) for error in errors) else MvdaskError
    return kind(f"{len(errors):,} steps failed: {'; '.join(causes)}")
