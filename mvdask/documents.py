"""Parses JSON and TOML, and refuses nesting so deep that code which walks it would overflow."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

DEEPEST = 64
MOST_TOML_BYTES = 4 * 2**20
MOST_DOTS = 100_000
_TOO_DEEP = f"it is nested more than {DEEPEST} levels deep: flatten it"
# One that is never closed runs to the end, so that no text is searched twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)


def parse_json(text: str | bytes, **options: Any) -> Any:
    """Raises `ValueError` if the text is not JSON, or is nested too deeply."""
    return _shallow(lambda: json.loads(text, **options))


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `ValueError` if the text is not TOML, or is nested too deeply."""
    # The parser's time and memory grow with the square of a key's length, so look at keys first.
    pieces = re.findall(r"([^=,\[\]{}\n]++)(.?)", _STRING_OR_COMMENT.sub("", text))
    if any(piece.count(".") > DEEPEST for piece, _ in pieces):
        raise ValueError(_TOO_DEEP)
    if sum(piece.count(".") for piece, end in pieces if end in ("=", "]")) > MOST_DOTS:
        raise ValueError(f"its keys have more than {MOST_DOTS:,} dots, which is the limit")
    return _shallow(lambda: tomllib.loads(text))


def _shallow(parse: Callable[[], Any]) -> Any:
    too_deep = ValueError(_TOO_DEEP)
    try:
        level = [document := parse()]
    except RecursionError:
        raise too_deep from None
    for _ in range(DEEPEST + 1):
        nested = (each for each in level if isinstance(each, dict | list))
        level = [
            item for each in nested for item in (each.values() if isinstance(each, dict) else each)
        ]
        if not level:
            return document
    raise too_deep
