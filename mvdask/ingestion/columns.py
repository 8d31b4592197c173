"""Which columns hold the time, the asset and the values: by their names, then by their cells."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from mvdask.errors import InputError
from mvdask.ingestion import names as known
from mvdask.ingestion.names import is_saved_index, plain, rank_of, role_of
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.numerals import decimal_marks, is_missing, is_number
from mvdask.ingestion.options import ReadOptions, flag
from mvdask.ingestion.stamps import has_clock, is_clock, is_time

# A table with more columns than this has a column for each asset.
_MOST_FIELDS = 100
_VALUES = ("price", "return", "value", "percent")


@dataclass
class Sample:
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

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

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
        cells = self.present(column)
        return bool(cells) and not any(map(is_number, cells))


@dataclass
class Plan:
    """How to read a table. With no `time` and no `day`, its rows are undated."""

    time: int | None = None
    clock: int | None = None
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

    @property
    def used(self) -> list[int]:
        labels = (self.time, self.clock, self.labels, self.asset)
        return list(dict.fromkeys([c for c in labels if c is not None] + self.values))


def plan_columns(sample: Sample, options: ReadOptions) -> Plan:
    if sample.names and {"o", "h", "l", "c"} <= set(sample.names) and sample.width <= 12:
        sample.names = [known.LETTERS.get(name, name) for name in sample.names]
    plan = Plan()
    spent = _find_time(sample, options, plan)
    rest = [c for c in range(sample.width) if c not in spent and not _is_filler(sample, c, plan)]
    if sample.fields:
        _two_level(sample, options, plan, rest)
    elif options.layout == "wide" or not _long(sample, options, plan, rest):
        _wide(sample, plan, rest)
    plan.titles = {column: sample.title(column) for column in plan.used}
    if sample.delimiter:
        _find_decimal(sample, options, plan, rest)
    else:
        plan.decimal = options.decimal or "."
    return plan


def _given(sample: Sample, option: str, wanted: str) -> int:
    names = sample.names or []
    for same in (str.strip, lambda name: name.strip().lower(), plain):
        matches = [c for c, name in enumerate(names) if same(name) == same(wanted) != ""]
        if len(matches) == 1:
            return matches[0]
    if wanted.strip().isdigit() and 1 <= int(wanted) <= sample.width:
        return int(wanted) - 1
    raise InputError(
        f"{sample.label}: {flag(option)} {quoted(wanted)} is not one of its columns: give a "
        f"number from 1 to {sample.width}"
        + (f", or one of {_listed(sample, range(sample.width))}" if names else "")
    )


def _listed(sample: Sample, columns: range | list[int]) -> str:
    shown = ", ".join(quoted(sample.title(column)) for column in columns[:8])
    return shown + (", ..." if len(columns) > 8 else "")


def _find_time(sample: Sample, options: ReadOptions, plan: Plan) -> set[int]:
    """Fill in the plan's time, and return every column that holds times or row labels."""
    wanted = options.time_column
    columns = [
        c
        for c in range(sample.width)
        if c < 12 or c >= sample.width - 3 or role_of(sample.name(c)) == "time"
    ]

    def dated(column: int) -> bool:
        name = sample.name(column)
        if role_of(name) == "time":
            # DAY, DT and TS are tickers too.
            sure = rank_of(name) < 3 or column == 0
            if options.time_format and sure and rank_of(name) != 2:
                return True
            return sample.mostly(column, lambda cell: is_time(cell, sure))
        if role_of(name) or column in sample.floats:
            return False
        first = column == 0 or (column == 1 and not sample.names) or is_saved_index(name)
        return sample.mostly(column, lambda c: is_time(c, False) and (first or not is_number(c)))

    dates = sorted(filter(dated, columns), key=lambda c: rank_of(sample.name(c)))
    clocks = [c for c in columns if _is_clock(sample, c, dates)]
    dates = [c for c in dates if c not in clocks]
    if wanted and wanted.lower() != "none":
        parts = [wanted] if wanted in (sample.names or []) else wanted.split(",", 1)
        plan.time, plan.clock, *_ = [*(_given(sample, "time_column", p) for p in parts), None]  # type: ignore[assignment]
    elif dates and not wanted:
        named = [c for c in dates if rank_of(sample.name(c)) < 3] or dates[:1]
        full = [c for c in named if any(has_clock(t) and not _midnight(t) for t in sample.cells(c))]
        plan.time = (full or named)[0]
        plan.clock = clocks[0] if clocks and not full else None
        if len(dates) > 1 or not role_of(sample.name(plan.time)) or plan.clock is not None:
            both = [sample.title(c) for c in (plan.time, plan.clock) if c is not None]
            plan.guesses.append(f"the time is in column {' and '.join(both)} (--time-column)")
    elif sample.day and not wanted and (clocks or _one_day(sample)):
        plan.day, plan.clock, plan.by_name = sample.day, next(iter(clocks), None), False
        plan.guesses.append("each file's date is in its path (--time-column)")
    else:
        return _undated(sample, plan, asked=bool(wanted))
    return {*dates, *clocks} | {c for c in (plan.time, plan.clock) if c is not None}


