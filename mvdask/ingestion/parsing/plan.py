"""A sample of a table's first rows, and the plan of its columns that is made from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from mvdask.errors import InputError
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import argument
from mvdask.ingestion.parsing.cells import is_missing, is_number
from mvdask.ingestion.parsing.vocabulary import plain, rank_of, role_of


@dataclass
class TableSample:
    """The top of a table, as text."""

    label: str
    width: int
    names: list[str] | None
    fields: list[str] | None
    # A column's cells in some of the rows.
    cells: Callable[[int], list[str]]
    # The columns that a typed file declares as floating point.
    floats: frozenset[int] = frozenset()
    delimiter: str | None = None
    # The date in the file's path.
    day: str | None = None
    # Every row of the header, the top one first.
    header: tuple[list[str], ...] = ()
    path: str = ""

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def role(self, column: int) -> str | None:
        return role_of(self.name(column))

    def rank(self, column: int) -> int:
        return rank_of(self.name(column))

    def title(self, column: int) -> str:
        return self.name(column) or str(column + 1)

    def present(self, column: int) -> list[str]:
        return [cell for cell in self.cells(column) if not is_missing(cell)]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self.present(column)
        return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells) > 0

    def is_text(self, column: int) -> bool:
        if column in self.floats:
            return False
        # A spreadsheet's #DIV/0! is a number gone wrong.
        cells = [cell for cell in self.present(column) if not cell.startswith("#")]
        return bool(cells) and not any(map(is_number, cells))

    def could_name(self, column: int) -> bool:
        """Names are text or codes such as 000001, but never decimals."""
        cells = [] if column in self.floats else self.present(column)
        return bool(cells) and all(cell.isdigit() or not is_number(cell) for cell in cells)


@dataclass
class ColumnPlan:
    """How to read a table. With no `time` and no `day`, its rows are undated."""

    time: int | None = None
    clock: int | None = None
    # The columns of the month and the day, where `time` holds only the year.
    calendar: tuple[int, ...] = ()
    day: str | None = None
    # In an undated table, the column of row labels.
    labels: int | None = None
    asset: int | None = None
    values: list[int] = field(default_factory=list)
    # The asset in each of `values`, if the table is wide.
    assets: list[str] | None = None
    titles: dict[int, str] = field(default_factory=dict)
    kind: str | None = None
    percent: bool | None = None
    crsp: bool = False
    decimal: str = "."
    guesses: list[str] = field(default_factory=list)
    # The names decided everything, so the plan holds for any file with this header.
    by_name: bool = True
    # A second column of the asset's name. `series` marks an exchange's series.
    suffix: int | None = None
    series: bool = False
    # Values of `asset_column` that may tell apart rows with one name.
    finer_names: tuple[str, ...] = ()
    # Columns of adjustment factors, each with the power to which it multiplies the price.
    factors: dict[int, int] = field(default_factory=dict)
    delisting: int | None = None
    # The unadjusted prices that were passed over or adjusted.
    unadjusted: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)
    # Where each asset has its own dates, a plan for each block of columns.
    blocks: list[ColumnPlan] = field(default_factory=list)
    # The header calls the time a bar's start; and the column of the bars' ends.
    starts: bool = False
    end: int | None = None
    # The clock counts milliseconds from midnight.
    counts_ms: bool = False
    # The values are named as log returns; or as prices, but not as adjusted ones.
    log: bool = False
    may_lack_events: bool = False
    # The values are in the one column left over, whose header is no name for them.
    is_by_default: bool = False
    # Every column's header, with its field if it has one.
    headers: tuple[str, ...] = ()

    def roles(self) -> list[tuple[str, str]]:
        """Each column's header, and what is made of it."""
        roles = dict.fromkeys(range(len(self.headers)), "passed over")
        for plan in (self, *self.blocks):
            roles |= dict.fromkeys(plan.values, "values" if plan.assets is None else "asset")
            roles |= dict.fromkeys((*plan.factors, plan.delisting), "adjustment")  # type: ignore[arg-type]
            roles |= dict.fromkeys((plan.time, plan.clock, *plan.calendar), "time")  # type: ignore[arg-type]
            named = {plan.asset: "asset's name", plan.suffix: "asset's name"}
            roles |= named | {plan.end: "bar's end", plan.labels: "row's label"}  # type: ignore[arg-type]
        return [(header, roles[column]) for column, header in enumerate(self.headers)]

    @property
    def used(self) -> list[int]:
        labels = (self.time, *self.calendar, self.clock, self.labels, self.asset)
        more = (self.suffix, self.end, self.delisting, *self.factors)
        inner = [column for block in self.blocks for column in block.used]
        columns = [c for c in (*labels, *more) if c is not None] + self.values + inner
        return list(dict.fromkeys(columns))


def find_column(sample: TableSample, option: str, wanted: str) -> int:
    """The column that an option names, by its header or its number."""
    names = sample.names or []
    for same in (str.strip, lambda name: name.strip().lower(), plain):
        matches = [c for c, name in enumerate(names) if same(name) == same(wanted) != ""]
        if len(matches) == 1:
            return matches[0]
    if wanted.strip().isdigit() and 1 <= int(wanted) <= sample.width:
        return int(wanted) - 1
    raise InputError(
        f"{sample.label}: {argument(option)} {quoted(wanted)} is not one of its columns: give a "
        f"number from 1 to {sample.width}"
        + (f", or one of {list_columns(sample, range(sample.width))}" if names else "")
    )


def list_columns(sample: TableSample, columns: range | list[int]) -> str:
    shown = ", ".join(quoted(sample.title(column)) for column in columns[:8])
    return shown + (", ..." if len(columns) > 8 else "")
