"""Chooses the one column of figures in a table by asset, and checks them as a person would."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.vocabulary import is_saved_index
from mvdask.notices import warn
from mvdask.options.table import stating
from mvdask.tables.figures import has_numbers
from mvdask.tables.headings import headed, meaning_of, words_of
from mvdask.tables.labels import some
from mvdask.tables.statement import Stated

# Nine in ten annual returns below the first are a day's, and half above the second are percent.
LOOKS_DAILY, LOOKS_PERCENT = 0.004, 1.0
# Half of the scores above this are ranks or standard deviations.
LOOKS_SCORED = 0.3
# Half of the rates at or above these are in percent or basis points.
_TOO_DEAR = {"trading_cost": 0.05, "borrow_cost": 0.3}
# What the column of each table of values is called, as `headings` sorts them.
_MEANINGS = {"trading_cost": "cost", "max_trade": "max", "max_active_weight": "max"}
_MEANINGS |= {"impact": "impact", "borrow_cost": "borrow_cost"}
_MEANINGS |= {"min_weight": "min", "max_weight": "max"}
# A signal's column is the first of these that its words match.
_SIGNAL = {
    "beside": r"\b(vol|volatility|std|stdev|sd|se|sigma|var|variance|risk|beta|rank|decile|quantile"
    r"|quintile|percentile|confidence|error|err|residual|t ?stat|p ?value|r2|count|n|id|permno"
    r"|gvkey|sharpe|sortino|drawdown|adv|horizon|fold|year|month|lower|upper)\b(?! adj)",
    "forecast": r"\b(pred|preds|predict\w*|forecasts?|fcst|expected|exp|y ?hat|y ?pred)\b"
    r"|预测|预期",
    "realised": r"\b(reali[sz]ed|actuals?|labels?|true|truth|observed|outcome|ex ?post)\b"
    r"|\b(fwd|forward|future|next|lead)\b.*\b(ret|returns?)\b|\b(ret|returns?)\b.*\b(fwd|forward"
    r"|future|next|lead)\b|实际",
    "estimate": r"\b(alphas?|mu)\b",
    "score": r"\b(z?scores?|signals?)\b",
    "outcome": r"^(y|target)$",
    "return": r"\b(ret|rets|returns?)\b|收益",
}
_PERIOD = re.compile(
    r"\b(?:(?P<day>daily|per day|1 ?d(ay)?|next day)|(?P<week>weekly|per week|1 ?w(eek)?|5 ?d)"
    r"|(?P<month>monthly|per month|1 ?m(o|onth)?|2[012] ?d|next month)"
    r"|(?P<quarter>quarterly|per quarter|3 ?m))\b"
)


def value_column(frame: pd.DataFrame, what: str) -> str:
    """The column that holds the option's figures. It raises if another one could."""
    numbers = list(frame.columns)
    if len(numbers) > 1:
        numbers = [name for name in numbers if has_numbers(frame[name])]
        numbers = [name for name in numbers if not _counts_rows(frame[name])] or numbers
    found = headed(frame, what)
    if not found:
        found = _forecasts(numbers) if what == "expected_returns" else _figures(numbers, what)
    if len(found) == 1:
        return found[0]
    if not (choices := found or numbers):
        raise InputError(
            f"{what} has no numbers in {some(frame.columns, 12)}: give it a column of them"
        )
    cure = f"choose one, as in {stating(value=choices[0])}"
    if not found and what in _MEANINGS:
        # Nothing speaks for any of them, so an example would be a guess.
        cure = f"head just one {_MEANINGS[what]!r}, or name it, as in {stating(value='COLUMN')}"
    raise InputError(f"{what} could be in any of the columns {some(pd.Index(choices), 12)}: {cure}")


def _counts_rows(cells: pd.Series) -> bool:
    """Whether it is an index that pandas has kept or saved."""
    is_headed = cells.name in ("0", "level 0") or is_saved_index(str(cells.name))
    return is_headed and all(str(cell).isdigit() for cell in cells)