def _midnight(cell: str) -> bool:
    return bool(re.search(r"[ T]0?0:00(:00(\.0+)?)?$", cell))


def _one_day(sample: Sample) -> bool:
    roles = {role_of(name) for name in sample.names or []}
    return "asset" in roles and bool(roles & set(_VALUES))


def _is_clock(sample: Sample, column: int, dates: list[int]) -> bool:
    if column not in sample.floats and sample.mostly(column, is_clock):
        return True
    name = sample.name(column)
    if not any(other != column for other in dates):
        return False
    if role_of(name) == "time" and (rank_of(name) == 2 or plain(name) == "minute"):
        return all(re.fullmatch(r"\d{1,9}|0[.,]\d+", cell) for cell in sample.cells(column))
    if sample.names or column - 1 not in dates:
        return False
    days = sample.cells(column - 1)
    digits = all(re.fullmatch(r"[012]?\d[0-5]\d([0-5]\d)?|0+", c) for c in sample.cells(column))
    return digits and len(set(days)) < len(days) and sample.width - column > 4


def _undated(sample: Sample, plan: Plan, asked: bool) -> set[int]:
    plan.by_name = False
    cells = sample.present(0) if 0 not in sample.floats else []
    counted = bool(cells) and all(cell.isdigit() for cell in cells)
    counted = counted and len(set(cells)) == len(cells) and int(cells[-1]) - int(cells[0]) > 0
    named = role_of(sample.name(0)) == "time"
    labelled = bool(cells) and not sample.mostly(0, is_number)
    if not asked:
        for column in range(min(sample.width, 3)):
            cell = next(iter(sample.present(column)), "")
            timed = role_of(sample.name(column)) == "time" and (
                column == 0 or rank_of(sample.name(column)) < 2
            )
            plain_label = re.fullmatch(r"[A-Za-z]+[ _]?\d+|\d{1,3}", cell)
            if (timed or (column == 0 and labelled)) and not plain_label:
                raise InputError(
                    f"{sample.label}: {quoted(cell)} in column {sample.title(column)} is not a "
                    "time that mvdask knows: pass --time-format or --time-column (none, if the "
                    "rows are undated)"
                )
        plan.guesses.append("the rows are undated, oldest first (--time-column)")
    steps = counted and [int(c) - int(cells[0]) for c in cells[:5]] == list(range(len(cells[:5])))
    if (
        labelled
        or named
        or (counted and (steps or (sample.names and is_saved_index(sample.name(0)))))
    ):
        plan.labels = 0
        return {0}
    return set()


def _is_filler(sample: Sample, column: int, plan: Plan) -> bool:
    """A saved index, or the empty column that a trailing separator makes."""
    if sample.names:
        name = sample.name(column)
        unnamed = is_saved_index(name) and (name != "INDEX" or column == 0)
        return unnamed and all(cell.isdigit() for cell in sample.present(column))
    cells = sample.present(column)
    if column == 0 and plan.time and all(cell.isdigit() for cell in cells):
        return [int(cell) - int(cells[0]) for cell in cells[:5]] in ([0, 1, 2, 3, 4], [0, 1, 2])
    return column == sample.width - 1 and not cells


