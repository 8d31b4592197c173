"""Turns a section of a job file into the arguments of a function, by reading its signature."""

from __future__ import annotations

import datetime as dt
import inspect
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, get_type_hints

from mvdask.documents import parse_toml
from mvdask.errors import InputError
from mvdask.options.declaration import from_percent, group_in, members
from mvdask.options.estimates import model_files
from mvdask.options.table import Table, table_of
from mvdask.panel.location import Location
from mvdask.tables.folders import files_in

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)\}")
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    Mapping: "a table",
}


@dataclass(frozen=True)
class Key:
    """The type of a key, and whether it must be given."""

    hint: Any
    is_required: bool = False

    @property
    def kinds(self) -> list[Any]:
        return members(self.hint)

    @property
    def options_class(self) -> Any:
        return group_in(self.hint)


def keys_of(function: Callable[..., Any], without: Iterable[str] = ()) -> dict[str, Key]:
    """The parameters of a function or a dataclass."""
    hints = get_type_hints(function)
    return {
        name: Key(hints.get(name, Any), parameter.default is parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in without
    }


@dataclass
class Section:
    """A TOML table of a job file, such as [optimize]."""

    # As errors name it, such as "nightly.toml, [optimize]".
    place: str
    values: Mapping[str, Any]
    # What relative paths start from.
    folder: str
    # The paths and URLs that were found in it, by key.
    paths: dict[str, str] = field(default_factory=dict)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Put this section's place before the message of any `InputError` raised inside."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None

    def arguments(self, keys: dict[str, Key], aliases: Mapping[str, str] = {}) -> dict[str, Any]:
        """Check the keys, and build the arguments.

        An option object's fields may be in a sub-table, or among the other keys.
        """
        classes = {name: key.options_class for name, key in keys.items() if key.options_class}
        fields = {name: keys_of(kind) for name, kind in classes.items()}
        owners = {each: name for name in fields for each in fields[name] if each not in keys}
        known = {name: name for name in keys} | {f: f"{o}.{f}" for f, o in owners.items()}
        known = {word: name for word, name in known.items() if name not in aliases.values()}
        known |= aliases
        given: dict[str, Any] = {}
        nested: dict[str, dict[str, Any]] = {}
        for word, name, value in self._entries(known, fields):
            owner, _, name = name.rpartition(".")
            target = nested.setdefault(owner, {}) if owner else given
            if name in target:
                raise self.error(f"{name} is given twice: keep one")
            target[name] = self._checked(word, value, fields[owner][name] if owner else keys[name])
        for name, key in keys.items():
            if key.is_required and name not in given:
                raise self.error(f"{name} is missing: add it")
        with self.locating_errors():
            return given | {name: classes[name](**values) for name, values in nested.items()}

    def path(self, text: str) -> str:
        if "://" in text:
            return text
        return os.path.normpath(os.path.join(self.folder, os.path.expanduser(text)))

    def expanded(self, value: Any) -> Any:
        """With each ${NAME} replaced by that environment variable."""
        if isinstance(value, dict):
            return {key: self.expanded(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.expanded(item) for item in value]
        return _VARIABLE.sub(self._variable, value) if isinstance(value, str) else value

    def _variable(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[0][1:]
        if match[2] not in os.environ:
            raise self.error(
                f"the environment variable {match[2]} is not set: set it, or write ${match[0]} "
                "for that very text"
            )
        return os.environ[match[2]]

    def _entries(
        self, known: dict[str, str], fields: dict[str, dict[str, Key]]
    ) -> Iterable[tuple[str, str, Any]]:
        for word, value in self.values.items():
            if word not in known:
                raise self.error(unknown(word, known))
            if word not in fields:
                yield word, known[word], value
                continue
            if not isinstance(value, dict):
                raise self.error(
                    f"{word} must be a table, with keys from {', '.join(fields[word])}"
                )
            for name, item in value.items():
                if name not in fields[word]:
                    raise self.error(f"in {word}, {unknown(name, fields[word])}")
                yield name, f"{word}.{name}", item

    def _checked(self, word: str, written: Any, key: Key) -> Any:
        kinds, value = key.kinds, self.expanded(written)
        first = _VARIABLE.match(written) if isinstance(written, str) else None
        if first and not self._variable(first):
            raise self.error(f"{word} starts with {first[0]}, which is empty: set it")
        if isinstance(value, dt.date):
            value = value.isoformat()
        if value != written and isinstance(value, str) and not {str, Any} & set(kinds):
            with suppress(ValueError):
                value = parse_toml(f"value = {value}")["value"]
        if float in kinds and isinstance(value, str) and (share := from_percent(value)) is not None:
            value = value if word == "half_life" else share
        if not any(_is_a(value, kind) for kind in kinds):
            # Not echoed: it may be a secret under the wrong key.
            wanted = [words for kind, words in _WORDS.items() if kind in kinds]
            raise self.error(f"{word} must be {' or '.join(wanted) or 'set from Python'}")
        if word == "risk_model" and os.PathLike in kinds:
            return self._risk_model(value)
        if Table in kinds:
            return self._table(word, value)
        if isinstance(value, str) and os.PathLike in kinds:
            value = self.paths[word] = self.path(value)
        return value

    def _table(self, word: str, value: Any) -> Any:
        """A table's path, alone or with statements. Anything else is the table itself."""
        if isinstance(value, dict) and isinstance(value.get("path"), str):
            given = {key: each for key, each in value.items() if key != "path"}
            if "base" in given:
                given["base"] = self._table(f"{word} base", given["base"])
            path = self._table(word, value["path"])
            with self.locating_errors():
                return table_of(path, given)
        if not isinstance(value, str):
            return value
        path = self.path(value)
        # Of a folder with a file for each date, each file is an input.
        files = files_in(Location(path)) if "://" not in path else None
        self.paths |= {f"{word} {file}": file for file in files} if files else {word: path}
        return path

    def _risk_model(self, value: Any) -> Any:
        """A model's name, its file, its three files, or a file for each date."""
        if isinstance(value, dict):
            if not all(isinstance(file, str) for file in value.values()):
                raise self.error("each date of risk_model must be the path of a saved model")
            value = {date: self.path(file) for date, file in value.items()}
            self.paths |= {f"risk_model {date}": file for date, file in value.items()}
            return value
        if isinstance(value, list) and len(value) == 3:
            return [self._table(f"risk_model {place}", each) for place, each in enumerate(value)]
        with self.locating_errors():
            files = [self.path(file) for file in model_files(value)]
        self.paths |= {f"risk_model {place}": file for place, file in enumerate(files)}
        return files or value


def _is_a(value: Any, kind: Any) -> bool:
    if kind is Any:
        return True
    if isinstance(value, bool):
        return kind is bool
    return isinstance(kind, type) and isinstance(value, int | float if kind is float else kind)


def unknown(word: str, known: Iterable[str]) -> str:
    names = list(known)
    nearest = get_close_matches(word.lower().replace("-", "_"), names, 1, cutoff=0)[0]
    return f"{word!r} is unknown: the nearest key is {nearest!r}"


def variables_in(value: Any) -> list[str]:
    """The values of the environment variables that `value` refers to."""
    names = [match[2] for match in _VARIABLE.finditer(repr(value)) if not match[1]]
    return [os.environ[name] for name in names if name in os.environ]
