"""Tables for a run of many dates, in which each file is read once."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from mvdask.options.mandate import Constraints
from mvdask.tables.names import Names
from mvdask.tables.reader import Tables


class TablesReadOnce(Tables):
    """Also keeps each option's last table, as most do not change from one date to the next."""

    def __init__(self, assets: pd.Index, storage_options: Mapping[str, Any] | None) -> None:
        super().__init__(assets, storage_options)
        self._kept: dict[Any, tuple[tuple[Any, ...], Any]] = {}

    def cells(self, path: str | os.PathLike[str], what: str) -> Any:
        return self._once(("cells", os.fspath(path)), (), super().cells, path, what)

    def read(self, path: str | os.PathLike[str], what: str, names: Names | None = None) -> Any:
        key = ("table", os.fspath(path), (names or self.names).exact)
        return self._once(key, (), super().read, path, what, names)

    def weights(
        self, table: Any, what: str, columns: str | Sequence[str] | None = None
    ) -> pd.Series:
        return self._once(what, (table,), super().weights, table, what, columns)

    def values(self, table: Any, what: str) -> pd.Series:
        return self._once(what, (table,), super().values, table, what)

    def groups(self, constraints: Constraints) -> pd.DataFrame:
        given = (constraints.groups, constraints.group_limits)
        return self._once("groups", given, super().groups, constraints)

    def limits(
        self, table: Any, what: str, others: bool = False, labels: Iterable[str] | None = None
    ) -> pd.DataFrame:
        labels = None if labels is None else tuple(labels)
        return self._once((what, labels), (table,), super().limits, table, what, others, labels)

    def _once(self, key: Any, given: tuple[Any, ...], read: Callable[..., Any], *rest: Any) -> Any:
        """What `read` gave under this key, if it was for these very objects."""
        kept = self._kept.get(key)
        if kept is None or any(old is not new for old, new in zip(kept[0], given, strict=True)):
            kept = self._kept[key] = given, read(*rest)
        return kept[1]
