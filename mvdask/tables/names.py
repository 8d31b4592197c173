"""Matches a table's labels to a panel's names, across vendors' spellings of a ticker."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import pandas as pd

from mvdask.cached import cached_property
from mvdask.ingestion.parsing.cells import is_missing
from mvdask.ingestion.parsing.vocabulary import role_of
from mvdask.tables.labels import as_text

# Each market's codes: after a dot as at Reuters and Yahoo, after a space as at Bloomberg, and
# before a colon. A, B, C, U and V are left out, as they also mark classes of shares, and units.
_MARKETS = {
    "US": ("O OQ N K P US", "US UN UW UQ UR UA UP", "NASDAQ NYSE NYSEARCA AMEX ARCA BATS"),
    "Canada": ("TO", "CN CT", "TSX"),
    "Brazil": ("SA", "BZ BS", "BVMF"),
    "Britain": ("L UK", "LN", "LON LSE"),
    "Germany": ("DE", "GY GR", "ETR XETR"),
    "France": ("PA", "FP", "EPA"),
    "Netherlands": ("AS", "NA", "AMS"),
    "Italy": ("MI", "IM", "BIT"),
    "Spain": ("MC", "SM SQ", "BME"),
    "Switzerland": ("S SW", "SW SE", "SWX SIX"),
    "Sweden": ("ST", "SS", "STO"),
    "Japan": ("T JP", "JP JT", "TYO"),
    "Hong Kong": ("HK", "HK", "HKG HKEX"),
    "Shanghai": ("SS SH XSHG", "CG", "SHA SSE SH"),
    "Shenzhen": ("SZ XSHE", "CS", "SHE SZSE SZ"),
    "Korea": ("KS KQ", "KS KP KQ", "KRX"),
    "Taiwan": ("TW", "TT", "TPE TWSE"),
    "India": ("NS BO", "IN IS IB", "NSE BSE"),
    "Australia": ("AX", "AU AT", "ASX"),
}
_FORMS = (
    r"(?P<symbol>.+)\.(?P<code>[A-Z]+)",
    r"(?P<symbol>.+) (?P<code>[A-Z]{2})(?: Equity| EQUITY)?",
    r"(?P<code>[A-Z]+)(?:: ?|[.#]?(?=\d{6}$))(?P<symbol>.+)",
)
_CODES = [
    {code: market for market, row in _MARKETS.items() for code in row[at].split()}
    for at in range(len(_FORMS))
]
# Tickers too, but in lower case they are far more often a heading.
_WORDS = frozenset(("min", "max", "cost", "group", "total", "sum", "beta", "usd", "eur"))
_WORDS |= {"add", "drop", "del", "in", "out", "exit", "start", "end", "from", "to", "thru"}


class Names:
    """The names that a table's rows may have, and other vendors' spellings of them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.exact = frozenset(names)

    def __contains__(self, label: str) -> bool:
        if label in self.exact:
            return True
        is_word = label.islower() and (label in _WORDS or role_of(label) is not None)
        return not is_word and self.match(label) is not None

    def respelled(self, labels: pd.Index) -> dict[str, str]:
        """The name for each label that alone spells one otherwise, as BRK.B does BRK-B."""
        if (present := set(labels)) <= self.exact:
            return {}
        matches = {label: name for label in sorted(present) if (name := self.match(label))}
        # One symbol is often two companies in two markets. So where only one side states the
        # market, the bare symbols are taken to be of the commonest, and of no other.
        markets = {
            label: _listing(label)[1] or _listing(name)[1] or "US"
            for label, name in matches.items()
            if not (_listing(label)[1] and _listing(name)[1])
        }
        usual = Counter(sorted(markets.values(), key=lambda m: m != "US")).most_common(1)
        found = {
            label: name
            for label, name in matches.items()
            if name not in present and (label not in markets or markets[label] == usual[0][0])
        }
        counts = Counter(found.values())
        return {label: name for label, name in found.items() if counts[name] == 1}

    def match(self, label: str) -> str | None:
        """The name that a label spells, if only one."""
        if label in self.exact:
            return label
        if label in ("", "cash"):
            return None
        symbol, market = _listing(label)
        listings = self._by_symbol.get(symbol, [])
        found = [name for name, own in listings if own == market] or [
            name for name, own in listings if not (own and market)
        ]
        return found[0] if len(found) == 1 else None

    @cached_property
    def _by_symbol(self) -> dict[str, list[tuple[str, str | None]]]:
        listings = defaultdict(list)
        for name in self.exact:
            symbol, market = _listing(name)
            listings[symbol].append((name, market))
        return listings


@lru_cache(maxsize=2**16)
def _listing(name: str) -> tuple[str, str | None]:
    """The symbol, less leading zeros, a class's mark and odd spaces, and the market if stated."""
    name, market = " ".join(unicodedata.normalize("NFC", name).split()), None
    name = name.upper() if name.islower() else name
    for form, codes in zip(_FORMS, _CODES, strict=True):
        if (match := re.fullmatch(form, name)) and match["code"] in codes:
            name, market = match["symbol"], codes[match["code"]]
            break
    if name.isdigit():
        return name.lstrip("0") or "0", market
    # Reuters writes the class in lower case: BRKb.
    match = re.fullmatch(r"([A-Z]{2,})(?:[-./ _]([A-C])|([a-c]))", name)
    return match[1] + (match[2] or match[3].upper()) if match else name, market


def names_in(cell: Any, names: Names) -> list[str]:
    """The names in a cell, which may list many: "A,B", "A B" or "['A', 'B']"."""
    if pd.api.types.is_list_like(cell):
        return [as_text(each) for each in cell]
    if (text := as_text(cell)) in names:
        return [text]
    if tickers := re.findall(r"\w\.? \(([A-Z0-9][A-Z0-9.:/-]*)\)", text):  # Apple Inc. (AAPL)
        return tickers
    parts = [part.strip(" '\"") for part in re.split(r"[,;|\n，、]", text.strip("[]{}() "))]
    if len(parts) == 1 and parts[0] not in names and not re.search("[a-z]{2}", text):
        words = [word.strip("'\"") for word in parts[0].split()]
        parts = words if any(word in names for word in words) else parts
    return [part for part in parts if part in names.exact or not is_missing(part)]
