"""Reads a factor model's three tables, matches them by label, and checks them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform
from mvdask.options.table import path_of, stating
from mvdask.tables.dates import refuse_dated_rows
from mvdask.tables.figures import has_numbers, numeric
from mvdask.tables.headings import folded, meaning_of
from mvdask.tables.labels import as_text, refuse_repeats, some
from mvdask.tables.model_units import (
    LOOKS_PERCENT,
    Part,
    as_variances,
    medians,
    specific_column,
    squared,
    warn_of_units,
)
from mvdask.tables.names import Names
from mvdask.tables.reader import Tables
from mvdask.tables.readings import note_column
from mvdask.tables.statement import Stated

# The factors' correlations may be this far from symmetric or definite, as when printed to 5 digits.
ROUNDING = 1e-4


def read_tables(
    exposures: Any, covariance: Any, specific: Any, tables: Tables
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """All three in the order of the exposures' rows and columns."""
    own_part = _specific(tables, specific, _row_names(exposures))
    variances = own_part.figures
    loadings = _matrix(tables, exposures, "exposures", _text(variances.index)).figures
    assets, factors = _text(loadings.index), _text(loadings.columns)
    common_part = _matrix(tables, covariance, "factor_covariance", factors)
    matrix = _respelled(common_part.figures, factors)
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
    is_squared_percent = own_part.is_percent and not common_part.has_unit
    if is_squared_percent and medians(values, square, own)[1] > LOOKS_PERCENT:
        inform("factor_covariance is read in squared percent, as the specific risks are in percent")
        square = square / 100**2
    warn_of_units(values, square, own, common_part, own_part)
    return (
        pd.DataFrame(values.T, loadings.index, loadings.columns, copy=False),
        pd.DataFrame(square, loadings.columns, loadings.columns),
        pd.Series(own, loadings.index, name="specific_variance"),
    )


def read_part(table: Any, what: str, tables: Tables) -> pd.DataFrame | pd.Series:
    """One of the three tables alone, by the name of its argument."""
    if what == "specific_variance":
        return _specific(tables, table, tables.assets).figures
    return _matrix(tables, table, what, tables.assets).figures


def _respelled(matrix: pd.DataFrame, factors: pd.Index) -> pd.DataFrame:
    """With each factor spelt as the exposures do, where only case or spacing differs."""
    own = {folded(name): name for name in factors}
    labels = {*_text(matrix.index), *_text(matrix.columns)}
    spelt = {name: own[folded(name)] for name in sorted(labels - {*factors}) if folded(name) in own}
    if not spelt or len(own) < len(factors):
        return matrix
    label, name = next(iter(spelt.items()))
    more = f", and {len(spelt) - 1:,} more likewise" * (len(spelt) > 1)
    inform(f"factor_covariance: {label!r} is taken for the exposures' {name!r}{more}")
    return matrix.rename(index=spelt, columns=spelt)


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


def _specific(tables: Tables, table: Any, assets: pd.Index) -> Part:
    what, names = "specific_variance", Names(assets)
    stated = tables.open(table, what, names)
    data = stated.data
    if isinstance(data, pd.Series) and data.dtype.kind in "fiu" and data.index.nlevels == 1:
        # A Series' name may be left over from what it was computed from.
        return as_variances(data.astype(float), None, "", stated)
    frame = tables.frame(stated, what, names=names)
    if frame.empty:
        raise InputError(f"{what} is empty: add a row for each asset")
    if frame.shape[1] == 1 and not has_numbers(frame.iloc[:, 0]):
        # The names come second.
        frame = frame.reset_index().set_index(frame.columns[0]).rename(columns=str)
    refuse_dated_rows(frame, what)
    refuse_repeats(frame.columns, what)
    column = stated.column("value") or specific_column(frame)
    figures = numeric(frame[[column]], what, frame).iloc[:, 0]
    return as_variances(figures, frame[column], column, stated)


def _matrix(tables: Tables, table: Any, what: str, labels: pd.Index) -> Part:
    """The exposures or the covariance, in the stated units."""
    stated = tables.open(table, what, names := Names(labels))
    if _is_matrix(stated.data) and not stated.columns.keys() & {"value", "factor"}:
        figures = stated.data
    else:
        figures = _figures(tables.frame(stated, what, names=names), stated, what, labels)
    divisor = stated.divisor if what == "exposures" else squared(stated)
    if divisor or stated.table.per:
        figures = figures * (stated.periods / (divisor or 1))
    return Part(figures, divisor is not None, stated.table.per is not None)


def _figures(frame: pd.DataFrame, stated: Stated, what: str, labels: pd.Index) -> pd.DataFrame:
    """From a column for each factor, or a row for each pair. An exposure left out is 0."""
    if (factors := stated.columns.get("factor", [])) and what != "exposures":
        frame = frame.reset_index().set_index(factors[0]).rename(index=as_text)
    is_headless = len(frame) and all(map(str.isdigit, frame.columns))
    if is_headless and not any(has_numbers(cells[:1]) for _, cells in frame.items()):
        raise InputError(
            f"{what} needs the factors' names in its header, and names such as {some(labels)} in "
            "its first column: check their spelling"
        )
    refuse_repeats(frame.columns, what)
    texts = [n for n in frame if not has_numbers(frame[n][:200]) or meaning_of(n) == "date"]
    texts = [
        n
        for n in frame
        if n in factors or (n in texts and n not in stated.columns.get("value", ()))
    ]
    refuse_dated_rows(frame[texts], what)
    numbers = stated.columns.get("value") or list(frame.columns.drop(texts))
    keys = [name for name in texts if meaning_of(name) != "date"]
    keys = (
        [name for name in keys if name in factors]
        or [n for n in keys if "factor" in n.lower()]
        or keys
    )
    is_long = len(keys) == 1 and (frame.index.has_duplicates or keys[0] in factors)
    if is_long and len(numbers) > 1:
        raise InputError(
            f"{what} could be in any of the columns {some(pd.Index(numbers), 8)}: choose one, as "
            f"in {stating(value=numbers[0])}"
        )
    figures = numeric(frame[numbers], what, frame)
    if figures.empty:
        cure = "a header that names the factors, and " * bool(path_of(stated.data))
        raise InputError(f"{what} has no numbers: give it {cure}a column for each factor")
    for name in numbers:
        note_column(name, "value", stated.unit_text(stated.divisor or 1))
    if not is_long:
        return figures
    note_column(keys[0], "factor")
    pairs = pd.MultiIndex.from_arrays([frame.index, frame[keys[0]].map(as_text)])
    refuse_repeats(pairs.to_flat_index(), what)
    fill = 0.0 if what == "exposures" else np.nan
    return figures.iloc[:, 0].set_axis(pairs).unstack(fill_value=fill, sort=True)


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
