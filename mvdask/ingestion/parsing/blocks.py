"""Tables that stand side by side, each with its own dates, as Bloomberg's add-in writes them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from mvdask.errors import InputError
from mvdask.ingestion.parsing.cells import is_missing, is_number
from mvdask.ingestion.parsing.plan import TableSample, list_columns
from mvdask.ingestion.parsing.times import is_clock, is_time
from mvdask.ingestion.parsing.vocabulary import VALUES, is_saved_index, plain, rank_of, role_of


@dataclass(frozen=True)
class Block:
    # The whole table, with only this block's columns named.
    sample: TableSample
    time: int
    clock: int | None
    numbers: list[int]
    # The name beside or above the block, if it has one.
    asset: str | None


def find_blocks(sample: TableSample) -> list[Block]:
    """The blocks of a table with several date columns. Empty if the dates are one row's fields."""
    dates = [c for c in range(sample.width) if c not in sample.floats and _holds_dates(sample, c)]
    if len(dates) < 2:
        return []
    names = _own_names(sample, dates)
    ends = dict(zip(dates, [*dates[1:], sample.width], strict=True))
    numbers = {d: [c for c in range(d + 1, ends[d]) if sample.mostly(c, is_number)] for d in dates}
    starts = [date for date in dates if numbers[date]]
    before = [c for c in range(dates[0]) if sample.mostly(c, is_number)]
    before = [c for c in before if not is_saved_index(names[c])]
    roles = [{role_of(names[c]) for c in numbers[date]} & {*VALUES, "bar"} for date in starts]
    alike = len({plain(names[date]) for date in dates}) == 1
    if not alike and (not all(roles) if any(roles) else "asset" in map(role_of, names)):
        return []
    if not alike and any(roles) and len({plain(names[numbers[d][0]]) for d in starts}) > 1:
        return []
    if before and alike and any(names):
        raise _refusal(sample, dates, "put each to the left of its values")
    if len(starts) < 2 or before:
        return []
    if any(d and _varies(sample, d - 1) for d in starts):
        if alike and any(names):
            raise _refusal(sample, dates, "stack the tables, one under the other")
        return []
    assets = _assets(sample, starts, ends)
    blocks = []
    for date, asset in zip(starts, assets, strict=True):
        own = [name if date <= c < ends[date] else "" for c, name in enumerate(names)]
        named = any(own[c] for c in numbers[date])
        part = replace(sample, names=own if named else None, fields=None)
        clock = date + 1 if sample.mostly(date + 1, is_clock) else None
        blocks.append(Block(part, date, clock, numbers[date], asset))
    return blocks


def _refusal(sample: TableSample, dates: list[int], cure: str) -> InputError:
    columns = list_columns(sample, dates)
    return InputError(f"{sample.label}: each asset has its own date column ({columns}): {cure}")


def _holds_dates(sample: TableSample, column: int) -> bool:
    first = next((cell for cell in sample.cells(column) if not is_missing(cell)), "")
    if not is_time(first, True):
        return False
    name = re.sub(r"\.\d+$", "", sample.name(column))
    named = role_of(name) == "time" and rank_of(name) < 2
    named |= bool(re.search(r"(?i)(^|[\W_])date($|[\W_\d])", name))
    return sample.mostly(column, lambda c: is_time(c, named) and (named or not is_number(c)))


def _own_names(sample: TableSample, dates: list[int]) -> list[str]:
    """The header's row that names the date columns, less the .1 and .2 that pandas adds."""
    rows = [row for row in sample.header if all(role_of(row[c]) == "time" for c in dates[1:])]
    names = rows[-1] if rows else sample.fields or sample.names or [""] * sample.width
    known = set(names)
    stems = [re.sub(r"\.\d+$", "", name) for name in names]
    return [stem if stem in known else name for stem, name in zip(stems, names, strict=True)]


def _varies(sample: TableSample, column: int) -> bool:
    """Whether the column names several assets, as in a long table."""
    cells = sample.present(column)
    return sample.is_text(column) and len(set(cells)) > 1 and not is_time(cells[0], False)


def _assets(sample: TableSample, starts: list[int], ends: dict[int, int]) -> list[str | None]:
    """A different name for each block: from the column on its left, or from a row above."""
    left = [d and sample.is_text(d - 1) and sample.present(d - 1)[0].strip("\0") for d in starts]
    candidates = [[name if name and not is_time(name, False) else None for name in left]]
    for row in reversed(sample.header or [sample.names or []]):
        # A name over the values is better than one over the dates, such as AAPL_date.
        for first, last in ((1, None), (0, 1)):
            cells = (row[date : ends[date]][first:last] for date in starts)
            candidates.append([next(filter(_could_be_asset, span), None) for span in cells])
    whole = (names for names in candidates if all(names) and len(set(names)) == len(names))
    return next(whole, [None] * len(starts))


def _could_be_asset(cell: str) -> bool:
    # LOW and OPEN are tickers too.
    field = role_of(re.sub(r"\.\d+$", "", cell)) and not (cell.isupper() and len(cell) <= 4)
    return not (is_saved_index(cell) or field or plain(cell) == "date")
