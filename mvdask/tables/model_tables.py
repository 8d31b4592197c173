"""Reads a factor model's three tables, matches them by label, and checks them."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import warn
from mvdask.tables.dates import refuse_dated_rows
from mvdask.tables.figures import has_numbers, numeric
from mvdask.tables.headings import meaning_of, unit_of
from mvdask.tables.labels import refuse_repeats, some
from mvdask.tables.names import Names
from mvdask.tables.reader import Tables

# The factors' correlations may be this far from symmetric or definite, as when printed to 5 digits.
ROUNDING = 1e-4
# The median asset's annual variance is between these: volatilities of 3.5% and 173%.
LOOKS_DAILY, LOOKS_PERCENT = 0.035**2, 3.0
_VARIANCE = re.compile(r"(?i)var(iance)?(?![a-z])|varianz|方差")
_VOLATILITY = re.compile(r"(?i)(?<![a-z])(vol|std|sigma|s?risk)|(?-i:[a-z](Risk|Vol))")


def read_tables(
    exposures: Any, covariance: Any, specific: Any, tables: Tables
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """All three in the order of the exposures' rows and columns."""
    variances = _specific(tables, specific, _row_names(exposures))
    loadings = _matrix(tables, exposures, "exposures", _text(variances.index), fill=0.0)
    assets, factors = _text(loadings.index), _text(loadings.columns)
    matrix = _matrix(tables, covariance, "factor_covariance", factors, fill=np.nan)
    rows = _places(matrix.index, factors, "factor_covariance", "the factor")
    columns = _places(matrix.columns, factors, "factor_covariance", "the factor")
    own = variances.to_numpy()[_places(variances.index, assets, "specific_variance", "the asset")]
    # One copy, with a factor's exposures together, as the solver reads them.
    values = np.array(loadings.to_numpy(float).T, order="C")
    if len(faulty := assets[~np.isfinite(values).all(axis=0)]):
        raise InputError(f"exposures has a gap or infinity for {some(faulty)}: give 0 for none")
    if len(faulty := assets[~np.isfinite(own)]):
        raise InputError(f"specific_variance has no finite number for {some(faulty)}: give one")
    if len(faulty := assets[own < 0]):
        raise InputError(f"specific_variance is negative for {some(faulty)}: give 0 or more")
    square = _covariance(matrix.to_numpy(float)[np.ix_(rows, columns)], factors)
    _warn_of_units(values, square, own)
    return (
        pd.DataFrame(values.T, loadings.index, loadings.columns, copy=False),
        pd.DataFrame(square, loadings.columns, loadings.columns),
        pd.Series(own, loadings.index, name="specific_variance"),
    )


def _text(labels: pd.Index) -> pd.Index:
    return labels if labels.inferred_type == "string" else labels.to_flat_index().map(str)


def _row_names(table: Any) -> pd.Index:
    return _text(table.index) if _is_matrix(table) else pd.Index([], dtype=object)


def _is_matrix(table: Any) -> bool:
    """Whether it is numbers under labels, and so needs no reading."""
    if not isinstance(table, pd.DataFrame) or table.empty or table.index.nlevels > 1:
        return False
    has_codes = isinstance(table.index, pd.RangeIndex) and meaning_of(str(table.columns[0]))
    return has_codes != "name" and all(dtype.kind in "fiub" for dtype in table.dtypes)


def _specific(tables: Tables, table: Any, assets: pd.Index) -> pd.Series:
    what = "specific_variance"
    if isinstance(table, pd.Series) and table.dtype.kind in "fiu" and table.index.nlevels == 1:
        return table.astype(float)
    frame = tables.frame(table, what, names=Names(assets))
    if frame.empty:
        raise InputError(f"{what} is empty: add a row for each asset")
    if frame.shape[1] == 1 and not has_numbers(frame.iloc[:, 0]):
        # The names come second.
        frame = frame.reset_index().set_index(frame.columns[0]).rename(columns=str)
    refuse_dated_rows(frame, what)
    refuse_repeats(frame.columns, what)
    numbers = [n for n in frame if has_numbers(frame[n]) and meaning_of(n) not in ("date", "name")]
    found = numbers if len(numbers) == 1 else list(filter(_VARIANCE.search, numbers))
    found = list(frame.columns) if frame.shape[1] == 1 else found
    if len(found) != 1:
        raise InputError(
            f"{what} has the columns {some(frame.columns, 5)} besides the assets' names: give "
            "one, or head just one 'variance'"
        )
    looks_like_risk = _VOLATILITY.search(found[0]) and not _VARIANCE.search(found[0])
    if looks_like_risk or unit_of(found[0]) > 1:
        warn(
            f"{what}: {found[0]!r} is read as variances, in fractions: if it holds volatilities or "
            "percent, convert them (0.09 is 30% a year), and otherwise head it 'variance'"
        )
    return numeric(frame[found], what, frame).iloc[:, 0]


