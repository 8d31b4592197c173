"""The keys with which a step reads a view of the job's store."""

from __future__ import annotations

from typing import Any

from mvdask.errors import InputError
from mvdask.ingestion.options import ReadOptions, argument
from mvdask.ingestion.view import View
from mvdask.jobs.sections import Key, Section
from mvdask.panel.source import Source


def view_keys(every: str = "every") -> dict[str, Key]:
    """`every` is the key for `ReadOptions.every`, which a backtest calls resample."""
    return {every: Key(str), "session": Key(str), "overnight": Key(bool), "timezone": Key(str)}


def with_read(arguments: dict[str, Any], section: Section, every: str = "every") -> dict[str, Any]:
    """A step's arguments, with any of those keys gathered as `read`."""
    keys = view_keys(every)
    given = {"every" if key == every else key: arguments[key] for key in keys if key in arguments}
    try:
        read = ReadOptions(**given)
    except InputError as error:
        raise section.error(str(error).replace(argument("every"), every)) from None
    if read.timezone and not View.of(read):
        raise section.error(f"timezone is the clock of a view: give {every} or session with it")
    others = {key: value for key, value in arguments.items() if key not in keys}
    return others | ({"read": read} if View.of(read) else {})


def view_in(call: dict[str, Any]) -> View | None:
    return View.of(call["read"]) if "read" in call else None


def viewed(panel: Source, call: dict[str, Any]) -> Source:
    """The panel as a call with these arguments reads it."""
    return view.applied_to(panel) if (view := view_in(call)) else panel
