"""Headers that join an asset and a field, such as AAPL.Close beside AAPL.Volume."""

from __future__ import annotations

import re

from mvdask.ingestion.parsing import vocabulary
from mvdask.ingestion.parsing.fields import find_fields
from mvdask.ingestion.parsing.plan import TableSample
from mvdask.ingestion.parsing.vocabulary import plain, role_of

_FIELD = (
    r"(?P<field>(?i:adj[a-z]*[._ ]?close|adjusted|close|price|(?:log[._ ]?)?return|ltp|vwap|"
    r"(?:px_)?(?:open|high|low|last|volume|bid|ask|mid)))"
)
_ANY_ENDING = re.compile(r"(?P<asset>.+)[._ ](?P<field>[^._ ]+)")
_JOINED = (
    re.compile(rf"(?P<asset>.+?)[._ ]{_FIELD}"),
    re.compile(rf"{_FIELD}[._ ](?P<asset>.+)"),
    re.compile(rf"(?P<asset>.+)\((?P<field>{'|'.join(vocabulary.DATASTREAM)})\)"),
    _ANY_ENDING,
)


def split_names(sample: TableSample, rest: list[int]) -> None:
    """Turn such headers into a two-row header. A column of no asset keeps its name as a field."""
    names = [sample.name(column) for column in rest]
    if len(names) < 2:
        return
    has_fields = any(role_of(name) for name in names[:100])
    for pattern in _JOINED:
        found = {
            c: m for c, name in zip(rest, names, strict=True) if (m := pattern.fullmatch(name))
        }
        if len(found) == len(rest) and not has_fields:
            if pattern is _ANY_ENDING and not _is_grid(sample, found):
                return
            if len({plain(match["field"]) for match in found.values()}) < 2:
                return
        elif pattern is _ANY_ENDING or not _has_indicators(sample, rest, found):
            continue
        fields = [
            found[c]["field"] if c in found else sample.name(c) * (c in rest)
            for c in range(sample.width)
        ]
        sample.fields = [vocabulary.DATASTREAM.get(field, field) for field in fields]
        sample.names = [
            found[c]["asset"] if c in found else sample.name(c) * (c not in rest)
            for c in range(sample.width)
        ]
        return


def _has_indicators(sample: TableSample, rest: list[int], found: dict[int, re.Match[str]]) -> bool:
    """Whether the other columns stand beside whole bars, or are named after the same assets."""
    others = [sample.name(column) for column in rest if column not in found]
    fields = {plain(match["field"]) for match in found.values()}
    assets = {match["asset"] for match in found.values()}
    if any(role_of(sample.name(c)) in ("asset", "price") for c in rest):
        return False
    if "price" not in map(role_of, fields) or any(map(_is_qualifier, assets)):
        return False
    is_bars = len(fields) >= 3 and len(found) == len(assets) * len(fields)
    tickers = {asset for asset in assets if asset == asset.upper()}
    worded = (re.split("[._ ]", name) for name in others)
    return is_bars or all(len(words) > 1 and not tickers.isdisjoint(words) for words in worded)


def _is_qualifier(word: str) -> bool:
    """Whether the word qualifies a field, as in adj_close and bid_price, and is no asset."""
    return not word.isupper() and (bool(role_of(f"{word} close")) or bool(role_of(word)))


def _is_grid(sample: TableSample, matches: dict[int, re.Match[str]]) -> bool:
    """Whether several assets have the same endings, of which one is a price's name."""
    assets, fields = ({match[part] for match in matches.values()} for part in ("asset", "field"))
    prices = [column for column, match in matches.items() if role_of(match["field"]) == "price"]
    whole = len(assets) > 1 and len(assets) * len(fields) == len(matches)
    # buy_price and sell_price are one asset's.
    return whole and bool(prices) and not find_fields(sample, prices, None)
