"""Rewrites the Python arguments that messages name as the running command's flags."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from typing import Any

import click

from mvdask.options.names import plain_name, respelled
from mvdask.options.table import as_flag

# Not in click's context, which ends before an error is printed and which other threads lack.
_options: dict[str, click.Parameter] = {}


def use_flags_of(running: click.Command, commands: Iterable[click.Command]) -> None:
    """All commands count, as a message may point to another: "sketch it again with --overwrite"."""
    _options.clear()
    for command in (*commands, running):
        _options.update({flag: option for option in command.params for flag in option.opts})
    # `ReadOptions.every` is found as readoptions_every, whatever its flag is called here.
    _options.update({option.name or "": option for option in running.params})


def with_flags(value: Any) -> Any:
    """A message, or a JSON value that holds messages, in the words of the command line."""
    return respelled(value, _flag, as_flag)


def flag_for(name: str) -> str:
    return "--" + plain_name(name).replace("_", "-")


def _flag(name: str, value: str | None) -> str | None:
    option = _options.get(name.replace(".", "_").lower()) if "." in name else None
    if (option := option or _options.get(flag_for(name))) is None:
        return None
    flag = option.opts[0]
    if value is None or value == "True":
        return flag
    if value == "False":
        return option.secondary_opts[0] if option.secondary_opts else f"no {flag}"
    is_text = value.startswith(('"', "'"))
    return f"{flag} {shlex.quote(value[1:-1]) if is_text else value}"