def _two_level(sample: Sample, options: ReadOptions, plan: Plan, rest: list[int]) -> None:
    assert sample.fields
    kinds = list(dict.fromkeys(sample.fields[column] for column in rest))
    fields = Sample(sample.label, len(kinds), kinds, None, lambda _: [])
    chosen = _value_column(fields, options, plan, list(range(len(kinds))))
    if chosen is None:
        raise _which_value(fields, list(range(len(kinds))))
    _wide(sample, plan, [column for column in rest if sample.fields[column] == kinds[chosen]])


def _wide(sample: Sample, plan: Plan, rest: list[int]) -> None:
    plan.by_name = False
    text = [column for column in rest if sample.is_text(column)]
    plan.values = sorted(set(rest) - set(text))
    if not plan.values:
        raise InputError(f"{sample.label} has no column of numbers: check the --delimiter")
    if text:
        plan.guesses.append(
            f"columns of text are no assets: {_listed(sample, text)} (--asset-column)"
        )
    if sample.names:
        if unnamed := [column for column in plan.values if not sample.name(column)]:
            raise InputError(f"{sample.label}: column {unnamed[0] + 1} has values but no name")
        plan.assets = [sample.name(column) for column in plan.values]
    else:
        plan.assets = [str(number + 1) for number in range(len(plan.values))]
        plan.guesses.append("there is no header, so assets are numbered (--header, --value-column)")
    name, count = Counter(plan.assets).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{sample.label}: {count} columns are named {quoted(name)}: rename or remove one"
        )


def _long(sample: Sample, options: ReadOptions, plan: Plan, rest: list[int]) -> bool:
    """Plan for one column of values, unless the table is wide."""
    forced = bool(options.layout or options.value_column or options.asset_column)
    if (
        len(rest) > _MOST_FIELDS
        and not forced
        and not any(role_of(sample.name(c)) == "asset" and sample.is_text(c) for c in rest)
    ):
        return False
    roles = {column: role_of(sample.name(column)) for column in rest}
    field_count = sum(role is not None for role in roles.values())
    bars = sum(role == "bar" for role in roles.values())
    sure = any(known.SURE_FIELDS.fullmatch(plain(sample.name(c))) for c in rest if roles[c])
    valued = any(role in _VALUES for role in roles.values())
    # LOW, OPEN and NAV are tickers too, so a few known names prove nothing.
    fields = (
        sure or bars >= 3 or (valued and (2 * field_count > len(rest) or "asset" in roles.values()))
    )
    plan.asset = _asset_column(sample, options, plan, rest, fields or forced)
    rest = [column for column in rest if column != plan.asset]
    numbers = [column for column in rest if not sample.is_text(column)]
    value = None
    if fields or forced or plan.asset is not None:
        value = _value_column(sample, options, plan, rest)
    if value is None and not sample.names:
        value = _headerless_value(sample, numbers)
    if value is None and not (fields or forced or plan.asset is not None):
        return False
    if value is None and (len(numbers) != 1 or roles[numbers[0]] == "bar"):
        raise _which_value(sample, numbers or rest)
    plan.values = [numbers[0] if value is None else value]
    if not options.value_column and (value is None or not sample.names):
        plan.by_name = False
        plan.guesses.append(
            f"the values are in column {sample.title(plan.values[0])} (--value-column)"
        )
    if plan.asset is None and not options.asset_pattern:
        plan.guesses.append(
            "each file is one asset, named by its path (--asset-column, --asset-pattern)"
        )
    return True


