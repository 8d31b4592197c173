"""What a file's path says: the asset in it, or its day."""

from __future__ import annotations

import re
from collections.abc import Collection
from urllib.parse import unquote

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.discovery.files import EXTENSIONS

_DAY = r"((?:19|20)\d\d)[-_./]?(0[1-9]|1[0-2])[-_./]?(0[1-9]|[12]\d|3[01])"
_PERIOD = re.compile(r"(?<![^-_ ])((?:19|20)\d\d)(?:[-_.]?(?:0[1-9]|1[0-2]|[Qq][1-4]))?(?![^-_ ])")
_FULL_DATE = re.compile(rf"(?<![^-_ .]){_DAY}(?![^-_ .])")
_WORDS = (
    "full raw daily weekly monthly hourly minute intraday data prices price bars quotes history "
    "historical eod ohlc ohlcv klines trades ticks returns part chunk adjusted unadjusted adj"
).replace(" ", "|")
_INTERVAL = r"\d+ ?(?:s|m|h|d|w|min|mins|minute|hour|day|mo)"
# Where a name ends and its description begins.
_SUFFIX = re.compile(rf"[-_ ]+(?:\0|(?i:{_WORDS}|{_INTERVAL})(?![^-_ .])|\(\d+\)$).*")
_NAMELESS = re.compile(rf"|(?:{_WORDS}|{_INTERVAL})(?:[-_.]?\d.*)?|[0-9a-f]{{32}}-\d+")
_PREFIX = re.compile(rf"^(?:\0[-_ .]*|(?!part)(?:{_WORDS})[-_ ]+(?=\S*[A-Z]|\S*\d{{6}}$))+")
# What charting programs add to a name: the interval of "NYSE_KO, 30", the field of "KO.Last".
CHART_ENDING = re.compile(r"(,( \d*[SDWM]?(_[0-9a-f]{5})?)?|\.(Last|Bid|Ask))$")


def partitions(path: str) -> dict[str, str]:
    """The key=value folders of a partitioned data set."""
    pairs = (part.partition("=") for part in path.split("/")[:-1])
    return {key: unquote(value) for key, mark, value in pairs if key and mark}


def file_stem(path: str) -> str:
    return EXTENSIONS.sub("", path.replace("\\", "/").rpartition("/")[2])


def day_in(path: str) -> str | None:
    """The date of a file that holds one day."""
    found = re.findall(rf"(?<!\d){_DAY}(?!\d)", "/".join(path.split("/")[-4:]))
    if found:
        return "-".join(found[-1])
    keys = {key.lower(): value for key, value in partitions(path).items()}
    if all(keys.get(key, "").isdigit() for key in ("year", "month", "day")):
        return f"{keys['year']}-{keys['month']:0>2}-{keys['day']:0>2}"
    return None


def asset_in(
    path: str, label: str, times: np.ndarray, pattern: str | None, long_names: Collection[str] = ()
) -> str:
    """The file's name without dates and descriptions, or else the nearest folder's.

    It depends on no other file, so that appended files get the names that earlier ones got.
    """
    if pattern:
        matches = [match for match in re.finditer(pattern, path) if match[1]]
        if not matches:
            raise InputError(f"`asset_pattern` finds no asset in the path {label}")
        return matches[-1][1]
    *folders, name = path.replace("\\", "/").split("/")
    stem = EXTENSIONS.sub("", name).removesuffix(".snappy")
    in_year = any(_PERIOD.fullmatch(folder) for folder in folders[-2:])
    for candidate in (stem, *reversed(folders[-4:])):
        if "=" in candidate[1:] and candidate is not stem:
            continue
        undated = _PERIOD.sub(lambda m: _unless_code(m, times), _FULL_DATE.sub("\0", candidate))
        asset = _SUFFIX.sub("", _PREFIX.sub("", undated)).partition("\0")[0]
        if in_year and re.fullmatch(r"\d\d?", asset):
            continue
        if not _NAMELESS.fullmatch(asset := asset.strip(" .")):
            return asset if asset in long_names else _without_chart_words(asset)
    return stem


def _without_chart_words(name: str) -> str:
    """KO, from "NYSE_KO, 30" or "KO.Last"."""
    if not (ending := CHART_ENDING.search(name)) or not (symbol := name[: ending.start()]):
        return name
    return symbol.rpartition("_")[2] or symbol if ending[0].startswith(",") else symbol


def _unless_code(match: re.Match[str], times: np.ndarray) -> str:
    """Blank out digits such as 200012 if they date the file's bars. Otherwise they are a ticker."""
    if not match[0].isdigit():
        return "\0"
    if not len(times):
        return match[0]
    first, last = (int(str(t)[:4]) for t in np.array([times.min(), times.max()], "M8[ns]"))
    year = int(match[1])
    if match[0] == match.string:
        return "\0" if year - 1 <= first <= year <= last <= year + 1 else match[0]
    return "\0" if first - 1 <= year <= last + 1 else match[0]
