"""A backtest's progress as a file, from which a run that was killed goes on.

Version 1 is a zip of `checkpoint.json` and of `arrays`, the bytes of the arrays that it names.
"""

from __future__ import annotations

import io
import json
import sys
import time
import zipfile
from contextvars import ContextVar
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask import __version__
from mvdask.documents import parse_json
from mvdask.mandate.aligned import AlignedMandate
from mvdask.notices import inform
from mvdask.options.settings import Settings
from mvdask.panel.folders import remove, writing
from mvdask.panel.location import Location

FORMAT_VERSION = 1
# A save is passed over if saving would take more than this share of the time.
MOST_TIME_SHARE = 0.1
# What a new run makes again from the same options and inputs.
_GIVEN = (Settings, AlignedMandate, pd.Index)
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set)}


class Checkpoint:
    """The file `key` in a folder. It serves only a run whose options and inputs have `digest`."""

    def __init__(self, folder: Location, key: str, digest: str) -> None:
        self._folder, self._key, self._due = folder, key, 0.0
        self._head = {"format_version": FORMAT_VERSION, "mvdask": __version__, "digest": digest}

    def save(self, progress: object) -> None:
        """Write the attributes of `progress`, and of the objects in it, as one whole file."""
        if (started := time.monotonic()) < self._due:
            return
        arrays, packed = io.BytesIO(), io.BytesIO()
        document = self._head | {"progress": _encoded(progress, arrays)}
        with zipfile.ZipFile(packed, "w") as file:
            file.writestr("checkpoint.json", json.dumps(document))
            file.writestr("arrays", arrays.getbuffer())
        with writing(self._folder):
            self._folder.write(self._key, packed.getbuffer())
        self._due = started + (time.monotonic() - started) / MOST_TIME_SHARE

    def restore(self, progress: object) -> None:
        """Give a new `progress` the saved attributes, if there are any for this run."""
        changes: list[tuple[object, dict[str, Any]]] = []
        try:
            with zipfile.ZipFile(io.BytesIO(self._folder.read(self._key))) as file:
                document = parse_json(file.read("checkpoint.json"))
                if any(document[name] != value for name, value in self._head.items()):
                    inform("the options, inputs or version have changed since the last checkpoint")
                    return
                _decoded(document["progress"], file.read("arrays"), progress, changes)
        except FileNotFoundError:
            return
        except (zipfile.BadZipFile, LookupError, ValueError, TypeError, AttributeError, EOFError):
            inform(f"{self._folder.name}/{self._key} is damaged, so the backtest starts again")
            return
        for target, attributes in changes:
            vars(target).update(attributes)

    def drop(self) -> None:
        with writing(self._folder):
            remove(self._folder, self._key)


# Where a backtest keeps its progress. A job sets it.
checkpoint: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)


def _encoded(value: Any, arrays: io.BytesIO) -> Any:
    """The value for JSON: itself, or a list of its kind and its parts."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        start = arrays.tell()
        arrays.write(value.tobytes())
        return ["array", value.dtype.str, value.shape, start]
    if isinstance(value, pd.Timestamp):
        return ["time", value.value, value.tz and str(value.tz), value.unit]
    kind, parts = type(value).__name__, value
    if isinstance(value, pd.Series):
        parts = [value.to_numpy(), value.index.to_numpy()]
    elif isinstance(value, dict):
        parts = [each for pair in value.items() for each in pair]
    elif type(value) not in _COLLECTIONS.values():
        if not type(value).__module__.startswith("mvdask."):
            raise TypeError(f"a checkpoint cannot hold this {kind}")
        is_record = _is_record(type(value))
        named = value._asdict() if hasattr(value, "_asdict") else vars(value)
        fields = {k: _encoded(v, arrays) for k, v in named.items() if not isinstance(v, _GIVEN)}
        return ["record", type(value).__module__, kind, fields] if is_record else ["state", fields]
    return [kind, *(_encoded(each, arrays) for each in parts)]


def _decoded(
    saved: Any, arrays: bytes, present: Any, changes: list[tuple[object, dict[str, Any]]]
) -> Any:
    """Undo `_encoded`. An object with state stays the `present` one, and gets `changes`."""
    if not isinstance(saved, list):
        return saved
    kind, *parts = saved
    if kind == "array":
        dtype, shape, start = parts
        return np.frombuffer(arrays, dtype, int(np.prod(shape)), start).reshape(shape).copy()
    if kind == "time":
        return pd.Timestamp(parts[0], tz=parts[1]).as_unit(parts[2])
    if kind == "state":
        now = vars(present)
        fields = {k: _decoded(v, arrays, now[k], changes) for k, v in parts[0].items()}
        changes.append((present, fields))
        return present
    if kind == "record":
        record = getattr(sys.modules[parts[0]], parts[1])
        if not _is_record(record):
            raise TypeError(parts[1])
        fields = {k: _decoded(v, arrays, None, changes) for k, v in parts[2].items()}
        if issubclass(record, tuple):
            return record(**fields)
        # With no call of the class's own code.
        vars(made := object.__new__(record)).update(fields)
        return made
    items = [_decoded(each, arrays, None, changes) for each in parts]
    if kind == "Series":
        return pd.Series(items[0], items[1])
    if kind == "dict":
        return dict(zip(items[::2], items[1::2], strict=True))
    return _COLLECTIONS[kind](items)


def _is_record(kind: type) -> bool:
    """Whether it is one of our named tuples or frozen dataclasses, which hold only data."""
    is_frozen = is_dataclass(kind) and kind.__dataclass_params__.frozen  # type: ignore[attr-defined]
    return kind.__module__.startswith("mvdask.") and (is_frozen or issubclass(kind, tuple))
