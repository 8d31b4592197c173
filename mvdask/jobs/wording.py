"""Rewrites the Python arguments that messages name as the keys of a job file."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import mvdask
from mvdask.errors import MvdaskError
from mvdask.jobs.sections import keys_of
from mvdask.notices import collecting
from mvdask.options.names import RENAMED, plain_name, respelled
from mvdask.options.table import as_key
from mvdask.report.outputs import Outputs
from mvdask.runtime.placement import Placement

_STEPS = ("synth", "ingest", "sketch", "risk_model", "optimize", "frontier", "backtest", "analyze")


def with_keys(value: Any) -> Any:
    """A message, or a JSON value that holds messages, in the words of a job file."""
    return respelled(value, _key, as_key)


@contextmanager
def naming_keys() -> Iterator[list[str]]:
    """Make the errors, warnings and notices inside name job keys, and yield the warnings."""
    logger = logging.getLogger("mvdask")

    def on_notice(record: logging.LogRecord) -> bool:
        record.msg, record.args = with_keys(record.getMessage()), ()
        return True

    logger.addFilter(on_notice)
    try:
        with collecting(with_keys) as warned:
            yield warned
    except MvdaskError as error:
        error.args = tuple(map(with_keys, error.args))
        raise
    finally:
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
