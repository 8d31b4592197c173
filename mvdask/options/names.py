"""Finds the options that a message names, so that each interface can spell them its own way.

A message names an option in backticks, in its Python form: `max_weight`, `overwrite=True`,
`method="exact"`, or `Compression.size` where the bare name would be ambiguous.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from functools import partial
from typing import Any

# From a name, and its value if the message gives one, to new text. None if the name is unknown.
Spelling = Callable[[str, str | None], str | None]
# From the arguments of a `Table` to new text.
TableSpelling = Callable[[dict[str, Any]], str]

# The options that flags and job keys call something else. `n_workers` is Dask's own argument.
RENAMED = {
    "Compression.size": "sketch_size",
    "Compression.kind": "sketch_kind",
    "n_workers": "workers",
}
_TABLE = re.compile(r"`Table\(path, [^`]{1,2000}\)`")
_MENTION = re.compile(r"`((?:[A-Z]\w*\.)?[a-z_]+)(?:=([^`]+))?`")


def plain_name(name: str) -> str:
    """The option's job key. Its flag is the same, with dashes."""
    return RENAMED.get(name, name.rpartition(".")[2])


def respelled(value: Any, spell: Spelling, spell_table: TableSpelling) -> Any:
    """A message, or a JSON value that holds messages, with each known option rewritten."""
    again = partial(respelled, spell=spell, spell_table=spell_table)
    if isinstance(value, dict):
        return {again(key): again(item) for key, item in value.items()}
    if isinstance(value, list):
        return [again(item) for item in value]
    if isinstance(value, str):
        value = _TABLE.sub(lambda match: _table(match[0], spell_table), value)
        return _MENTION.sub(lambda match: spell(match[1], match[2]) or match[0], value)
    return value


def _table(mention: str, spell: TableSpelling) -> str:
    """Respell what `options.table.stating` wrote. A user's text may only look like it."""
    try:
        call: Any = ast.parse(mention.strip("`"), mode="eval").body
        return spell({each.arg: ast.literal_eval(each.value) for each in call.keywords})
    except (SyntaxError, ValueError, AttributeError, TypeError):
        return mention
