"""Dates and times as people write them, to nanoseconds since 1970."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mvdask.errors import InputError
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.options import DAY, SECOND

NAIVE, UNDATED = "naive", "undated"
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25_569
_UNITS = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = "(?:" + "|".join(_MONTHS) + r")[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?"
_ZONE = r"(?:Z|UTC|GMT)?(?:[-+]\d\d(?::?\d\d)?)?|[ECMP][SD]T|CES?T|[A-Z][A-Za-z]+/[A-Za-z_]+"
_ABBREVIATIONS = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ABBREVIATIONS |= {"CET": 1, "CEST": 2}
# NinjaTrader follows HHMMSS with seven digits of a fraction.
_DIGITS = r"\d{6}(?: \d{7}| \d{3})?"
_PARTS = (
    rf"^(?P<date>.*?)(?:(?:,? +|T|_|, ?| - )(?P<clock>{_CLOCK}|{_DIGITS}) ?(?P<zone>{_ZONE}))?$"
)
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}"
    rf"|\d{{4}}[-/m]\d\d?(?!\d)|\d{{4}}-?q[1-4]"
    rf"|\d\d?/\d{{4}}|\d{{4}}年\d\d?月(?:\d\d?日)?|\d{{8}}(?=[ t_]\d)"
    rf"|{_MONTH}[- ]\d\d?,?[- ]\d{{2,4}}"
    rf"|(?:\d{{1,4}}\.?[- /]?)?{_MONTH}[- /]?\d{{2,4}})(?:[ t,_].*)?",
    re.IGNORECASE,
)
_COUNT = re.compile(
    r"((1[89]|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d{2}|\d{4}|\d{6}|\d{9})?)?"
    r"|[6-9]\d{8}(\d{3}){0,3}|[12]\d{9}(\d{3}){0,3})(\.0*)?|1\d{9}\.\d+|1\.\d+[eE]\+?(09|12|15|18)"
)
_NAMED_COUNT = re.compile(r"\d{5}([.,]\d*)?|(1[89]|20)\d\d|-?\d{6,19}(\.0*)?")
# Offsets name no zone, so a file gets the first of these that explains its offsets.
_MARKETS = (
    *("UTC", "America/New_York", "America/Chicago", "Europe/Berlin", "Europe/London"),
    *("Asia/Shanghai", "Asia/Tokyo", "Asia/Kolkata", "Australia/Sydney", "America/Sao_Paulo"),
)


class AmbiguousDates(InputError):
    """No date in this table shows whether the day or the month is first. Another file may."""


def is_time(cell: str, named: bool) -> bool:
    """Whether a cell looks like a date. More numbers do in a column that is named as one."""
    if _DATE.fullmatch(cell) or _COUNT.fullmatch(cell):
        return True
    return named and _NAMED_COUNT.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    return re.fullmatch(f"{_CLOCK} ?(?:{_ZONE})", cell) is not None


def has_clock(cell: str) -> bool:
    return ":" in cell or bool(re.fullmatch(r"\d{10,}(\.\d*)?|\d{8}[ T_]\d+Z?", cell))


def parse_times(
    cells: Any, clocks: Any, context: ReadContext, place: str
) -> tuple[np.ndarray, str, np.ndarray | None]:
    """Nanoseconds and their zone, from Arrow arrays of dates and, perhaps, of times of day.

    Times with offsets other than UTC's also come as they were written, on their local clocks.

    Zoned times count from 1970 in UTC, and naive ones on their own wall clock.
    """
    times, offsets, zone = _instants(cells, context, place)
    if clocks is not None:
        if zone != NAIVE and offsets is None:
            wall = pd.DatetimeIndex(times.view("M8[ns]"), tz="UTC").tz_convert(zone)
            times = wall.tz_localize(None).asi8
        of_day, clock_offsets = _times_of_day(clocks)
        times, zone = times - times % DAY + of_day, NAIVE
        offsets = offsets if clock_offsets is None else clock_offsets
    if offsets is None:
        return times, zone, None
    zone = _zone_of(times - offsets, offsets)
    if zone != "UTC" and not context.options.timezone:
        context.notes.guess(f"the offsets are those of {zone} (`timezone`)")
    return times - offsets, zone, times if offsets.any() else None


def _instants(cells: Any, context: ReadContext, place: str) -> tuple[np.ndarray, Any, str]:
    """Wall-clock times with their offsets, or times with their zone."""
    pattern = context.options.time_format
    if pa.types.is_temporal(cells.type):
        zone = getattr(cells.type, "tz", None)
        try:
            times = cells.cast(pa.timestamp("ns", zone)).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            raise InputError(f"{place} has a date outside the years 1678 to 2261") from None
        return times.view(np.int64), None, zone or NAIVE
    if pattern and "%" in pattern:
        return _by_pattern(cells.cast(pa.string()), pattern)
    if not pa.types.is_string(cells.type):
        return _from_counts(cells.to_numpy(zero_copy_only=False), context)
    import pyarrow.compute as pc

    cells = pc.utf8_trim_whitespace(cells)
    if re.fullmatch(r"-?\d+([.,]\d*)?([eE]\+?\d+)?", cells[0].as_py()):
        bad = pc.index(pc.match_substring_regex(cells, r"^-?\d+([.,]\d*)?([eE]\+?\d+)?$"), False)
        if bad.as_py() >= 0:
            raise _no_time(bad.as_py(), cells[bad.as_py()].as_py())
        try:
            counts = cells.cast(pa.int64())
        except pa.ArrowInvalid:
            counts = pc.replace_substring(cells, ",", ".").cast(pa.float64())
        return _from_counts(counts.to_numpy(zero_copy_only=False), context)
    # Dates and times of day each repeat, so Python need only see the distinct ones.
    parts = pc.extract_regex(pc.replace_substring_regex(cells, r"[\s\x{a0}\x{202f}]+", " "), _PARTS)
    order = _order(parts.field("date"), context, place)
    times = _each(parts.field("date"), lambda text: _day(text, order), cells)
    times += _each(parts.field("clock"), _time_of_day, cells)
    zones = parts.field("zone").unique().to_pylist()
    if len(zones) == 1 and "/" in zones[0]:
        try:
            local = pd.DatetimeIndex(times.view("M8[ns]")).tz_localize(zones[0], ambiguous="infer")
        except (KeyError, ValueError):
            raise _no_time(0, cells[0].as_py()) from None
        return local.asi8, None, zones[0]
    return times, _offsets(parts.field("zone"), cells), NAIVE


def _no_time(row: int, cell: object) -> BadCell:
    return BadCell(row, f"{quoted(cell)} is not a time: correct it, or give a `time_format`")


def _each(text: Any, parse: Callable[[str], int], cells: Any) -> np.ndarray:
    """Parse each distinct text once. `cells` are the original cells, for the error message."""
    encoded = text.dictionary_encode()
    codes = encoded.indices.to_numpy()
    values = np.empty(len(encoded.dictionary), np.int64)
    for code, item in enumerate(encoded.dictionary.to_pylist()):
        try:
            values[code] = parse(item)
        except (ValueError, OverflowError):
            row = int(np.argmax(codes == code))
            raise _no_time(row, cells[row].as_py()) from None
    return values[codes]


def _order(dates: Any, context: ReadContext, place: str) -> str | None:
    if context.options.date_order:
        return context.options.date_order
    proofs: dict[str, str] = {}
    unclear = None
    for text in dates.unique().to_pylist():
        if match := re.fullmatch(r"(?:\D+ )?(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{2}|\d{4})", text):
            first, second = int(match[1]), int(match[3])
            if first > 12 >= second or (match[2] == "." and second <= 12):
                proofs.setdefault("dmy", text)
            elif second > 12 >= first:
                proofs.setdefault("mdy", text)
            elif first != second:
                unclear = unclear or text
            if match[2] == "-" and len(match[4]) == 2:
                raise InputError(
                    f"{place}: any part of {quoted(text)} could be the year: set `date_order` to "
                    "dmy, mdy or ymd"
                )
    if len(proofs) > 1:
        raise InputError(
            f"{place} has both {quoted(proofs['dmy'])} and {quoted(proofs['mdy'])}: correct "
            "one, or set `date_order` to dmy or mdy to find the lines"
        )
    context.notes.date_orders.update(proofs)
    order = next(iter(proofs), context.date_order if unclear else None)
    if unclear and not order:
        raise AmbiguousDates(
            f"{place}: no date settles whether {quoted(unclear)} has the day or the month first: "
            "set `date_order` to dmy or mdy"
        )
    if unclear and not proofs:
        context.notes.borrowed_order = f"{place}: {quoted(unclear)}"
    if order:
        first_part = "day" if order == "dmy" else "month"
        context.notes.guess(f"dates have the {first_part} first (`date_order`)")
    return order


@lru_cache(maxsize=65536)
def _day(text: str, order: str | None) -> int:
    text = unicodedata.normalize("NFKC", text).lower()
    if not (_DATE.fullmatch(text) or re.fullmatch(r"\d{8}", text)):
        raise ValueError(text)
    parts = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text):
        parts.insert(1, str(_MONTHS.index(name[0][:3]) + 1))
        order = "ymd" if order == "ymd" else "dmy"
        if len(parts) == 2 and len(parts[0]) != 4:
            raise ValueError(text)
    elif len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    elif "q" in text:
        parts[1] = str(3 * int(parts[1]) - 2)
    if len(parts) == 2:
        parts = [*sorted(parts, key=len, reverse=True), "1"]
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order or "dmy", parts, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    return (date(year, int(fields["m"]), int(fields["d"])).toordinal() - _EPOCH) * DAY


@lru_cache(maxsize=131072)
def _time_of_day(text: str) -> int:
    if not text:
        return 0
    match = re.fullmatch(
        r"(\d\d?):?(\d\d)(?::?(\d\d)(?:[., ]?(\d+))?)? ?(?:([ap])\.?m\.?)?", text.lower()
    )
    if not match:
        raise ValueError(text)
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if max(minute, second) > 59 or (hour, minute, second) > (24, 0, 0) or (match[5] and hour > 12):
        raise ValueError(text)
    if match[5]:
        hour = hour % 12 + 12 * (match[5] == "p")
    return (hour * 3600 + minute * 60 + second) * SECOND + int((match[4] or "")[:9].ljust(9, "0"))


def _times_of_day(cells: Any) -> tuple[np.ndarray, Any]:
    import pyarrow.compute as pc

    if pa.types.is_duration(cells.type):
        return cells.cast(pa.duration("ns")).cast(pa.int64()).to_numpy(), None
    text = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    if (row := pc.index(text, "").as_py()) >= 0:
        raise BadCell(row, "the time of day is empty")
    if ":" in text[0].as_py():
        parts = pc.extract_regex(text, f"^(?P<clock>.*?) ?(?P<zone>{_ZONE})$")
        return _each(parts.field("clock"), _time_of_day, text), _offsets(parts.field("zone"), text)
    if pc.any(pc.match_substring_regex(text, r"^0[.,]")).as_py():
        return _each(
            text, lambda t: round(float(t.replace(",", ".")) * 86_400) * SECOND, text
        ), None
    # 935, 93500 and 93500000 have lost their leading zeros.
    longest = pc.max(pc.utf8_length(text)).as_py()
    width = 4 if longest <= 4 else 6 if longest <= 6 else 9
    return _each(text, lambda t: _time_of_day(t.zfill(width)), text), None


def _offsets(zones: Any, cells: Any) -> np.ndarray | None:
    names = zones.unique().to_pylist()
    if names == [""]:
        return None
    if "" in names:
        stated = np.array(zones.to_pylist()) != ""
        row = int(np.argmax(stated != stated[0]))
        raise BadCell(row, f"{quoted(cells[row].as_py())} mixes times with and without a zone")
    return _each(zones, _offset, cells)


def _offset(zone: str) -> int:
    if zone in _ABBREVIATIONS:
        return _ABBREVIATIONS[zone] * 3600 * SECOND
    if zone == "CST" or "/" in zone:  # CST is Chicago or China.
        raise ValueError(zone)
    match = re.search(r"([-+])(\d\d):?(\d\d)?", zone)
    if not match:
        return 0
    return int(match[1] + "1") * (int(match[2]) * 60 + int(match[3] or 0)) * 60 * SECOND


def _zone_of(times: np.ndarray, offsets: np.ndarray) -> str:
    step = max(len(times) // 500, 1)
    index = pd.DatetimeIndex(times[::step].view("M8[ns]"), tz="UTC")
    for zone in _MARKETS:
        if (index.tz_convert(zone).tz_localize(None).asi8 - index.asi8 == offsets[::step]).all():
            return zone
    return "UTC"


def _by_pattern(cells: Any, pattern: str) -> tuple[np.ndarray, None, str]:
    text = [cell.strip() for cell in cells.to_pylist()]
    try:
        times = pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern)
        times = times.as_unit("ns")
    except ValueError as error:
        raise InputError(f"`time_format` {pattern} cannot be used: {error}") from None
    if times.hasnans:
        row = int(times.isna().argmax())
        raise BadCell(row, f"{quoted(text[row])} does not match `time_format` {pattern}")
    return times.asi8, None, "UTC" if times.tz else NAIVE


def _from_counts(counts: np.ndarray, context: ReadContext) -> tuple[np.ndarray, None, str]:
    """Times written as numbers: 20240311 and its kin, Excel's days, or a count since 1970."""
    unit = context.options.time_format
    digits = len(str(abs(int(np.nan_to_num(counts[0])))))
    if unit == "excel" or (not unit and digits == 5):
        _require((counts > 0) & (counts < 100_000), counts)
        if not unit:
            context.notes.guess("times are Excel's day numbers (`time_format`)")
        return np.round((counts - _EXCEL_EPOCH) * 86_400).astype(np.int64) * SECOND, None, NAIVE
    if not unit and digits in (4, 6, 8, 10, 12, 14, 17):
        times, valid = _compact(counts.astype(np.int64), digits)
        if digits <= 8 or valid.mean() > 0.9:
            _require(valid & (counts % 1 == 0), counts)
            return times, None, NAIVE
    size = np.abs(counts)
    if unit:
        scale = np.full(len(counts), _UNITS[unit])
    else:
        # Each by its own size, as vendors have changed units within a history.
        scale = 1000 ** (3 - np.searchsorted([10**11, 10**14, 10**17], size))
        _require((size > 1e17 / scale) | (counts < 0), counts)
        name = next(name for name, step in _UNITS.items() if step == scale[0])
        context.notes.guess(f"times count {name} since 1970, in UTC (`time_format`)")
    _require(size < 9e18 / scale, counts)
    if counts.dtype.kind == "f":
        return np.round(counts * (scale / 1000)).astype(np.int64) * 1000, None, "UTC"
    return counts.astype(np.int64) * scale, None, "UTC"


def _require(valid: np.ndarray, counts: np.ndarray) -> None:
    if not valid.all():
        row = int(valid.argmin())
        raise _no_time(row, counts[row])


def _compact(counts: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
    """YYYY, then as much of MMDDhhmmss and milliseconds as there are digits for."""
    full = counts * 10 ** (17 - digits) + {4: 101 * 10**9, 6: 10**9}.get(digits, 0)
    year, month, day = full // 10**13, full // 10**11 % 100, full // 10**9 % 100
    hour, minute, milli = full // 10**7 % 100, full // 10**5 % 100, full % 10**5
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    valid = (year >= 1800) & (year < 2200) & (month >= 1) & (month <= 12)
    valid &= (days.astype("M8[M]") == months) & (hour < 24) & (minute < 60) & (milli < 60_000)
    return days.view(np.int64) * DAY + (hour * 60 + minute) * 60 * SECOND + milli * 10**6, valid
