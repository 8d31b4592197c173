"""What the columns of a mandate's tables are called, and how users choose among them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.vocabulary import role_of
from mvdask.tables.labels import some

LIMITS = ["min", "max"]
_PERCENT = r"(%|percent(age)?|pct|prozent)"
_BOUND = r"( ?(weights?|wt|wgt|bound|limit|allocation|exposure))?"
# A heading's meaning is the first of these that its words match.
_MEANINGS = {
    "min": rf"^(weight )?(min|minimum|lower|lb|floor|untergrenze|下限){_BOUND}( {_PERCENT})?$",
    "max": rf"^(weight )?(max|maximum|upper|ub|cap|obergrenze|上限){_BOUND}( {_PERCENT})?$",
    "remark": r"^(remarks?|notes?|comments?|memo|bemerkung(en)?|kommentar|备注|備考|비고)$",
    "cost": r"^(trading |transaction |t ?)?(costs?|fees?|commission)( rate)?( %| bps?)?$",
    "return": r"^(expected |exp |annual )*(returns?|ret|alpha|mu|forecast)( %| bps?)?$",
    "figure": r"(?<!ex)change|\bchg\b|gain|loss|p ?& ?l|pnl|unreali[sz]ed|\bcost|\bbook value"
    r"|yield|coupon|\bfx\b|(exchange|fx) ?rate|(weight(ing)?|cap(ping)?) factor|active weight"
    r"|\b(market|mkt) ?cap(itali[sz]ation)?\b(?!.*(weight|%))|^volume\b"
    r"|weighted|(par|face|notional|nominal) value|einstand|成本|盈亏",
    "weight": r"weight|\bwgt\b|\bwt\b|gewicht|poids|pond[eé]ra|\bpeso\b|allocation|权重|權重|比重"
    rf"|占.*比|構成比|組入比率|ウ[エェ]イト|비중|^{_PERCENT}$|^anteil( %)?$"
    r"|^part %$|participa[cç]|^(vikt|vekt|vægt|weging|andel|udział|waga|вес|доля|ağırlık)\b"
    rf"|{_PERCENT} ?(of|to|des|du)? ?(the )?(total )?(net )?"
    r"(account|acct|assets?|fund|fonds|portfolio|nav|total|holdings?|index|market value|aum|tna)"
    rf"|(portfolio|holdings?|account|fund|net assets|nav) ?{_PERCENT}",
    "amount": r"(market|mkt|current|position|total|fair|base) ?val(ue)?|^(value|mv)( [a-z]{3})?$"
    r"|marktwert|kurswert|valorisation|valeur|^市值$|(持仓|最新|参考)市值|評価額|평가금액"
    r"|^cur val$|controvalore|marknadsvärde|markedsv[eæ]rdi|^(markt)?waarde\b|^montant( en \w+)?$"
    r"|^valore? (de |di )?(mercado|mercato|actual|atual)|^(depot|positions)?wert( in \w+)?$",
    "quantity": r"^(quantity|qty|shares|units|position|nominal|stück|anzahl)\b|数量|股数|수량"
    r"|^(quantit[éà]|cantidad|quantidade|qtde?|aantal|antal|stückzahl|количество)\b",
    "date": r"^(as ?of|effective|holdings?|position|report(ing)?|rebalanc\w+|valuation|snapshot"
    r"|portfolio|statement|business|data|index|nav|period|review)( ?(date|dt))$"
    r"|^as ?(of|at)$|^(month|quarter|period) end$|^(stichtag|snapshot|rebalance)$|^日期",
    "side": r"^(side|long short|l s|direction)$",
    "lot": r"^(account|acct|konto|depot|lot)\b|acquired|(open|purchase|acquisition) date|^type$",
    # A date of each asset's own.
    "event": r"maturity|expir|accrual|\b(added|joined|listed|ipo|inception|since|bought)\b|fällig"
    r"|(price|listing|issue|ex|dividend|div|pay|payment|earnings|call|entry) date|上市日|纳入日",
    "group": r"^(group|gruppe)( name)?$|sector|sektor|secteur|industr|branche|country|region"
    r"|行业|業種|업종",
    "detail": r"headquarters|^(cik|founded|address|website)$",
    "attribute": r"location|exchange|currency|\bccy\b|asset ?class|security type"
    r"|^(standort|börse|anlageklasse|(markt)?währung)$|交易所",
    "name": r"ticker|symbol|\b(code|name|isin|cusip|sedol|identifier|description)\b"
    r"|^(constituent|holding|constraint)s?$|代码|名称|銘柄|종목",
}
_PATTERNS = {meaning: re.compile(pattern) for meaning, pattern in _MEANINGS.items()}
_ROLES = {"asset": "name", "time": "date", "price": "figure"}


@lru_cache(maxsize=4096)
def meaning_of(heading: str) -> str | None:
    """One of the keys of `_MEANINGS`, or None if the heading is not known."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading)).lower()
    for form in (re.sub(r"\(.*?\)|\[.*?\]", " ", text), text):
        words = " ".join(re.findall(r"[^\W_]+|[%&]", form))
        if found := next((name for name, each in _PATTERNS.items() if each.search(words)), None):
            return found
    return _ROLES.get(role_of(heading) or "")


