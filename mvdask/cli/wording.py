"""Rewrites the Python arguments that messages name as the running command's flags."""

from __future__ import annotations

import shlex
from importlib import import_module
from typing import Any

import click

from mvdask.options.names import plain_name, respelled

# A message may point to another command's flag, as in "sketch it again with --overwrite".
_COMMANDS_WITH_OPTIONS = ("optimize", "frontier", "backtest", "sketch", "ingest", "synth")
# Not click's context: that ends before an error is printed, and other threads cannot see it.
running_command: str | None = None


def with_flags(value: Any) -> Any:
    """A message, or a JSON value that holds messages, in the words of the command line."""
    return respelled(value, _flag)


def _flag(name: str, value: str | None) -> str | None:
    flag = "--" + plain_name(name).replace("_", "-")
    if name == "ReadOptions.every" and running_command == "backtest":
        flag = "--resample"
    if (option := _option(flag)) is None:
        return None
    if value is None or value == "True":
        return flag
    if value == "False":
        return option.secondary_opts[0] if option.secondary_opts else f"no {flag}"
    is_text = value.startswith(('"', "'"))
    return f"{flag} {shlex.quote(value[1:-1]) if is_text else value}"


def _option(flag: str) -> click.Parameter | None:
    for name in _COMMANDS_WITH_OPTIONS:
        for option in import_module(f"mvdask.cli.{name}").command.params:
            if flag in option.opts:
                return option
    return None
