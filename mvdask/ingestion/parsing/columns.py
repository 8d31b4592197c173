"""Which columns hold the assets and the values: by their names, then by their cells."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise

from mvdask.errors import InputError
from mvdask.ingestion.notes import quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing import vocabulary
from mvdask.ingestion.parsing.cells import decimal_marks, is_number
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample, find_column, list_columns
from mvdask.ingestion.parsing.time_columns import find_time
from mvdask.ingestion.parsing.vocabulary import VALUES, is_saved_index, plain, role_of

# A table with more columns than this has a column for each asset.
_MOST_FIELDS = 100
_FIELD = r"(?P<field>(?i:adj[a-z]*[._ ]?close|adjusted|open|high|low|close|volume|price|return))"
_JOINED = (re.compile(rf"(?P<asset>.+?)[._ ]{_FIELD}"), re.compile(rf"{_FIELD}[._ ](?P<asset>.+)"))


def plan_columns(sample: TableSample, options: ReadOptions) -> ColumnPlan:
    """Decide which columns hold the time, the asset and the values."""
    if sample.names and {"o", "h", "l", "c"} <= set(sample.names) and sample.width <= 12:
        sample.names = [vocabulary.LETTERS.get(name, name) for name in sample.names]
    plan = ColumnPlan()
    spent = find_time(sample, options, plan)
    rest = [c for c in range(sample.width) if c not in spent and not _is_filler(sample, c, plan)]
    if plan.time is None and not plan.day and len(rest) > 1:
        for column in {rest[0], rest[-1]}:
            if _counts_rows(sample, column):
                rest.remove(column)
                plan.guesses.append(f"column {sample.title(column)} counts rows, and is no asset")
    if not (sample.fields or options.layout):
        _split_names(sample, rest)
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


def _is_filler(sample: TableSample, column: int, plan: ColumnPlan) -> bool:
    """A saved index, or the empty column that a trailing separator makes."""
    if sample.names:
        name = sample.name(column)
        unnamed = is_saved_index(name) and (name != "INDEX" or column == 0)
        return unnamed and all(cell.isdigit() for cell in sample.present(column))
    cells = sample.present(column)
    if column == 0 and plan.time and all(cell.isdigit() for cell in cells):
        return [int(cell) - int(cells[0]) for cell in cells[:5]] in ([0, 1, 2, 3, 4], [0, 1, 2])
    return column == sample.width - 1 and not cells


def _counts_rows(sample: TableSample, column: int) -> bool:
    """A named index of an undated frame, which pandas saves first in CSV and last in Parquet."""
    cells = sample.cells(column)
    if len(cells) < 10 or not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(cells[:20])}
    return len(steps) == 1 and min(steps) > 0


def _split_names(sample: TableSample, rest: list[int]) -> None:
    """AAPL.Close beside AAPL.Volume, or close_AAPL, is a two-row header on one line."""
    names = [sample.name(column) for column in rest]
    if len(names) < 2 or any(role_of(name) for name in names[:_MOST_FIELDS]):
        return
    for pattern in _JOINED:
        if all(pattern.fullmatch(name) for name in names):
            matches = [pattern.fullmatch(name) for name in sample.names or []]
            if len({plain(match["field"]) for match in matches if match}) > 1:
                sample.fields = [match["field"] if match else "" for match in matches]
                sample.names = [m["asset"] if m else sample.name(c) for c, m in enumerate(matches)]
            return


def _two_level(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> None:
    assert sample.fields
    kinds = list(dict.fromkeys(sample.fields[column] for column in rest))
    fields = TableSample(sample.label, len(kinds), kinds, None, lambda _: [])
    chosen = _value_column(fields, options, plan, list(range(len(kinds))))
    if chosen is None:
        raise _value_column_error(fields, list(range(len(kinds))))
    _wide(sample, plan, [column for column in rest if sample.fields[column] == kinds[chosen]])


def _starts_as_number(cell: str) -> bool:
    return re.match(r"[-+]?\d", cell) is not None


def _wide(sample: TableSample, plan: ColumnPlan, rest: list[int]) -> None:
    """Plan for one column of values for each asset."""
    plan.by_name = False
    # 9.5x is a number gone wrong, not text.
    text = [c for c in rest if sample.is_text(c) and not sample.mostly(c, _starts_as_number)]
    plan.values = sorted(set(rest) - set(text))
    if not plan.values:
        raise InputError(f"{sample.label} has no column of numbers: check the `delimiter`")
    if text:
        plan.guesses.append(
            f"columns of text are no assets: {list_columns(sample, text)} (`asset_column`)"
        )
    if sample.names:
        if unnamed := [column for column in plan.values if not sample.name(column)]:
            raise InputError(f"{sample.label}: column {unnamed[0] + 1} has values but no name")
        plan.assets = [sample.name(column) for column in plan.values]
    else:
        plan.assets = [str(number + 1) for number in range(len(plan.values))]
        plan.guesses.append("there is no header, so assets are numbered (`header`, `value_column`)")
    name, count = Counter(plan.assets).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{sample.label}: {count} columns are named {quoted(name)}: rename or remove one"
        )


def _long(sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]) -> bool:
    """Plan for a single column of values. Returns False if the table is wide."""
    forced = bool(options.layout or options.value_column or options.asset_column)
    many = len(rest) > _MOST_FIELDS and not forced
    if many and not any(sample.role(c) == "asset" and sample.is_text(c) for c in rest):
        return False
    roles = {column: sample.role(column) for column in rest}
    field_count = sum(role not in (None, "time") for role in roles.values())
    bars = sum(role == "bar" for role in roles.values())
    sure = any(vocabulary.SURE_FIELDS.fullmatch(plain(sample.name(c))) for c in rest if roles[c])
    valued = any(role in VALUES for role in roles.values())
    # LOW, OPEN and NAV are tickers too, so a few known names prove nothing.
    fields = (
        sure or bars >= 3 or (valued and (2 * field_count > len(rest) or "asset" in roles.values()))
    )
    fields |= field_count == len(rest) > 1 and not all(sample.name(c).isupper() for c in rest)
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
        raise _value_column_error(sample, numbers or rest)
    plan.values = [numbers[0] if value is None else value]
    if not options.value_column and (value is None or not sample.names):
        plan.by_name = False
        plan.guesses.append(
            f"the values are in column {sample.title(plan.values[0])} (`value_column`)"
        )
    if plan.asset is None and not options.asset_pattern:
        plan.guesses.append(
            "each file is one asset, named by its path (`asset_column`, `asset_pattern`)"
        )
    return True


def _asset_column(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int], fields: bool
) -> int | None:
    if options.asset_column or options.asset_pattern:
        wanted = options.asset_column or "none"
        return None if wanted.lower() == "none" else find_column(sample, "asset_column", wanted)
    times = list(
        zip(*(sample.cells(c) for c in (plan.time, plan.clock) if c is not None), strict=True)
    )

    def tells_apart(column: int) -> bool:
        cells = sample.cells(column)
        # Trades' numbers differ within a timestamp too, but never come again.
        numbered = all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
        if numbered and len(set(times[:30])) > 1:
            return False
        return len(set(zip(times, cells, strict=False))) > len(set(times))

    named = [c for c in rest if sample.role(c) == "asset"]
    if not fields and len(rest) != 2:
        named = [c for c in named if sample.is_text(c) or (sample.could_name(c) and tells_apart(c))]
    # A column called id may only number the rows.
    named = [c for c in named if sample.rank(c) < 3 or sample.is_text(c) or tells_apart(c)]
    chosen = min(named, key=sample.rank, default=None)
    if chosen is None:
        unknown = [c for c in rest if not sample.role(c)]
        texts = [c for c in unknown if sample.could_name(c)]
        texts = [
            c for c in texts if c < (plan.time or 0) or not all(map(is_number, sample.present(c)))
        ]
        plan.by_name &= not texts
        leading = (0, 1) if not sample.names and len(rest) > 1 else ()
        chosen = next((c for c in texts if c in leading or tells_apart(c)), None)
    if chosen is not None and len(named) != 1:
        plan.guesses.append(f"the asset is in column {sample.title(chosen)} (`asset_column`)")
    return chosen


def _value_column(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> int | None:
    if options.value_column:
        chosen = find_column(sample, "value_column", options.value_column)
    else:
        order = list(VALUES)
        crsp = {plain(sample.name(column)) for column in rest} & set(vocabulary.CRSP_PRICES)
        # CRSP's prices are unadjusted, and its returns are not.
        if options.kind == "returns" or (crsp and not options.kind and not options.every):
            order = ["return", "percent", "value", "price"] if options.kind else ["return", *order]
        ranks = {
            c: (order.index(role), sample.rank(c))
            for c in rest
            if (role := sample.role(c) or "") in order
        }
        best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        if not best:
            return None
        if len(best) > 1:
            raise _value_column_error(sample, best)
        chosen = best[0]
        plan.guesses.append(f"the values are in column {sample.title(chosen)} (`value_column`)")
    name = sample.name(chosen)
    kinds = {"price": "prices", "return": "returns", "percent": "returns"}
    plan.kind = kinds.get(role_of(name) or "")
    plan.crsp = plain(name) in vocabulary.CRSP_PRICES + vocabulary.CRSP_RETURNS
    if role_of(name) == "percent" or "%" in name:
        plan.percent = True
    return chosen


def _value_column_error(sample: TableSample, columns: list[int]) -> InputError:
    return InputError(
        f"{sample.label}: cannot tell which column holds the price or return: choose among "
        f"{list_columns(sample, columns)} with `value_column`"
    )


def _headerless_value(sample: TableSample, numbers: list[int]) -> int | None:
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


def _find_decimal(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> None:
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