def _asset_column(
    sample: Sample, options: ReadOptions, plan: Plan, rest: list[int], fields: bool
) -> int | None:
    if options.asset_column or options.asset_pattern:
        wanted = options.asset_column or "none"
        return None if wanted.lower() == "none" else _given(sample, "asset_column", wanted)
    times = list(
        zip(*(sample.cells(c) for c in (plan.time, plan.clock) if c is not None), strict=True)
    )

    def tells_apart(column: int) -> bool:
        return len(set(zip(times, sample.cells(column), strict=False))) > len(set(times))

    def label(column: int) -> bool:
        return sample.is_text(column) or (
            column not in sample.floats and sample.mostly(column, str.isdigit)
        )

    named = [c for c in rest if role_of(sample.name(c)) == "asset"]
    named = [c for c in named if fields or len(rest) == 2 or (label(c) and tells_apart(c))]
    # A column called id may only number the rows.
    named = [c for c in named if rank_of(sample.name(c)) < 3 or sample.is_text(c) or tells_apart(c)]
    chosen = min(named, key=lambda column: rank_of(sample.name(column)), default=None)
    if chosen is None:
        unknown = [c for c in rest if not role_of(sample.name(c))]
        texts = [c for c in unknown if sample.is_text(c) or (c < (plan.time or 0) and label(c))]
        plan.by_name &= not texts
        chosen = next((c for c in texts if tells_apart(c) or (not sample.names and c < 2)), None)
    if chosen is not None and len(named) != 1:
        plan.guesses.append(f"the asset is in column {sample.title(chosen)} (--asset-column)")
    return chosen


def _value_column(sample: Sample, options: ReadOptions, plan: Plan, rest: list[int]) -> int | None:
    if options.value_column:
        chosen = _given(sample, "value_column", options.value_column)
    else:
        order = list(_VALUES)
        crsp = {plain(sample.name(column)) for column in rest} & set(known.CRSP_PRICES)
        # CRSP's prices are unadjusted, and its returns are not.
        if options.kind == "returns" or (crsp and not options.kind and not options.every):
            order = ["return", "percent", "value", "price"] if options.kind else ["return", *order]
        ranks = {
            c: (order.index(role), rank_of(sample.name(c)))
            for c in rest
            if (role := role_of(sample.name(c)) or "") in order
        }
        best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        if not best:
            return None
        if len(best) > 1:
            raise _which_value(sample, best)
        chosen = best[0]
        plan.guesses.append(f"the values are in column {sample.title(chosen)} (--value-column)")
    name = sample.name(chosen)
    plan.kind = {"price": "prices", "return": "returns", "percent": "returns"}.get(
        role_of(name) or ""
    )
    plan.crsp = plain(name) in known.CRSP_PRICES + known.CRSP_RETURNS
    if role_of(name) == "percent" or "%" in name:
        plan.percent = True
    return chosen


def _which_value(sample: Sample, columns: list[int]) -> InputError:
    return InputError(
        f"{sample.label}: cannot tell which column holds the price or return: choose among "
        f"{_listed(sample, columns)} with --value-column"
    )


def _headerless_value(sample: Sample, numbers: list[int]) -> int | None:
    """The only column of numbers, or the close of four that behave as a bar does."""
    if len(numbers) < 4:
        return numbers[0] if len(numbers) == 1 else None
    try:
        columns = [[float(c.replace(",", ".")) for c in sample.cells(n)] for n in numbers[:4]]
    except ValueError:
        return None
    bars = [bar for bar in zip(*columns, strict=True) if min(bar) > 0]
    for high, low, close in ((1, 2, 3), (2, 3, 1)):
        fits = [bar[low] <= bar[0] <= bar[high] and max(bar) < 2 * min(bar) for bar in bars]
        # A bar's close lies in its range, or near; four unrelated assets would drift apart.
        near = [0.95 * bar[low] <= bar[close] <= 1.05 * bar[high] for bar in bars]
        if bars and min(sum(fits), sum(near)) >= 0.9 * len(bars):
            return numbers[close]
    return None


def _find_decimal(sample: Sample, options: ReadOptions, plan: Plan, rest: list[int]) -> None:
    if options.decimal:
        plan.decimal = options.decimal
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
                "thousands: pass --decimal , or --decimal ."
            )
        proven = {","}
    if not proven and unclear == {".", ""} and sample.delimiter == ";":
        example = next(cell for cell in cells if "." in cell)
        raise InputError(
            f"{sample.label}: the point in {quoted(example)} could mark decimals or thousands: "
            "pass --decimal . or --decimal ,"
        )
    if proven == {","}:
        plan.decimal = ","
        plan.guesses.append("numbers have decimal commas (--decimal)")
