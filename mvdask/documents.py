"""Parses JSON and TOML, and refuses nesting so deep that code which walks it would overflow."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Callable
from typing import Any

DEEPEST = 64


def parse_json(text: str | bytes, **options: Any) -> Any:
    """Raises `ValueError` if the text is not JSON, or is nested too deeply."""
    return _shallow(lambda: json.loads(text, **options))


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `ValueError` if the text is not TOML, or is nested too deeply."""
    return _shallow(lambda: tomllib.loads(text))


def _shallow(parse: Callable[[], Any]) -> Any:
    too_deep = ValueError(f"it is nested more than {DEEPEST} levels deep: flatten it")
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