def _figures(numbers: list[str], what: str) -> list[str]:
    unknown = [name for name in numbers if not meaning_of(name) or name == "value"]
    found = [name for name in numbers if meaning_of(name) == _MEANINGS.get(what, "weight")]
    if len(numbers) == 1 or not found:
        return numbers if len(numbers) == 1 else []
    # A commission is only a part of the cost, where a column such as the spread stands beside it.
    is_part = what == "trading_cost" and not any("cost" in name.lower() for name in found)
    rivals = [name for name in unknown if is_part and re.search("(?i)spread|slip|tax|stamp", name)]
    return found + rivals


def _sort(heading: str) -> str | None:
    words = words_of(heading)
    found = next((name for name, each in _SIGNAL.items() if re.search(each, words)), None)
    if found == "forecast" and re.search(r"\b(price|close|eps|earnings)\b(?! ret)", words):
        return None
    return found or ("beside" if meaning_of(heading) and heading != "value" else None)


def _forecasts(numbers: list[str]) -> list[str]:
    """The columns that could be the forecast, the likeliest first."""
    sorts = {name: _sort(name) for name in numbers}

    def having(*wanted: str | None) -> list[str]:
        return [name for sort in wanted for name in numbers if sorts[name] == sort]

    if forecasts := having("forecast"):
        return forecasts + having("estimate")
    if having("estimate") and not having("return"):
        return having("estimate")
    found = having("estimate", "score", None, "return")
    # Beside a rank or the like, a bare return may be what the rank was meant to predict.
    is_ranked = any(re.search(r"rank|[a-z]ile\b", words_of(name)) for name in having("beside"))
    if is_ranked and found == having("return"):
        found += having("beside")
    if not found and (realised := having("realised")):
        raise InputError(
            f"expected_returns has no forecast: {realised[0]!r} is headed as a realised return, "
            f"which would look ahead; if it was known in advance, give {stating(value=realised[0])}"
        )
    return found or numbers


def period_in(heading: str) -> str | None:
    """The period that a heading states, if it is shorter than a year."""
    words = words_of(heading)
    found = None if re.search(r"\b(ann\w*|p a|year\w*)\b", words) else _PERIOD.search(words)
    return next((name for name, text in found.groupdict().items() if text), None) if found else None


def check_sizes(values: pd.Series, what: str, heading: str, stated: Stated) -> None:
    """Warn of figures that nobody would mean, unless their units are stated."""
    sizes = np.abs(values.to_numpy())
    if what not in (*_TOO_DEAR, "expected_returns") or not len(sizes := sizes[sizes > 0]):
        return
    usual, has_unit = float(np.median(sizes)), stated.divisor is not None
    if what in _TOO_DEAR:
        if has_unit or usual < _TOO_DEAR[what]:
            return
        fault = f"is {usual:.0%} for the median asset, so it looks to be in percent or basis points"
        cure = stating(unit="percent")
    elif stated.table.per is None and (period := period_in(heading)):
        fault = f"is read as a year's, though {heading!r} is headed as a {period}'s"
        cure = stating(per=period)
    elif stated.table.per is None and np.quantile(sizes, 0.9) < LOOKS_DAILY:
        fault = f"of {sizes.max():.2%} a year or less look daily"
        cure = stating(per="day")
    elif not has_unit and usual > LOOKS_SCORED and re.search("(?i)score|signal|rank", heading):
        fault = f"are {usual:.0%} a year in size for the median asset, so they look like scores"
        cure = f"the return that a score of 1 stands for, as in {stating(unit=0.02)}"
    elif not has_unit and usual > LOOKS_PERCENT:
        fault = f"are {usual:,.0%} a year in size for the median asset, so they look like percent"
        cure = stating(unit="percent")
    else:
        return
    warn(f"{what} {fault}: if so, give {cure}", ("sizes", what))
