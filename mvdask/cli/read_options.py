"""The flags that say how to read files."""

from __future__ import annotations

from dataclasses import fields
from functools import wraps
from typing import Any

import click

from mvdask.cli.options import Command, together
from mvdask.ingestion.options import CHOICES, ReadOptions

# Each option's placeholder and help.
_TEXTS = {
    "kind": (None, "What the values are. Like all that follows, detected unless given."),
    "percent": (None, "Whether returns are in percent."),
    "session": ("HH:MM-HH:MM", "Keep these hours; separate several spans by commas."),
    "timezone": ("ZONE", "The panel's time zone, such as America/New_York."),
    "file_timezone": ("ZONE", "The zone of times that state none, if not --timezone."),
    "every": ("STEP", "Take the last price of each step: 5min, 1h, 1d, 1w, 1mo."),
    "max_move": ("FRACTION", "Make larger one-bar returns missing: 0.5 is 50%."),
    "duplicates": (None, "Which of two conflicting rows wins."),
    "layout": (None, "A column for each asset, or one column of values."),
    "time_column": ("COLUMN", "A name or number; DATE,TIME for two; none if undated."),
    "asset_column": ("COLUMN", "A name or number; none to name assets after files."),
    "value_column": ("COLUMN", "The price or return: a name or number."),
    "asset_pattern": ("REGEX", "Its first group finds the asset in a file's path."),
    "header": (None, "Whether tables have a header."),
    "skip_rows": ("N", "Lines to pass over at the top of each file."),
    "delimiter": ("CHAR", "What separates cells: a character, tab or space."),
    "decimal": (None, "The decimal mark."),
    "missing": ("TEXT,...", "Further markers of a missing value."),
    "date_order": (None, "The order in dates such as 01/02/24."),
    "time_format": ("FORMAT", "A strptime pattern, or s, ms, us, ns or excel."),
    "encoding": ("NAME", "The text's encoding, such as gbk or cp1252."),
    "sheet": ("NAME", "The worksheet, by name or number."),
}


def _option(name: str) -> Any:
    placeholder, text = _TEXTS[name]
    if name in ("percent", "header"):
        return click.option(f"--{name}/--no-{name}", default=None, help=text)
    kinds: dict[str, Any] = {"max_move": float, "skip_rows": int}
    kind = click.Choice(CHOICES[name]) if name in CHOICES else kinds.get(name, str)
    return click.option("--" + name.replace("_", "-"), type=kind, metavar=placeholder, help=text)


def read_options(command: Command) -> Command:
    """Add every reading flag. The command receives them as one argument, `read`."""

    @together(*map(_option, _TEXTS))
    @wraps(command)
    def wrapped(**arguments: Any) -> Any:
        given = {field.name: arguments.pop(field.name) for field in fields(ReadOptions)}
        return command(read=ReadOptions(**given), **arguments)

    return wrapped
