"""Finds what a risk model's figures are and their units, and warns where they look wrong."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform, warn
from mvdask.options.table import stating
from mvdask.tables.figures import has_numbers, has_percent_sign
from mvdask.tables.headings import meaning_of, unit_of, words_of
from mvdask.tables.labels import some
from mvdask.tables.readings import note_column, unit_name
from mvdask.tables.statement import Stated

# The median asset's annual variance is between these: volatilities of 3.5% and 173%.
LOOKS_DAILY, LOOKS_PERCENT = 0.035**2, 3.0
# Nine in ten specific variances above this, and far above the common ones, are volatilities.
LOOKS_LIKE_VOLATILITY = 0.12
_VARIANCE = re.compile(r"(?i)var(iance)?(?![a-z])|varianz|方差")
_VOLATILITY = re.compile(
    r"\b(vol|volatility|std|stdev|stddev|sd|sigma)\b|(spec|idio|resid|\bi)vol|波动"
)
# Vendors mean a volatility by it, and some users a variance.
_RISK = re.compile(r"risk\b|风险")
_SPECIFIC = re.compile(r"spec|idio|resid|unique|\b(srisk|ivol)\b|特[质异]")
_WHOLE = re.compile(r"\b(total|common|factor|systematic)")


class Part(NamedTuple):
    """One table of a model as annual fractions, and how sure its units are."""

    figures: Any
    has_unit: bool
    has_period: bool
    # Whether its heading says that it is in percent.
    is_percent: bool = False


def specific_column(frame: pd.DataFrame) -> str:
    found = [n for n in frame if has_numbers(frame[n]) and meaning_of(n) not in ("date", "name")]
    if frame.shape[1] == 1:
        found = list(frame.columns)
    elif len(found) > 1:
        words = {name: words_of(name) for name in found}
        risks = [
            n for n in found if any(p.search(words[n]) for p in (_VARIANCE, _VOLATILITY, _RISK))
        ]
        risks = [name for name in risks if _SPECIFIC.search(words[name])] or risks
        found = [name for name in risks if _VARIANCE.search(name)] or risks or found
    heading = words_of(found[0]) if len(found) == 1 else ""
    if _WHOLE.search(heading) and not _SPECIFIC.search(heading):
        raise InputError(
            f"specific_variance has only {found[0]!r}, which is not headed as the assets' own "
            f"risk: if it is, give {stating(value=found[0])}"
        )
    if len(found) != 1:
        raise InputError(
            f"specific_variance has the columns {some(frame.columns, 8)} besides the assets' "
            f"names: choose one, as in {stating(value=[*found, 'COLUMN'][0])}"
        )
    return found[0]


def as_variances(figures: pd.Series, cells: pd.Series | None, heading: str, stated: Stated) -> Part:
    """Annual variances in fractions, from what is stated or else from what the heading says."""
    what, words, kind = "specific_variance", words_of(heading), stated.table.kind
    is_headed = not _VARIANCE.search(heading) and bool(
        _VOLATILITY.search(words) or _RISK.search(words)
    )
    is_volatility = kind == "volatility" or (kind is None and is_headed)
    has_signs = np.zeros(len(figures), bool) if cells is None else has_percent_sign(cells)
    unit, doubt = stated.divisor or unit_of(heading), None
    if stated.divisor is None and is_volatility:
        # No volatility is 300% for most assets, and a workbook holds 25% as 0.25 under any heading.
        usual = figures[~has_signs].median()
        found = 100 if usual > LOOKS_PERCENT else 1 if usual < 1 and unit == 100 else unit
        if found != unit or not (kind or unit > 1 or has_signs.any() or _VOLATILITY.search(words)):
            doubt = f"volatilities, in {'percent' if found == 100 else 'fractions'}"
        unit = found
    elif stated.divisor is None and unit > 1:
        # Under "variance (%)", 4 may be 0.04 or 0.0004.
        unit, doubt = 1, "variances, in fractions"
    if doubt:
        kind, other = ("volatility", "variance") if is_volatility else ("variance", "volatility")
        warn(
            f"{what}: {heading!r} is read as {doubt}: to confirm that, give "
            f"{stating(kind=kind, unit=unit_name(unit))}, or else state {other} or another unit",
            "specific risk's unit",
        )
    elif is_volatility and not kind:
        inform(f"{what}: {heading!r} is read as volatilities, in {unit_name(unit)}, and squared")
    note_column(
        heading or "0", "volatility" if is_volatility else "variance", stated.unit_text(unit)
    )
    if is_volatility:
        figures = figures / np.where(has_signs, 1, unit)
        figures = figures * figures.abs()
    else:
        figures = figures / np.where(has_signs, 1, squared(stated) or 1)
    is_sure = bool(kind or is_volatility or stated.divisor)
    return Part(figures * stated.periods, is_sure, stated.table.per is not None, unit == 100)


def squared(stated: Stated) -> float | None:
    """What variances are divided by: a named unit is squared, and a number is as it is."""
    divisor = stated.divisor
    return divisor**2 if divisor and isinstance(stated.table.unit, str) else divisor


def medians(exposures: np.ndarray, covariance: np.ndarray, specific: np.ndarray) -> list[float]:
    """The median asset's whole, common and own variances. NaN if no asset has any."""
    # A thousand assets tell the units as well as all do.
    step = max(len(specific) // 1000, 1)
    sample, own = exposures[:, ::step], specific[::step]
    common = np.einsum("ij,ij->j", covariance @ sample, sample)
    if not (is_risky := common + own > 0).any():
        return [np.nan] * 3
    return [float(np.median(each[is_risky])) for each in (common + own, common, own)]


def warn_of_units(
    exposures: np.ndarray,
    covariance: np.ndarray,
    specific: np.ndarray,
    shared: Part,
    single: Part,
) -> None:
    """Warn of risks that no market has, unless the units in doubt are stated."""
    total, common, own = medians(exposures, covariance, specific)
    percent, daily = stating(unit="percent"), stating(per="day")
    is_unit_diagonal = (covariance.diagonal() == 1).all() and np.triu(covariance, 1).any()
    if total > LOOKS_PERCENT and not (shared.has_unit and single.has_unit):
        fault, cure = (
            "look to be in percent",
            f"divide squared percent by 10,000, or give {percent}",
        )
    elif total < LOOKS_DAILY and not (shared.has_period and single.has_period):
        fault, cure = "look daily", f"multiply daily variances by 252, or give {daily}"
    elif 0 < common < min(LOOKS_DAILY / 4, own / 150) and not shared.has_period:
        fault = "look daily for the factors alone"
        cure = f"multiply `factor_covariance` by 252, or give it as {daily}"
    elif 0 < own < min(LOOKS_DAILY / 2, common / 50) and not single.has_period:
        fault = "look daily for the assets' own risk alone"
        cure = f"multiply `specific_variance` by 252, or give it as {daily}"
    elif is_unit_diagonal and common > 0.8 and not shared.has_unit:
        fault, cure = "look like correlations for the factors", "give their covariance"
    elif (
        own > 4 * common > 0
        and np.quantile(specific, 0.1) > LOOKS_LIKE_VOLATILITY
        and not single.has_unit
    ):
        fault = "look like volatilities for the assets' own risk"
        cure = f"give {stating(kind='volatility')}, or else state that they are variances"
    else:
        return
    warn(
        f"the model's variances {fault}, as the median asset's volatility is {total**0.5:,.1%} a "
        f"year ({max(common, 0) ** 0.5:,.1%} from factors, {own**0.5:,.1%} its own): {cure}",
        "model's units",
    )
