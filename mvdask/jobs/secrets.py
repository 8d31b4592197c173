"""Keeps a job's credentials out of its messages and records."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from mvdask.errors import InputError, MvdaskError
from mvdask.ingestion.discovery.files import secrets_of
from mvdask.jobs.sections import Section, variables_in
from mvdask.panel.location import shown

WITHHELD = "***"
_SECRET_NAME = re.compile(r"pass|secret|token|key|credential|auth|signature", re.IGNORECASE)


class Secrets:
    def __init__(self, document: dict[str, Any], storage_options: Mapping[str, Any] | None) -> None:
        cluster = document.get("cluster")
        options = cluster.get("options") if isinstance(cluster, dict) else None
        private = [document.get("storage"), options, dict(storage_options or {})]
        found = variables_in(private) + [
            _expanded(text) for name, text in _texts(private) if _SECRET_NAME.search(name)
        ]
        for _, text in _texts(document):
            if "://" in (url := _expanded(text)):
                found += secrets_of(url, None)
        self._found = sorted({text for text in found if len(text) > 3}, key=len, reverse=True)

    def __repr__(self) -> str:
        return "Secrets()"

    def cleaned(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {self.cleaned(key): self.cleaned(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.cleaned(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)  # TOML has inf, and JSON has not.
        if isinstance(value, str):
            value = re.sub(r"\w+://\S*[^\s:,.]", lambda url: shown(url[0]), value)
            for secret in self._found:
                value = value.replace(secret, WITHHELD)
        return value

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Mask secrets in errors raised inside: other packages may quote the options they get."""
        try:
            yield
        except Exception as error:
            if (text := self.cleaned(str(error))) == str(error):
                raise
            raise (InputError if isinstance(error, InputError) else MvdaskError)(text) from None


def _expanded(text: str) -> str:
    with suppress(InputError):  # The check of its table reports an unset variable.
        return Section("", {}, "").expanded(text)
    return text


def _texts(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Every string in a nested value, with the dotted path of its keys."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _texts(item, f"{name}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, name)
    elif isinstance(value, str):
        yield name, value
