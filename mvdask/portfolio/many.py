"""`optimize_many` and `backtest_many`: many mandates on one panel, in passes that they share."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from mvdask.errors import InputError, MvdaskError
from mvdask.estimation.prepared import PreparedPanel
from mvdask.notices import collecting, recording, warn, warnings_so_far
from mvdask.options.estimates import Estimates
from mvdask.options.mandate import Constraints, Objective
from mvdask.options.prepare import PrepareSettings
from mvdask.portfolio.backtest import backtest
from mvdask.portfolio.batch import Batch
from mvdask.portfolio.optimize import optimize
from mvdask.portfolio.performance import Backtest
from mvdask.portfolio.prepare import prepared
from mvdask.portfolio.result import Portfolio
from mvdask.runtime.blas import one_blas_thread
from mvdask.runtime.faults import SchedulerLost
from mvdask.runtime.team import Team, Ticket
from mvdask.runtime.workers import free_memory
from mvdask.tables.labels import some

Options = Mapping[str, Any]
_GROUPS = {"objective": Objective, "constraints": Constraints, "estimates": Estimates}
_GROUP_OF = {each.name: group for group, kind in _GROUPS.items() for each in fields(kind)}
_OPENING = ("keep_rows", "device", "kind", "read", "storage_options")
# At most this many run at a time, and fewer if they would take over half of this process's memory.
MOST_AT_ONCE = 64
# What one of them holds here for each asset, roughly: a few models, or a backtest's for 48 windows.
BYTES_PER_ASSET = {"optimize": 4_000, "backtest": 120_000}


class Outcome(NamedTuple):
    """What one of several calls came to: its result or its error, and its warnings."""

    value: Any
    warnings: list[str]


@collecting()
def optimize_many(source: Any, mandates: Mapping[Any, Options], **shared: Any) -> Batch[Portfolio]:
    """Find the optimal portfolio of each of several mandates, in passes that they share.

    Each is solved and certified as `optimize` would. One that fails gets a warning and a place in
    the result's `errors`, and the others finish.

    Parameters
    ----------
    source : PreparedPanel, path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns.
    mandates : dict
        By name, the arguments of `optimize` that are a mandate's own. A key may also be a field of
        `Objective`, `Constraints` or `Estimates`, which changes that field of the shared object.
    **shared
        The arguments that they all have, unless they give their own.

    Returns
    -------
    Batch
        It maps each name to its `Portfolio`, and has a `table` that compares them.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> books = {"Ann": {"A00000": 1.0}, "Bo": {"A00001": 0.5, "A00002": 0.5}}
    >>> found = mvdask.optimize_many(
    ...     "panel.zarr",
    ...     {name: {"previous_weights": book} for name, book in books.items()},
    ...     constraints=mvdask.Constraints(max_turnover=0.2),
    ... )
    >>> found.table.turnover.round(2).to_dict()
    {'Ann': 0.2, 'Bo': 0.2}
    """
    return _many(optimize, source, mandates, shared)


@collecting()
def backtest_many(source: Any, mandates: Mapping[Any, Options], **shared: Any) -> Batch[Backtest]:
    """Backtest each of several mandates, sharing their passes and their risk models.

    The parameters are those of `optimize_many`, with the arguments of `backtest`.

    Returns
    -------
    Batch
        It maps each name to its `Backtest`. Its `table` has each one's figures for the whole
        period and for each half.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> caps = {cap: {"max_weight": cap} for cap in (0.15, 0.3)}
    >>> found = mvdask.backtest_many("panel.zarr", caps, window=300, every=100)
    >>> found.table.filter(regex="^sharpe").columns.tolist()
    ['sharpe_ratio', 'sharpe_ratio_first_half', 'sharpe_ratio_second_half']
    """
    return _many(backtest, source, mandates, shared)


def _many(verb: Any, source: Any, mandates: Mapping[Any, Options], shared: Options) -> Batch[Any]:
    is_mapping = isinstance(mandates, Mapping) and len(mandates)
    if not (is_mapping and all(isinstance(own, Mapping) for own in mandates.values())):
        raise InputError('`mandates` needs names and options: give {"name": {"max_weight": 0.1}}')
    known = inspect.signature(verb).parameters.keys() - {"source"} | _GROUP_OF.keys()
    for name, own in [*mandates.items(), ("the shared arguments", shared)]:
        if unknown := own.keys() - known:
            raise TypeError(f"{verb.__name__}_many() got the unknown {min(unknown)!r} in {name!r}")
    with ExitStack() as stack:
        if source is not None and not isinstance(source, PreparedPanel):
            how = PrepareSettings(source, **{key: shared[key] for key in _OPENING if key in shared})
            source = stack.enter_context(prepared(how, keeps_all=False))
        calls = [partial(_call, verb, source, shared, own) for own in mandates.values()]
        outcomes, passes = in_shared_passes(source, calls, BYTES_PER_ASSET[verb.__name__])
    named = dict(zip(mandates, outcomes, strict=True))
    warn_by_name(named)
    for name, (value, _) in named.items():
        if isinstance(value, MvdaskError):
            warn(f"{name!r} failed: {value}")
    return Batch({name: each.value for name, each in named.items()}, warnings_so_far(), passes)


def _call(verb: Any, source: Any, shared: Options, own: Options) -> Any:
    arguments = _with(common := _with({}, shared), own)
    for group in _GROUPS.keys() & own.keys():
        if lost := sorted(_stated(common.get(group)) - _stated(arguments[group])):
            warn(
                f"its own `{group}` replaces the shared one, so `{lost[0]}` does not apply: to "
                "keep the shared fields, give only the fields that differ, as keys"
            )
    return verb(source, **arguments)


def _stated(options: Any) -> set[str]:
    """The fields of an option object that were given a value."""
    declared = fields(options) if is_dataclass(options) else ()
    return {each.name for each in declared if getattr(options, each.name) is not each.default}


def _with(arguments: Options, changes: Options) -> dict[str, Any]:
    """The arguments with these changes, of which some may be fields of an option object."""
    found = {**arguments, **{key: value for key, value in changes.items() if key not in _GROUP_OF}}
    for group, kind in _GROUPS.items():
        if own := {key: value for key, value in changes.items() if _GROUP_OF.get(key) == group}:
            given: Any = found.get(group)
            if given is not None and not issubclass(type(given), kind):
                raise InputError(f"`{group}` must be an mvdask.{kind.__name__}")
            found[group] = replace(given, **own) if given else kind(**own)
    return found


def in_shared_passes(
    panel: PreparedPanel | None, calls: Sequence[Callable[[], Any]], bytes_per_asset: int
) -> tuple[list[Outcome], float]:
    """Make calls that ask questions of one panel, and return their outcomes and their passes."""
    outcomes = list[Outcome]()
    if panel is None:
        return [_outcome(call) for call in calls], 0.0
    source, runner = panel._open(panel._how)
    most = free_memory() // (2 * bytes_per_asset * len(source.assets))
    waves = -(-len(calls) // min(max(most, 1), MOST_AT_ONCE))
    size = -(-len(calls) // waves)
    with runner.for_question() as lead, one_blas_thread():
        for first in range(0, len(calls), size):
            works = [partial(_outcome, call) for call in calls[first : first + size]]
            outcomes += map(_value, Team(lead, lead.threads).run(works))
    return outcomes, lead.bytes_read / source.nbytes


def _outcome(call: Callable[[], Any]) -> Outcome:
    with recording() as warnings:
        try:
            value = call()
        except MvdaskError as error:
            if isinstance(error, SchedulerLost):
                raise
            return Outcome(error, warnings)
    if isinstance(value, Portfolio | Backtest):
        value = replace(value, warnings=list(warnings))
    return Outcome(value, warnings)


def _value(ticket: Ticket) -> Outcome:
    if ticket.error:
        raise ticket.error
    return ticket.value


def warn_by_name(outcomes: Mapping[Hashable, Outcome]) -> None:
    """Give each of these calls' warnings once, with the names of those that it is about."""
    names = defaultdict(list)
    for name, outcome in outcomes.items():
        for message in outcome.warnings:
            names[message].append(name)
    for message, about in names.items():
        who = some(pd.Index(about, dtype=object, tupleize_cols=False))
        warn(message if len(about) == len(outcomes) else f"{who}: {message}")
