"""Tells what a vendor delivers beside its prices: dividends, splits, volumes and lists of names.

Such files and columns are passed over and named, and never become assets.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from mvdask.errors import InputError
from mvdask.ingestion.discovery.files import EXTENSIONS
from mvdask.ingestion.notes import Notes, quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.cells import is_number
from mvdask.ingestion.parsing.plan import TableSample
from mvdask.ingestion.parsing.times import is_time
from mvdask.ingestion.parsing.vocabulary import VALUES, is_surely_field, plain, role_of

DIVIDENDS, SPLITS, OTHER = "dividends", "splits", "other data than prices"
_COLUMNS = {
    DIVIDENDS: re.compile(
        r"(adj(usted)?|cash|ex|gross|net)?(div|dividend[eo]?s?|distributions?)"
        r"(cash|amount|amt|rate|pershare)?|cashamount|capitalgains?|分红|派息|配当金?|배당금?"
    ),
    SPLITS: re.compile(
        r"(stock)?splits?(ratio|factor|coefficient|from|to)?|numerator|denominator|(to|for)factor"
    ),
    OTHER: re.compile(
        r"(adj|total|trade|last|bid|ask|quote|dollar)?(volumes?|size|qty|quantity|sz)|amount|"
        r"turnover|trades|transactions|openint(erest)?|m(ar)?ke?tcap|shares(outstanding)?|shrout|"
        r"(adj(ustment)?)?factor|ratio|frequency|(actual|reported|estimated?)?eps(estimate|actual)?|"
        r"revenue|earnings|fundingrate|fundingintervalhours|lastfundingrate|ticksize|lotsize|成交量|成交额"
    ),
}
# Alone, these may be a factor's returns, or the price in a file of one asset.
_UNSURE = ("size", "factor", "ratio", "amount", "shares", "turnover", "revenue", "frequency")
_FILES = {
    DIVIDENDS: r"(?i:dividend[eo]?s?|distributions|(corporate[-_ ]?)?actions)|divs?",
    SPLITS: r"(?i:splits?)",
    OTHER: r"(?i:symbology|earnings|fundamentals|financials|factor_files|map_files|constituents|"
    r"risk[-_ ]?free([-_ ]?rates?)?|(treasury|t[-_]?bill|interest)[-_ ]?(rates|yields))",
}
# As in prices_with_dividends.csv, or train_split.csv.
_OF_PRICES = re.compile(
    r"(?i)price|clos|return|adj|ohlc|train|test|(?<![a-z])(with|without|ex|incl?|no|high)[-_ ]"
)
_CALENDAR = re.compile(
    r"year|quarter|month|week|day|hour|minute|weekday|dayof(week|month|year)|weekofyear"
)
_INDICATOR = re.compile(
    r"(sma|ema|wma|ma|rsi|atr|adx|cci|roc|mom|bb[ulm]?)(5|7|9|10|12|14|20|21|26|30|50|60|100|120|"
    r"200|250)d?|macd\w*|mavg|movingaverage\w*|(bb|bollinger)\w*(upper|lower|middle)\w*"
)


class UnclearColumns(InputError):
    """A table's columns could not be planned. Among other files, it may be a side file."""


class NoPrices(InputError):
    """A table holds something else. It is an error alone, and is passed over among others."""

    def __init__(self, label: str, what: str = OTHER, problem: str | None = None) -> None:
        super().__init__(label, what, problem)
        self.label, self.what, self.problem = label, what, problem

    def __str__(self) -> str:
        return self.problem or (
            f"{self.label} holds {self.what}: name the files of prices or returns, or if it has "
            'them, pass its `value_column` or `layout="wide"`'
        )

    def pass_over(self, notes: Notes) -> None:
        notes.pass_over(f"files of {self.what}", self.label)
        if self.what in (DIVIDENDS, SPLITS):
            notes.lacking.setdefault(self.what, self.label)


