"""How to read files: an option for each thing that is otherwise detected."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, fields
from zoneinfo import ZoneInfo

from mvdask.errors import InputError

SECOND = 1_000_000_000
DAY = 86_400 * SECOND
CHOICES = {
    "kind": ("prices", "returns"),
    "layout": ("wide", "long"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "duplicates": ("error", "first", "last"),
    "bar_label": ("start", "end"),
}
_TYPES = {"percent": bool, "header": bool, "skip_rows": int, "max_move": (int, float)}
_TYPES["log_returns"] = _TYPES["overnight"] = bool
_LATER = ("log_returns", "bar_label", "bar_length", "skip_files", "overnight")
_UNITS = {"s": SECOND, "min": 60 * SECOND, "h": 3600 * SECOND, "d": DAY}
_CLOCK = r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings for reading prices or returns. Whatever is left as None is detected.

    A column is given by its name, or by its number counting from 1.

    Parameters
    ----------
    kind : {"prices", "returns"}
        What the values are. Returns are simple returns, such as 0.01 for 1%.
    percent : bool
        Whether returns are in percent.
    layout : {"wide", "long"}
        A column for each asset, or one column of values.
    time_column : str
        The column of times; "DATE,TIME" for two columns; "none" for undated rows.
    asset_column : str
        The column of assets' names; "A,B" to join two, or "none" to take the file's name.
    value_column : str
        The column of prices or returns. Under a two-row header, the field to take.
    asset_pattern : str
        A regular expression whose first group finds the asset in a file's path.
    header : bool
        Whether the table has a header.
    skip_rows : int
        Lines to skip at the top of each file.
    delimiter, decimal, encoding, sheet : str
        The separator, the decimal mark, the text's encoding, and the worksheet's name or number.
    missing : str
        Further markers of a missing value, separated by commas.
    date_order : {"dmy", "mdy", "ymd"}
        How to read dates such as 01/02/24.
    time_format : str
        A strptime pattern, an epoch unit ("s", "ms", "us", "ns") or "excel".
    timezone : str
        The panel's time zone, such as "America/New_York".
    file_timezone : str
        The zone of times that state none, if it is not `timezone`.
    session : str
        The hours to keep, such as "09:30-16:00" or "09:30-11:30,13:00-15:00".
    every : str
        Coarser bars, such as "5min", "1h", "1d", "1w" or "1mo": the last price of each step, or
        its returns compounded.
    overnight : bool
        False leaves out the returns that span a night. Like `session` and `every`, it also
        applies to a store, as that is read.
    duplicates : {"error", "first", "last"}
        Which of two conflicting rows wins. By default they are an error.
    max_move : float
        Returns larger than this in size become missing. A fraction: 0.5 is 50%. If the move is one
        leg of a spike, the bad price is dropped, so both legs go.
    log_returns : bool
        Whether the returns are logarithms, which are then turned into simple returns.
    bar_label : {"start", "end"}
        Which end of an intraday bar the files' times mark. Starts are moved to ends, and "end"
        leaves the times as they are written.
    bar_length : str
        The length of bars that are labelled by their start, such as "5min".
    skip_files : str
        Patterns of files to pass over in folders, separated by commas, such as "*_info.csv".

    Examples
    --------
    Keep each day's last price from three days of hourly prices.

    >>> import pandas as pd
    >>> hours = pd.date_range("2024-01-02", periods=72, freq="h")
    >>> prices = pd.DataFrame({"A": range(100, 172), "B": range(200, 272)}, hours)
    >>> options = mvdask.ReadOptions(kind="prices", every="1d")
    >>> mvdask.ingest(prices, "daily.zarr", options=options)["periods"]
    2
    """

    kind: str | None = None
    percent: bool | None = None
    layout: str | None = None
    time_column: str | None = None
    asset_column: str | None = None
    value_column: str | None = None
    asset_pattern: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    session: str | None = None
    every: str | None = None
    duplicates: str | None = None
    max_move: float | None = None
    log_returns: bool | None = None
    bar_label: str | None = None
    bar_length: str | None = None
    skip_files: str | None = None
    overnight: bool | None = None

    def __repr__(self) -> str:
        # Jobs keep a digest of this, so an option of a later release shows only if it is given.
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        shown = (f"{k}={v!r}" for k, v in values.items() if v is not None or k not in _LATER)
        return f"ReadOptions({', '.join(shown)})"

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None:
                _check(field.name, value)
        if self.log_returns and self.kind == "prices":
            raise InputError('`log_returns=True` and `kind="prices"` exclude each other: pass one')


