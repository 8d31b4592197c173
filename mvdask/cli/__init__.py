"""The command line. Commands import heavy packages only once they run, so help is instant."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

from mvdask import __version__
from mvdask.cli import analyze, doctor, inspect, panels, portfolios, run, wording
from mvdask.errors import InputError, MvdaskError

COMMANDS = [
    *(panels.demo, panels.synth, inspect.inspect, panels.ingest, panels.info),
    *(inspect.suspects, panels.sketch),
    *(portfolios.risk_model, portfolios.optimize, portfolios.frontier, portfolios.backtest),
    *(analyze.analyze, run.command, doctor.command),
]


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="mvdask")
@click.pass_context
def mvdask(context: click.Context) -> None:
    """Certified mean-variance portfolios for return panels too large for memory."""
    wording.use_flags_of(mvdask.commands[str(context.invoked_subcommand)], COMMANDS)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 2 for bad input or an infeasible request, and 1 otherwise."""
    if arguments is None:
        # The process is ours. Sweeping the libraries' objects, as they load and again at exit,
        # would be a fifth of a small run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with _stopping_cleanly():
            sys.exit(mvdask.main(arguments, prog_name="mvdask", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 1)
    except (MvdaskError, OSError, MemoryError) as error:
        if os.environ.get("MVDASK_TRACEBACK"):
            raise
        _fail(str(error) or type(error).__name__, 2 if isinstance(error, InputError) else 1)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """SIGTERM, from a job scheduler, and SIGHUP, from a closed terminal, act as Ctrl-C."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    # One that is ignored, as under nohup, stays ignored.
    taken = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _fail(message: str, status: int) -> None:
    # One line, and no control character from a file reaches the terminal.
    line = "".join(
        letter if letter.isprintable() else " " for letter in wording.with_flags(message)
    )
    click.echo(f"error: {line}", err=True)
    sys.exit(status)