def column_kind(name: str) -> str | None:
    """What a column holds, if its name says that it is no price. DIV and SIZE are tickers."""
    if name.isupper() and len(name) <= 5 and name.isalpha():
        return None
    word = plain(name)
    return next((what for what, names in _COLUMNS.items() if names.fullmatch(word)), None)


def is_indicator(name: str) -> bool:
    return _INDICATOR.fullmatch(re.sub(r"[\W_]", "", name.lower())) is not None


def path_kind(path: str) -> str | None:
    """What a file holds, if its name or its folder's says that it is no prices."""
    *folders, name = path.replace("\\", "/").split("/")
    stem = EXTENSIONS.sub("", name)
    if _OF_PRICES.search(stem):
        return None
    stem = re.sub(r"([-_ ]+(\d[\d-]*|(?i:history|data|full|all)))+$", "", stem)
    for what, words in _FILES.items():
        if stem.endswith(what.title()) or re.fullmatch(
            rf"(.*[-_. ])?({words})|({words})[-_ ][A-Z\d.]+", stem
        ):
            return what
    folder = folders[-1] if folders else ""
    return next((what for what, words in _FILES.items() if re.fullmatch(words, folder)), None)


def kind_of_text(lines: list[str]) -> str | None:
    """What lines with no table of numbers hold: splits such as 2:1, or a list of names or dates.

    None if they may be prices that could not be read.
    """
    header = re.split(r"[,;\t|]", lines[0]) if lines else []
    if any(role_of(word) in VALUES for word in re.findall(r"[^\W\d]+", " ".join(header))):
        return None
    if SPLITS in map(column_kind, header):
        return SPLITS
    undated = (re.sub(r"\d{1,4}([-/.])\d\d?\1\d{1,4}", "", line) for line in lines)
    has_figures = any(
        re.search(r"\d[.,]\d" if rest == line else r"\W\d", rest)
        for line, rest in zip(lines, undated, strict=True)
    )
    return None if has_figures else OTHER


def require_prices(sample: TableSample, options: ReadOptions) -> None:
    """Raise `NoPrices` if the table's columns, or else its path, show that it has none."""
    names = sample.fields or sample.names or []
    wanted = plain(options.value_column or "")
    if sample.fields or wanted in filter(None, map(plain, names)):
        return
    roles = {role_of(name) for name in names[:200]}
    if roles & {"price", "return", "percent"}:
        return
    by_path = None if options.layout == "wide" else path_kind(sample.path)
    if (
        by_path
        and sum(role_of(name) == "bar" for name in names) < 3
        and (names or sample.width < 6)
    ):
        raise NoPrices(sample.label, by_path)
    if not names or len(names) > 40:
        return
    figures = [
        name
        for column, name in enumerate(names)
        if role_of(name) not in ("time", "asset")
        and not re.search(r"(?i)date$|time$|(^|_)id$", name)
        and sample.present(column)
        and not sample.is_text(column)
    ]
    kinds = set(map(column_kind, figures))
    if _is_listing(sample):
        raise NoPrices(sample.label)
    if not figures and "asset" in roles and len(sample.cells(0)) > 0:
        if all(sample.present(c) for c in range(sample.width)) and not _has_damage(sample):
            raise NoPrices(sample.label)
    elif figures and None not in kinds and options.layout != "wide":
        raise NoPrices(sample.label, next(what for what in _COLUMNS if what in kinds))


def _is_listing(sample: TableSample) -> bool:
    """Whether the table describes assets, one in each row, and is of no one date."""
    columns = range(sample.width)
    if sample.day or any(sample.role(c) in ("time", "bar", "value") for c in columns):
        return False
    dates = [
        c
        for c in columns
        if sample.mostly(c, lambda cell: is_time(cell, False) and not is_number(cell))
    ]
    texts = [c for c in columns if c not in dates and sample.is_text(c)]
    if len(texts) < 2 or any(len(set(sample.cells(c))) == 1 for c in dates):
        return False
    named = (sample.cells(c) for c in texts if sample.role(c) == "asset")
    return any(len(set(cells)) == len(cells) > 1 for cells in named)