def _matrix(tables: Tables, table: Any, what: str, labels: pd.Index, fill: float) -> pd.DataFrame:
    """From a column for each factor, or a row for each pair, where a pair left out is `fill`."""
    if _is_matrix(table):
        return table
    frame = tables.frame(table, what, names=Names(labels))
    is_headless = len(frame) and all(map(str.isdigit, frame.columns))
    if is_headless and not any(has_numbers(cells[:1]) for _, cells in frame.items()):
        raise InputError(
            f"{what} needs the factors' names in its header, and names such as {some(labels)} in "
            "its first column: check their spelling"
        )
    refuse_repeats(frame.columns, what)
    texts = [n for n in frame if not has_numbers(frame[n][:200]) or meaning_of(n) == "date"]
    refuse_dated_rows(frame[texts], what)
    figures = numeric(frame.drop(columns=texts), what, frame)
    if figures.empty:
        is_file = isinstance(table, str | os.PathLike)
        cure = "a header that names the factors, and " * is_file
        raise InputError(f"{what} has no numbers: give it {cure}a column for each factor")
    keys = [name for name in texts if meaning_of(name) != "date"]
    keys = [name for name in keys if "factor" in name.lower()] or keys
    if figures.shape[1] == 1 and len(keys) == 1 and frame.index.has_duplicates:
        pairs = pd.MultiIndex.from_arrays([frame.index, frame[keys[0]].map(str)])
        refuse_repeats(pairs.to_flat_index(), what)
        return figures.iloc[:, 0].set_axis(pairs).unstack(fill_value=fill, sort=True)
    return figures


def _places(labels: pd.Index, wanted: pd.Index, what: str, noun: str) -> np.ndarray:
    """Where each of the exposures' labels is among another table's, which must have the same."""
    labels = _text(labels)
    refuse_repeats(wanted, "exposures")
    if labels.equals(wanted):
        return np.arange(len(wanted))
    refuse_repeats(labels, what)
    places = labels.get_indexer(wanted)
    missing, extra = wanted[places < 0], labels[~labels.isin(wanted)]
    faults = [f"{what} lacks {noun} {some(missing)}"] if len(missing) else []
    faults += [f"exposures lacks {noun} {some(extra)}"] if len(extra) else []
    if faults:
        raise InputError(f"{', and '.join(faults)}: give both tables the same names")
    return places


def _covariance(matrix: np.ndarray, factors: pd.Index) -> np.ndarray:
    """Symmetric, from the whole matrix or one triangle."""
    what = "factor_covariance"
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if len(faulty := factors[~np.isfinite(matrix).all(axis=1)]):
        raise InputError(f"{what} has a gap or infinity for {some(faulty)}: give a number")
    variances = matrix.diagonal()
    if len(faulty := factors[variances < 0]):
        raise InputError(f"{what} has a negative variance for {some(faulty)}: correct it")
    scale = np.sqrt(np.where(variances > 0, variances, 1e-12 * variances.max() or 1.0))
    correlation = matrix / scale / scale[:, None]
    if (skew := np.abs(correlation - correlation.T)).max() > ROUNDING:
        pair = factors[list(divmod(int(skew.argmax()), len(skew)))]
        raise InputError(f"{what} is not symmetric, as for {some(pair)}: check its labels")
    values = np.linalg.eigvalsh((correlation + correlation.T) / 2)
    if values[0] < -ROUNDING:
        raise InputError(
            f"{what} is indefinite: its correlation matrix has the eigenvalue {values[0]:.3g}; "
            "give it with more digits, or repair it first"
        )
    return (matrix + matrix.T) / 2


def _warn_of_units(exposures: np.ndarray, covariance: np.ndarray, specific: np.ndarray) -> None:
    # A thousand assets tell the units as well as all do.
    step = max(len(specific) // 1000, 1)
    sample, own = exposures[:, ::step], specific[::step]
    common = np.einsum("ij,ij->j", covariance @ sample, sample)
    if not (is_risky := common + own > 0).any():
        return
    total, common, own = (np.median(each[is_risky]) for each in (common + own, common, own))
    if total > LOOKS_PERCENT:
        fault, cure = "look to be in percent", "divide squared percent by 10,000"
    elif total < LOOKS_DAILY:
        fault, cure = "look daily", "multiply daily variances by 252"
    elif 0 < common < min(LOOKS_DAILY / 4, own / 150):
        fault, cure = "look daily for the factors alone", "multiply `factor_covariance` by 252"
    else:
        return
    warn(
        f"the model's variances {fault}, as the median asset's volatility is {total**0.5:,.1%} a "
        f"year ({common**0.5:,.1%} from factors, {own**0.5:,.1%} its own): {cure}",
        "model's units",
    )
