"""Reads the numbers in a mandate's tables, in the units that their headings state."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.notes import BadCell
from mvdask.ingestion.parsing.cells import decimal_marks, is_missing, is_number, parse_numbers
from mvdask.notices import inform, warn
from mvdask.options.table import stating
from mvdask.tables.headings import unit_of


def numeric(frame: pd.DataFrame, what: str, whole: pd.DataFrame | None = None) -> pd.DataFrame:
    """As floats, with NaN for empty cells. The `whole` table may show the decimal mark."""
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return frame.astype(float)
    cells = frame.to_numpy(object)
    proven = _marks(frame) or (set() if whole is None else _marks(whole))
    values = np.empty(frame.shape)
    for (row, column), cell in np.ndenumerate(cells):
        try:
            values[row, column] = _number(cell, proven)
        except (TypeError, ValueError, BadCell):
            cure = "correct it"
            if "," in str(cell):
                cure = (
                    f"write it as 1234.5, or state its decimal mark, as in {stating(decimal='.')}"
                )
            raise InputError(
                f"{what}, row {frame.index[row]!r}: {cell!r} is not a number: {cure}"
            ) from None
    return pd.DataFrame(values, frame.index, frame.columns)


def scaled(
    frame: pd.DataFrame,
    columns: list[str],
    what: str,
    with_units: Iterable[str],
    unit: float | None,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """These columns as fractions, and what each of `with_units` was divided by.

    That is the stated `unit`, or else what a heading such as "max (%)" says.
    """
    values = numeric(frame[columns], what, frame)
    units = {name: unit or unit_of(name) for name in with_units}
    for name, divisor in units.items():
        if divisor == 1:
            continue
        bare = values[name][~has_percent_sign(frame[name])].abs()
        message = f"{what}: {name!r} is read in {'percent' if divisor == 100 else 'basis points'}"
        # A workbook holds 5% as 0.05, under any heading. Costs are that small in earnest.
        if not unit and 0 < bare.max() < 1 and what not in ("trading_cost", "borrow_cost"):
            warn(
                f"{message}, so {bare.max():g} is {bare.max() / divisor:g}: if it holds fractions, "
                f"give {stating(unit='fraction')}",
                ("unit", what, name),
            )
        elif not unit and bare.any():
            inform(message)
        values[name] = in_unit(values[name], frame[name], divisor)
    return values, units


def in_unit(values: pd.Series, cells: pd.Series, unit: float) -> pd.Series:
    """Divide by the unit, except where a cell has its own percent sign."""
    return values / np.where(has_percent_sign(cells), 1, unit)


def has_percent_sign(cells: pd.Series) -> np.ndarray:
    return np.array([isinstance(cell, str) and bool(re.search("[%％]", cell)) for cell in cells])


def is_blank(cell: Any) -> bool:
    return is_missing(cell) if isinstance(cell, str) else pd.isna(cell) is True


def has_numbers(cells: pd.Series) -> bool:
    """Whether most of a column's filled cells are numbers."""
    if cells.dtype.kind in "fiu":
        return bool(cells.notna().any())
    filled = [cell for cell in cells if not is_blank(cell)]
    return 2 * sum(is_number(str(cell)) for cell in filled) > len(filled)


def _marks(frame: pd.DataFrame) -> set[str]:
    return decimal_marks(cell for cell in frame.to_numpy(object).flat if isinstance(cell, str))[0]


def _number(cell: Any, proven: set[str]) -> float:
    """A cell as a float. `proven` holds the decimal marks that the table clearly uses."""
    if not isinstance(cell, str):
        return np.nan if cell is None or cell is pd.NA else float(cell)
    if proven != {","} or not cell:
        with suppress(ValueError):
            return float(cell or "nan")
    # A failed lookup's #N/A must not lift a limit, and 1,234 alone could be either number.
    if is_missing(cell.strip()) or ("," in cell and len(proven) != 1):
        raise ValueError(cell)
    import pyarrow as pa

    return float(parse_numbers(pa.array([cell]), "," if proven == {","} else ".", ())[0][0])