def argument(name: str, value: object = None) -> str:
    """A field of `ReadOptions` as messages name it. A backtest has an `every` of its own."""
    name = "ReadOptions.every" if name == "every" else name
    shown = f'"{value}"' if isinstance(value, str) else value
    return f"`{name}`" if value is None else f"`{name}={shown}`"


def session_spans(session: str) -> list[tuple[int, int]]:
    """Each span's first and last nanosecond of the day."""
    spans = []
    for span in session.replace(" ", "").split(","):
        match = re.fullmatch(f"{_CLOCK}-{_CLOCK}", span)
        if not match:
            raise ValueError("write it as 09:30-16:00, or 09:30-11:30,13:00-15:00")
        h1, m1, s1, h2, m2, s2 = (int(part or 0) for part in match.groups())
        spans.append(((h1 * 3600 + m1 * 60 + s1) * SECOND, (h2 * 3600 + m2 * 60 + s2) * SECOND))
    return spans


def grid_step(every: str) -> int | str:
    """Nanoseconds up to a day, or "w" or "mo"."""
    match = re.fullmatch(r"(\d*) ?(s|min|h|d|w|mo)", every.strip().lower())
    if match:
        count, unit = int(match[1] or 1), match[2]
        if unit not in _UNITS and count == 1:
            return unit
        if unit in _UNITS and count and DAY % (count * _UNITS[unit]) == 0:
            return count * _UNITS[unit]
    raise ValueError("give a step that divides a day, such as 30s, 5min or 1h; or 1d, 1w or 1mo")


def length_of(bar_length: str) -> int:
    """Nanoseconds."""
    match = re.fullmatch(r"([1-9]\d{0,7}) ?(ms|s|min|h)", bar_length.strip().lower())
    if not match or (length := int(match[1]) * _UNITS.get(match[2], 10**6)) >= DAY:
        raise ValueError("give a length under a day, such as 30s, 5min or 1h")
    return length


def separator(delimiter: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter.lower(), delimiter)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise ValueError("give one ASCII character, or tab or space")
    return character


def _check(name: str, value: object) -> None:
    wanted = _TYPES.get(name, str)
    try:
        if not isinstance(value, wanted) or isinstance(value, bool) != (wanted is bool):  # type: ignore[arg-type]
            words = {bool: "true or false", int: "a whole number", str: "text"}
            raise ValueError(f"give {words.get(wanted, 'a number')}")  # type: ignore[call-overload]
        if isinstance(value, str):
            _check_text(name, value)
        elif name == "max_move" and not value > 0:  # type: ignore[operator]
            raise ValueError("give a positive fraction, such as 0.5 for 50%")
        elif name == "skip_rows" and value < 0:  # type: ignore[operator]
            raise ValueError("give a number of lines")
    except (ValueError, re.error) as error:
        raise InputError(f"{argument(name)} cannot be {value!r}: {error}") from None


def _check_text(name: str, value: str) -> None:
    if name in CHOICES and value not in CHOICES[name]:
        raise ValueError("choose " + " or ".join(map(repr, CHOICES[name])))
    if name.endswith("timezone"):
        try:
            ZoneInfo(value)
        except (KeyError, ValueError, OSError):
            raise ValueError("name a time zone, such as America/New_York or UTC") from None
    elif name == "encoding":
        try:
            codecs.getincrementaldecoder(value)
            "".encode(value)
        except LookupError:
            raise ValueError("name an encoding, such as utf-8, gbk or cp1252") from None
    elif name == "time_format":
        if "%" not in value and value not in ("s", "ms", "us", "ns", "excel"):
            raise ValueError("give a pattern such as %d%m%Y, or s, ms, us, ns or excel")
    elif name == "asset_pattern":
        if not re.compile(value).groups:
            raise ValueError("put the asset's name in a group, as in '([A-Z]+)_bars'")
    elif name == "bar_length":
        length_of(value)
    elif parse := {"session": session_spans, "every": grid_step, "delimiter": separator}.get(name):
        parse(value)
