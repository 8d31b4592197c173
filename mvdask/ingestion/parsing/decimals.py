"""Whether a table's numbers have decimal points or decimal commas."""

from __future__ import annotations

from collections import Counter

from mvdask.errors import InputError
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.cells import decimal_marks
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample


def find_decimal(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> None:
    if options.decimal or not sample.delimiter:
        plan.decimal = options.decimal or "."
        return
    cells = [cell for column in plan.values[:40] for cell in sample.cells(column)]
    proven, unclear = decimal_marks(cells)
    if not proven:
        others = [column for column in rest[:200] if column != plan.asset]
        proven, _ = decimal_marks(cell for column in others for cell in sample.cells(column))
    if len(proven) > 1:
        # The commoner mark; the reader then names the line of the other.
        votes = Counter(mark for cell in cells for mark in decimal_marks([cell])[0])
        proven = {"," if votes[","] > votes["."] else "."}
    if not proven and "," in unclear and sample.delimiter != ",":
        if sample.delimiter != ";" or "." in unclear:
            example = next(cell for cell in cells if "," in cell)
            raise InputError(
                f"{sample.label}: the comma in {quoted(example)} could mark decimals or "
                'thousands: pass `decimal=","` or `decimal="."`'
            )
        proven = {","}
    if not proven and unclear == {".", ""} and sample.delimiter == ";":
        example = next(cell for cell in cells if "." in cell)
        raise InputError(
            f"{sample.label}: the point in {quoted(example)} could mark decimals or thousands: "
            'pass `decimal="."` or `decimal=","`'
        )
    if proven == {","}:
        plan.decimal = ","
        plan.guesses.append("numbers have decimal commas (`decimal`)")