def unit_of(heading: str) -> int:
    """What a heading says that its numbers must be divided by: 100 for percent, or 10,000."""
    text = unicodedata.normalize("NFKC", heading).lower().replace("_", " ")
    if re.search(r"\b(bps?|basis points?)\b", text):
        return 10_000
    return 100 if re.search(rf"{_PERCENT}(?!ile)", text) else 1


def meaning(frame: pd.DataFrame, *meanings: str) -> list[str]:
    """The frame's columns that have one of these meanings."""
    return [name for name in frame.columns if meaning_of(name) in meanings]


def headed(frame: pd.DataFrame, option: str) -> list[str]:
    """The frame's columns that are called as the option is, perhaps with a unit."""
    unit = rf"[(\[]?({_PERCENT}|bps?)[)\]]?$"
    bare = {name: re.sub(unit, "", folded(name).replace("-", "")) for name in frame.columns}
    return [name for name in frame.columns if bare[name] == folded(option)]


def chosen(given: str | Sequence[str], headings: Sequence[str], option: str) -> list[str]:
    """The headings that an option names, as a list or separated by commas."""
    # A table with no header has the headings 0, 1, ..., and users count from 1.
    is_counted = all(map(str.isdigit, headings))
    found = []
    for entry in [given] if isinstance(given, str) else map(str, given):
        for name in [entry] if entry in headings else map(str.strip, entry.split(",")):
            wanted = str(int(name) - 1) if is_counted and name.isdecimal() else name
            alike = [each for each in headings if each == wanted] or [
                each for each in headings if folded(each) == folded(wanted)
            ]
            if len(alike) != 1:
                fault = "twice" if alike else "not"
                raise InputError(
                    f"`{option}` names {name!r}, which is {fault} among the table's columns "
                    f"({some(pd.Index(headings), 20)}): correct it"
                )
            found += alike
    return list(dict.fromkeys(found))


def folded(heading: str) -> str:
    """Without case, spacing, or the mark with which some vendors start a header."""
    return "".join(heading.lstrip("!#").casefold().replace("_", " ").split())


@lru_cache(maxsize=4096)
def words_of(heading: str) -> str:
    """A heading's words in lower case, between spaces: "SpecRisk%" is "spec risk %"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", unicodedata.normalize("NFKC", heading))
    return " ".join(re.findall(r"[^\W_]+|%", text.lower()))


def numbered(headings: pd.Index, first: int = 2) -> list[str]:
    """Tell repeated headings apart by their columns' numbers, which start at `first`."""
    repeats = enumerate(zip(headings, headings.duplicated(), strict=True), first)
    return [f"{name} ({place})" if is_repeat else name for place, (name, is_repeat) in repeats]
