"""Finds the options that a message names, so that each interface can spell them its own way.

A message names an option in backticks, in its Python form: `max_weight`, `overwrite=True`,
`method="exact"`, or `Compression.size` where the bare name would be ambiguous.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

# From a name, and its value if the message gives one, to new text. None if the name is unknown.
Spelling = Callable[[str, str | None], str | None]

# The options that flags and job keys call something else. `n_workers` is Dask's own argument.
RENAMED = {
    "Compression.size": "sketch_size",
    "Compression.kind": "sketch_kind",
    "n_workers": "workers",
}
_MENTION = re.compile(r"`((?:[A-Z]\w*\.)?[a-z_]+)(?:=([^`]+))?`")


def plain_name(name: str) -> str:
    """The option's job key. Its flag is the same, with dashes."""
    return RENAMED.get(name, name.rpartition(".")[2])


def respelled(value: Any, spell: Spelling) -> Any:
    """A message, or a JSON value that holds messages, with each known option rewritten."""
    if isinstance(value, dict):
        return {respelled(key, spell): respelled(item, spell) for key, item in value.items()}
    if isinstance(value, list):
        return [respelled(item, spell) for item in value]
    if isinstance(value, str):
        return _MENTION.sub(lambda match: spell(match[1], match[2]) or match[0], value)
    return value
