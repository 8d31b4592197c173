"""The arguments of `prepare`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mvdask.errors import InputError
from mvdask.ingestion.options import ReadOptions
from mvdask.options.declaration import OptionGroup, check_options


@dataclass(kw_only=True)
class PrepareSettings:
    source: Any = field(kw_only=False, repr=False)
    start: Any = None
    end: Any = None
    memory: int | str | None = None
    keep_rows: bool = True
    device: str = "auto"
    kind: str | None = None
    read: OptionGroup[ReadOptions] = OptionGroup(ReadOptions)
    storage_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self.device, self.keep_rows = (
            self.device or "auto",
            self.keep_rows is None or self.keep_rows,
        )
        check_options(self)
        if self.kind is not None:
            self.read = replace(self.read, kind=self.kind)
        self.memory_bytes()

    def memory_bytes(self) -> int | None:
        from dask.utils import parse_bytes

        try:
            if self.memory is None or (size := parse_bytes(self.memory)) >= 0:
                return None if self.memory is None else size
        except (AttributeError, TypeError, ValueError):
            pass
        raise InputError(f"`memory` {self.memory!r} is not a size: write it as 4GB or 512MiB")
