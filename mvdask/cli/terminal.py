"""Progress, notices and warnings, on standard error."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from mvdask.cli.wording import with_flags
from mvdask.errors import MvdaskWarning
from mvdask.notices import collecting
from mvdask.runtime import progress

NOISY_LOGGERS = (
    "distributed.client",
    "distributed.core",
    "distributed.scheduler",
    "tornado.application",
)


def printable(text: object) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(message: object) -> None:
    try:
        print(printable(with_flags(str(message))), file=sys.stderr, flush=True)
    except BrokenPipeError:
        # The reader has gone, as after `2>&1 | head`. The work goes on, and its files are written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


class _Lines:
    """A line for each finished stage: what a log file or cron mail wants."""

    def __init__(self) -> None:
        self._begun: dict[tuple[str, int], progress.Event] = {}

    def __call__(self, event: progress.Event) -> None:
        stage = (event["run"], event["step"])
        if event["kind"] == "begin":
            self._begun[stage] = event
        elif event["kind"] == "end":
            begun, seconds = self._begun.pop(stage), event["seconds"]
            size = f"{begun['total'] / 1e6:,.1f} MB in " if begun["total"] else ""
            say(f"{begun['stage']}: {size}{seconds:.2f} s")


class _Bars:
    def __init__(self) -> None:
        from rich import progress as rich
        from rich.console import Console

        self.display = rich.Progress(
            rich.TextColumn("{task.description:<9}", markup=False),
            rich.BarColumn(),
            rich.TaskProgressColumn(),
            rich.TimeElapsedColumn(),
            rich.TextColumn("{task.fields[note]}", markup=False),
            console=Console(stderr=True),
            redirect_stdout=False,
            transient=True,
        )
        self._bars: dict[tuple[str, int], Any] = {}
        self._lines = _Lines()

    def __call__(self, event: progress.Event) -> None:
        stage, display = (event["run"], event["step"]), self.display
        if event["kind"] == "begin":
            self._bars[stage] = display.add_task(event["stage"], total=event["total"], note="")
            display.start()
        elif (bar := self._bars.get(stage)) is None:
            return
        elif event["kind"] == "read":
            display.advance(bar, event["bytes"])
        elif event["kind"] == "gap":
            display.update(bar, note=f"gap {event['gap']:.1e}")
        elif event["kind"] == "end":
            display.remove_task(self._bars.pop(stage))
            if not self._bars:
                display.stop()  # Results may now be printed.
        self._lines(event)


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """What Dask recovers from needs no traceback, and what it cannot becomes our one line."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(name) for name in NOISY_LOGGERS]
    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


@contextmanager
def reporting(quiet: bool = False) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", MvdaskWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        stack.enter_context(collecting(with_flags))
        if context := click.get_current_context(silent=True):
            stack.enter_context(progress.titled(context.command_path))
        if not os.environ.get("MVDASK_TRACEBACK"):
            stack.enter_context(_without_dask_logs())
        if not quiet:
            logger, handler = logging.getLogger("mvdask"), _Notices()
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
            shown = _Bars() if sys.stderr.isatty() else _Lines()
            if isinstance(shown, _Bars):
                stack.callback(shown.display.stop)
            stack.enter_context(progress.listening(shown))
        yield
