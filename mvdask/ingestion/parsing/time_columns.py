"""Which columns hold the time, or else label the rows."""

from __future__ import annotations

import re

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.cells import is_number
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample, find_column, list_columns
from mvdask.ingestion.parsing.times import has_clock, is_clock, is_time
from mvdask.ingestion.parsing.vocabulary import VALUES, is_saved_index, plain, rank_of, role_of


def find_time(sample: TableSample, options: ReadOptions, plan: ColumnPlan) -> set[int]:
    """Fill in the plan's time, and return every column that holds times or row labels."""
    wanted = options.time_column
    middle = range(12, sample.width - 3)
    columns = [c for c in range(sample.width) if c not in middle or sample.role(c) == "time"]

    def dated(column: int) -> bool:
        name = sample.name(column)
        if role_of(name) == "time":
            # DAY, DT and TS are tickers too.
            sure = rank_of(name) < 3 or column == 0
            if options.time_format and sure and not sample.mostly(column, is_clock):
                return rank_of(name) != 2 or not any(
                    sample.role(c) == "time" for c in columns if c != column
                )
            return sample.mostly(column, lambda cell: is_time(cell, sure))
        if column in sample.floats:
            return False
        if role_of(name):
            # The corner of a header may label its row, as Datastream's Code does.
            return column == 0 and sample.mostly(
                0, lambda c: is_time(c, False) and not is_number(c)
            )
        if column == 0 and not name and _day_numbers(sample.present(0)):
            return True
        first = column == 0 or (column == 1 and not sample.names) or is_saved_index(name)
        return sample.mostly(column, lambda c: is_time(c, False) and (first or not is_number(c)))

    dates = sorted(filter(dated, columns), key=sample.rank)
    clocks = [c for c in columns if _is_clock(sample, c, dates)]
    dates = [c for c in dates if c not in clocks]
    if wanted and wanted.lower() != "none":
        parts = [wanted] if wanted in (sample.names or []) else wanted.split(",", 1)
        plan.time, plan.clock, *_ = [*(find_column(sample, "time_column", p) for p in parts), None]  # type: ignore[assignment]
    elif not wanted and (calendar := _calendar(sample, dates)):
        plan.time, plan.calendar, plan.clock = calendar[0], calendar[1:], next(iter(clocks), None)
    elif dates and not wanted:
        named = [c for c in dates if sample.rank(c) < 3] or dates[:1]
        full = [c for c in named if any(has_clock(t) and not _midnight(t) for t in sample.cells(c))]
        plan.time = (full or named)[0]
        _require_one_date(sample, dates)
        plan.clock = clocks[0] if clocks and not full else None
        if len(dates) > 1 or not role_of(sample.name(plan.time)) or plan.clock is not None:
            both = [sample.title(c) for c in (plan.time, plan.clock) if c is not None]
            plan.guesses.append(f"the time is in column {' and '.join(both)} (`time_column`)")
    elif sample.day and not wanted and _counts_ms(sample):
        plan.day, plan.clock, plan.counts_ms, plan.by_name = sample.day, 0, True, False
        plan.guesses.append(
            "column 1 counts milliseconds from midnight of the date in the path (`time_column`)"
        )
    elif sample.day and not wanted and (clocks or _one_day(sample)):
        plan.day, plan.clock, plan.by_name = sample.day, next(iter(clocks), None), False
        plan.guesses.append("each file's date is in its path (`time_column`)")
    else:
        return _undated(sample, plan, asked=bool(wanted))
    return {*dates, *clocks, *plan.calendar} | {c for c in (plan.time, plan.clock) if c is not None}


