"""Tables for a run of many dates, in which each file is read once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from mvdask.options.mandate import Constraints
from mvdask.options.table import FILE_OPTIONS, KEYS, Table, path_of, statements
from mvdask.tables.names import Names
from mvdask.tables.reader import Tables
from mvdask.tables.statement import Stated


class TablesReadOnce(Tables):
    """Also keeps each option's last table, as most do not change from one date to the next."""

    def __init__(self, assets: pd.Index, storage_options: Mapping[str, Any] | None) -> None:
        super().__init__(assets, storage_options)
        self._kept: dict[Any, tuple[tuple[Any, ...], Any]] = {}

    def cells(self, file: Any, what: str) -> Any:
        return self._once(("cells", *_identity(file, FILE_OPTIONS)), (), super().cells, file, what)

    def read(self, file: Any, what: str, names: Names | None = None) -> Any:
        key = ("table", *_identity(file, KEYS), (names or self.names).exact)
        return self._once(key, (), super().read, file, what, names)

    def open(self, table: Any, what: str, names: Names | None = None) -> Stated:
        if not isinstance(table, Table):
            return super().open(table, what, names)
        key = ("open", what, (names or self.names).exact)
        return self._once(key, (table,), super().open, table, what, names)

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


def _identity(file: Any, keys: Iterable[str]) -> tuple[str | None, str]:
    """What tells two readings of a file apart: its path, and these of the statements about it."""
    given = statements(file) if isinstance(file, Table) else {}
    return path_of(file), repr({key: given[key] for key in keys if key in given})
