"""What an ingest may do to a store besides adding bars: revise, rename, split and drop."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.notes import quoted

_SPLIT = re.compile(r"(.+)=(\d*\.?\d+)(?::(\d*\.?\d+))?@([^=@]+)", re.DOTALL)


class Split(NamedTuple):
    asset: str
    # The first date of the new prices.
    date: str
    # New shares for each old one.
    ratio: float


@dataclass(frozen=True)
class Update:
    strict: bool = False
    revise: bool = False
    renames: dict[str, str] = field(default_factory=dict)
    splits: tuple[Split, ...] = ()
    drop_from: str | None = None
    # A file that a job has read is delivered again. It may replace bars that were warned of.
    is_redelivery: bool = False
    # From a panel's assets, the names of those that are held. Only a job knows them.
    held: Callable[[pd.Index], Collection[str]] | None = None

    @classmethod
    def of(
        cls,
        strict: bool = False,
        revise: bool = False,
        rename: Mapping[str, str] | None = None,
        split: str | Sequence[str] | None = None,
        drop_from: Any = None,
    ) -> Update:
        """Check the arguments of `ingest`."""
        rename = {} if rename is None else rename
        if not isinstance(rename, Mapping) or not all(
            isinstance(name, str) and name for pair in rename.items() for name in pair
        ):
            raise InputError("`rename` must give each old name its new one, both as text")
        texts = split if isinstance(split, list | tuple) else [] if split is None else [split]
        date = None if drop_from is None else _date(drop_from, "`drop_from`")
        return cls(bool(strict), bool(revise), dict(rename), tuple(map(_split, texts)), date)

    @property
    def needs_no_files(self) -> bool:
        return bool(self.renames or self.splits or self.drop_from)


def _split(text: Any) -> Split:
    match = _SPLIT.fullmatch(text) if isinstance(text, str) else None
    if not match or not float(match[2]) or not float(match[3] or 1):
        raise InputError(
            f"`split` cannot be {quoted(text)}: give the asset, its new shares for old ones, and "
            "the first date of the new prices, as in KO=2:1@2024-04-23"
        )
    return Split(match[1], _date(match[4], "`split`"), float(match[2]) / float(match[3] or 1))


def _date(value: Any, option: str) -> str:
    try:
        date = dt.date.fromisoformat(str(value).strip().removesuffix(" 00:00:00"))
        pd.Timestamp(date).as_unit("ns")
    except ValueError:
        raise InputError(f"{option} needs a date such as 2024-04-23, not {quoted(value)}") from None
    return date.isoformat()
