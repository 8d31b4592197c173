"""Rewrites the Python arguments that messages name as the keys of a job file."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import mvdask
from mvdask.errors import MvdaskError
from mvdask.jobs.sections import keys_of
from mvdask.options.names import RENAMED, plain_name, respelled
from mvdask.report.outputs import Outputs
from mvdask.runtime.placement import Placement

_STEPS = ("synth", "ingest", "sketch", "risk_model", "optimize", "frontier", "backtest")


def with_keys(value: Any) -> Any:
    """A message, or a JSON value that holds messages, in the words of a job file."""
    return respelled(value, _key)


@contextmanager
def naming_keys() -> Iterator[list[str]]:
    """Errors, warnings and notices inside name job keys. Yields the list of the warnings."""
    noted: list[str] = []
    logger, show = logging.getLogger("mvdask"), warnings.showwarning

    def on_warning(message: Warning | str, *rest: Any, **named: Any) -> None:
        noted.append(with_keys(str(message)))
        show(message if noted[-1] == str(message) else noted[-1], *rest, **named)

    def on_notice(record: logging.LogRecord) -> bool:
        record.msg, record.args = with_keys(record.getMessage()), ()
        return True

    warnings.showwarning = on_warning  # type: ignore[assignment]
    logger.addFilter(on_notice)
    try:
        yield noted
    except MvdaskError as error:
        error.args = tuple(map(with_keys, error.args))
        raise
    finally:
        warnings.showwarning = show
        logger.removeFilter(on_notice)


def _key(name: str, value: str | None) -> str | None:
    key = plain_name(name)
    if key not in _known_keys():
        return None
    if value is None:
        return key
    return f"{key} = {value.lower() if value in ('True', 'False') else value}"


@cache
def _known_keys() -> set[str]:
    known = set(RENAMED.values())
    for function in (Placement, Outputs, *(getattr(mvdask, step) for step in _STEPS)):
        for name, key in keys_of(function).items():
            known |= {name, *(keys_of(key.options_class) if key.options_class else ())}
    return known
