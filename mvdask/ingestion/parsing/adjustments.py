"""Columns that adjust a price or return: factors for splits and dividends, delisting returns."""

from __future__ import annotations

import re

import numpy as np

from mvdask.ingestion.notes import Notes, quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.bars import Bars, show_time
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample, list_columns
from mvdask.ingestion.parsing.vocabulary import TOTAL_RETURNS, is_adjusted, plain

# Cumulative factors, and the power to which each multiplies the price.
_FACTORS = {
    **dict.fromkeys(("adjfactor", "sdqadjfactor", "复权因子", "后复权因子", "trfd", "trfm"), 1),
    **dict.fromkeys(("accumadjfactor", "累计复权因子"), 1),
    **dict.fromkeys(("ajexdi", "ajexm", "cfacpr", "dlycumfacpr", "mthcumfacpr"), -1),
}
# CRSP's delisting return, for each of its returns.
_DELISTING = {"ret": "dlret", "retx": "dlretx"}
_ADJUSTMENT = re.compile(
    r"adj|factor|faktor|facteur|split|facpr|ajex|ajust|bereinig|rettific|tot(al)?ret|returnindex|"
    r"fator|fattore|kerroin|coeff|koeff|коэфф|correct|corrig|korrig|korjat|koryg|oikais|juster|"
    r"angepasst|aangepast|duzelt|dieuchinh|đieuchinh|係数|系数|계수|"
    r"复权|復權|因子|除权|수정|調整|修正|分割|коррект|累计净值|"
    r"^((ex|cash)?div(idend|cash|amt)?(amount)?|ratio|t?ri|trindex|caf)$"
)
# Flags, and Yahoo's list of the splits that its closes count already.
_HARMLESS = re.compile(r".*(flag|type|status|date|volume)|stocksplits")


def plan_adjustments(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int], apply: bool
) -> None:
    """Plan for the known adjustments, for factors only if `apply`, and warn of the others."""
    [value] = plan.values
    name = sample.name(value)
    others = {c: plain(sample.name(c)) for c in rest if c != value}
    unused = [c for c, other in others.items() if other in _DELISTING.values()]
    if plan.kind == "returns":
        own = [c for c in unused if others[c] == _DELISTING.get(plain(name))]
        # Under a two-row header the sample holds only the fields' names.
        if own and sample.cells(value):
            plan.delisting, unused = own[0], []
            plan.guesses.append(f"returns include the delisting returns in {sample.title(own[0])}")
    # Qlib's $close is adjusted already, and its $factor undoes that.
    elif not is_adjusted(name) and not (name.startswith("$") and "factor" in others.values()):
        if plan.kind == "prices" and apply:
            powers = {_FACTORS[o]: c for c, o in reversed(others.items()) if o in _FACTORS}
            plan.factors = {column: power for power, column in powers.items()}
        if not plan.factors:
            plan.may_lack_events = True
            unused += [
                c
                for c, other in others.items()
                if (_ADJUSTMENT.search(other) or other in (*_FACTORS, *TOTAL_RETURNS))
                and not _HARMLESS.fullmatch(other)
                # Whoever names the close beside an adjusted close has seen both.
                and not (options.value_column and sample.role(c) in ("price", "bar"))
            ]
    if unused:
        plan.warnings.append(
            f"the values are read from column {quoted(sample.title(value))} without "
            f"{list_columns(sample, unused)}, which may adjust them for splits, dividends or "
            "delistings: if so, name a column of adjusted values as the `value_column`"
        )


def with_delisting(returns: np.ndarray, delisting: np.ndarray) -> np.ndarray:
    """Compound each return with its delisting return. Codes for a missing one are below -1."""
    return np.where(delisting >= -1, (1 + np.nan_to_num(returns)) * (1 + delisting) - 1, returns)


def with_factor(bars: Bars, factor: np.ndarray, power: int, title: str, notes: Notes) -> np.ndarray:
    """The prices of one column, adjusted by a factor for each row."""
    prices = bars.values.reshape(-1)
    codes = np.zeros(len(prices), np.intp) if bars.codes is None else bars.codes
    known = factor > 0
    # An asset with no factor at all needs none. A gap in its factors would be a false move.
    has_factor = np.bincount(codes, known)[codes] > 0
    notes.drop("prices with no adjustment factor", (has_factor & ~known & (prices > 0)).sum())
    factor = np.where(known, factor, np.where(has_factor, np.nan, 1.0)) ** power
    order = np.lexsort((bars.times, codes))
    order = order[(prices * factor)[order] > 0]
    moves, steps = np.diff(np.log(prices[order])), np.diff(np.log(factor[order]))
    worse = (np.abs(moves + steps) > np.abs(moves) + 0.3) & (np.diff(codes[order]) == 0)
    if worse.any():
        asset, time = bars.cell(int(order[worse.argmax() + 1]))
        notes.warn(
            f"{bars.label}: column {quoted(title)} is applied as a cumulative factor, but makes "
            f"{quoted(asset)} jump at {show_time(time, bars.zone)}: if the prices are adjusted "
            "already, name them as the `value_column`",
            topic=title,
        )
    return (prices * factor).reshape(bars.values.shape)