def _require_one_date(sample: TableSample, dates: list[int]) -> None:
    """Refuse columns of different dates, if no header says which one dates the rows."""
    if not sample.names or any(sample.role(c) == "time" or not sample.name(c) for c in dates):
        return
    days = {column: [cell[:10] for cell in sample.cells(column)] for column in dates}
    varied = [c for c in dates if len(set(days[c])) > 1 and not has_clock(sample.cells(c)[0])]
    if len({tuple(days[column]) for column in varied}) > 1:
        raise InputError(
            f"{sample.label}: any of {list_columns(sample, varied)} may date the rows, and they "
            "differ: choose one with `time_column`"
        )


def _counts_ms(sample: TableSample) -> bool:
    """Whether a table with no header starts with milliseconds of the day, as LEAN's do."""
    cells = sample.cells(0)[:20]
    if sample.names or not all(re.fullmatch(r"\d{1,8}(\.\d+)?", cell) for cell in cells):
        return False
    counts = np.array(cells, float)
    is_late = counts.max() > 240_000 or not (counts % 1000).any()
    return bool(is_late and counts.max() < 86_400_000 and (np.diff(counts) >= 0).all())


def _calendar(sample: TableSample, dates: list[int]) -> tuple[int, ...]:
    """Columns of year, month and perhaps day, if nothing else gives the date."""
    names = [plain(name) for name in (sample.names or [])[:12]]
    found = tuple(names.index(part) for part in ("year", "month", "day") if part in names)
    whole = all(sample.mostly(column, lambda cell: len(cell) <= 4) for column in found)
    return found if {"year", "month"} <= set(names) and whole and set(dates) <= set(found) else ()


def _day_numbers(cells: list[str]) -> bool:
    """Excel's dates under no name: they run one way, in small steps, but do not count rows."""
    if len(cells) < 3 or not all(re.fullmatch(r"[2-5]\d{4}(\.\d+)?", cell) for cell in cells):
        return False
    steps = np.diff([float(cell) for cell in cells[:20]])
    steps *= np.sign(steps[0])
    return bool((steps > 0).all() and steps.max() < 32 and (steps != 1).any())


def _midnight(cell: str) -> bool:
    return bool(re.search(r"[ T]0?0:00(:00(\.0+)?)?$", cell))


def _one_day(sample: TableSample) -> bool:
    roles = {role_of(name) for name in sample.names or []}
    return "asset" in roles and bool(roles & set(VALUES))


def _is_clock(sample: TableSample, column: int, dates: list[int]) -> bool:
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


def _undated(sample: TableSample, plan: ColumnPlan, asked: bool) -> set[int]:
    plan.by_name = False
    cells = sample.present(0) if 0 not in sample.floats else []
    counted = bool(cells) and all(cell.isdigit() for cell in cells)
    counted = counted and len(set(cells)) == len(cells) and int(cells[-1]) - int(cells[0]) > 0
    named = sample.role(0) == "time"
    labelled = bool(cells) and not sample.mostly(0, is_number)
    if not asked:
        if is_time(top := sample.name(sample.width - 1), False) and not is_number(top):
            raise InputError(
                f"{sample.label} has dates across the top: transpose it, to a row for each time"
            )
        for column in range(min(sample.width, 3)):
            cell = next(iter(sample.present(column)), "")
            timed = sample.role(column) == "time" and (column == 0 or sample.rank(column) < 2)
            plain_label = re.fullmatch(r"[A-Za-z]+[ _]?\d+|\d{1,3}", cell)
            if (timed or (column == 0 and labelled)) and not plain_label:
                raise InputError(
                    f"{sample.label}: {quoted(cell)} in column {sample.title(column)} is not a "
                    "time that mvdask knows: pass `time_format` or `time_column` (none, if the "
                    "rows are undated)"
                )
        plan.guesses.append("the rows are undated, oldest first (`time_column`)")
    steps = counted and [int(c) - int(cells[0]) for c in cells[:5]] == list(range(len(cells[:5])))
    saved_index = counted and sample.names and is_saved_index(sample.name(0))
    if labelled or named or steps or saved_index:
        plan.labels = 0
        return {0}
    return set()