def _has_damage(sample: TableSample) -> bool:
    """Whether a column of text may be of numbers gone wrong, such as 9.5x."""
    texts = [column for column in range(sample.width) if not sample.role(column)]
    return any(sample.mostly(c, re.compile(r"\D{0,4}\d+[.,]\d+\D*$").match) for c in texts)


def is_calendar(name: str) -> bool:
    """Whether a header names a part of the date, such as Year or day_of_week."""
    return _CALENDAR.fullmatch(plain(name)) is not None


def side_columns(names: Sequence[str], is_signed: Callable[[int], bool]) -> dict[int, str]:
    """Among the headers of a wide table, those that are no asset, each with what it holds.

    A column with negative values may be the returns of a factor called Dividend or Volume.
    """
    found, known = {}, set(names)
    for place, name in enumerate(names):
        if name.isalnum() and name.isupper() and len(name) <= 5:
            continue
        what = column_kind(name) if len(name) > 3 and plain(name) not in _UNSURE else None
        what = OTHER if is_calendar(name) else what
        if what and not is_signed(place):
            found[place] = what
            continue
        # AAPL_dividend or Volume AAPL, beside AAPL.
        for mark in re.finditer(r"[-_. :]+\(?", name):
            ends = name[: mark.start()], name[mark.end() :].rstrip(")")
            for asset, field in (ends, ends[::-1]):
                if asset in known and (column_kind(field) or is_indicator(field)):
                    found[place] = column_kind(field) or OTHER
    indicators = [place for place, name in enumerate(names) if is_indicator(name)]
    if indicators and len(names) - len({*found, *indicators}) <= 1:
        found |= dict.fromkeys(indicators, OTHER)
    return found


def other_fields(paths: Sequence[str]) -> set[str]:
    """The likes of volume.csv and open.csv, in a folder that has a close.csv."""
    places = {path: EXTENSIONS.sub("", path).rpartition("/") for path in paths}
    priced = {
        folder
        for folder, _, stem in places.values()
        if (is_surely_field(stem) and role_of(stem) in ("price", "return")) or stem == "prices"
    }
    return {
        path
        for path, (folder, _, stem) in places.items()
        if folder in priced
        and (column_kind(stem) or (role_of(stem) == "bar" and not stem.isupper()))
    }


def check_forms(notes: Notes) -> None:
    """Once all is read: say what the prices lack, and refuse files that made false assets."""
    if notes.unadjusted:
        for what, label in notes.lacking.items():
            notes.warn(
                f"{label} and any like it hold {what}, and are passed over, so the closes in "
                f"{notes.unadjusted} lack them unless the vendor has adjusted those: if not, give "
                "adjusted prices" + (", or name each as a `split`" if what == SPLITS else ""),
                topic=what,
            )
    if notes.of_fields and notes.unnamed:
        raise InputError(
            f"{notes.of_fields} names its prices or returns, and {notes.unnamed[0]} does not, so "
            f"its {quoted(notes.unnamed[1])} would be taken for them: pass such files over with "
            "`skip_files`, or if that is right, ingest them apart"
        )
    if not (notes.of_fields and notes.loose):
        return
    for names, labels in notes.loose.items():
        shown = ", ".join(map(quoted, names))
        what = f"{notes.of_fields} has a column of prices or returns, and {labels[0]} has none"
        if len(labels) > 1:
            raise InputError(
                f"{what}, so its {shown} would be joined with that of {labels[1]} as assets: pass "
                "such files over with `skip_files`, or if they are assets, ingest them apart"
            )
        notes.warn(
            f"{what}, so its {shown} are read as assets: if they are not, pass it over with "
            "`skip_files`",
            topic="files of another form",
        )
