"""Which columns hold the assets and the values: by their names, then by their cells."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from mvdask.errors import InputError
from mvdask.ingestion.notes import quoted, values_guess
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing import vocabulary
from mvdask.ingestion.parsing.adjustments import plan_adjustments
from mvdask.ingestion.parsing.asset_columns import find_asset, plan_listings
from mvdask.ingestion.parsing.bar_ends import plan_bar_ends
from mvdask.ingestion.parsing.blocks import Block, find_blocks
from mvdask.ingestion.parsing.cells import plainly_spaced
from mvdask.ingestion.parsing.decimals import find_decimal
from mvdask.ingestion.parsing.fields import (
    Fields,
    could_be_price,
    find_fields,
    headerless_value,
    rivals_of,
)
from mvdask.ingestion.parsing.joined_names import split_names
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample, find_column, list_columns
from mvdask.ingestion.parsing.side_tables import (
    OTHER,
    UnclearColumns,
    is_calendar,
    is_indicator,
    require_prices,
    side_columns,
)
from mvdask.ingestion.parsing.time_columns import find_time
from mvdask.ingestion.parsing.vocabulary import (
    VALUES,
    is_saved_index,
    names_log_returns,
    plain,
    role_of,
)

# A table with more columns than this has a column for each asset.
_MOST_FIELDS = 100
_BY_PATH = "each file is one asset, named by its path (`asset_column`, `asset_pattern`)"


def plan_columns(sample: TableSample, options: ReadOptions) -> ColumnPlan:
    """Decide which columns hold the time, the asset and the values."""
    if sample.names and {"o", "h", "l", "c"} <= set(sample.names) and sample.width <= 12:
        sample.names = [vocabulary.LETTERS.get(name, name) for name in sample.names]
    require_prices(sample, options)
    try:
        return _plan_columns(sample, options)
    except InputError as error:
        raise UnclearColumns(str(error)) from None


def _plan_columns(sample: TableSample, options: ReadOptions) -> ColumnPlan:
    fields = sample.fields or [""] * sample.width
    headers = tuple(f"{sample.title(c)} {fields[c]}".strip() for c in range(sample.width))
    blocks = find_blocks(sample)
    if blocks and not options.time_column and (plan := _plan_blocks(sample, options, blocks)):
        return replace(plan, headers=headers)
    plan = ColumnPlan(headers=headers)
    spent = find_time(sample, options, plan)
    plan_bar_ends(sample, plan)
    spent |= set() if plan.end is None else {plan.end}
    rest = [c for c in range(sample.width) if c not in spent and not _is_filler(sample, c, plan)]
    if plan.time is None and not plan.day and len(rest) > 1:
        for column in {rest[0], rest[-1]}:
            if _counts_rows(sample, column):
                rest.remove(column)
                plan.guesses.append(f"column {sample.title(column)} counts rows, and is no asset")
    _plan_values(sample, options, plan, rest)
    if blocks and plan.assets:
        plan.warnings.append(
            "the assets have date columns of their own, but all are dated by one: leave out "
            "`time_column` to give each its own dates"
        )
    return plan


def _plan_blocks(
    sample: TableSample, options: ReadOptions, blocks: list[Block]
) -> ColumnPlan | None:
    """A plan for each block. None if they are unnamed fields, such as a bar's two times."""
    whole = ColumnPlan(time=blocks[0].time, by_name=False)
    whole.guesses.append("each asset has its own date column (`time_column`)")
    labels = Counter(block.sample.name(c) for block in blocks for c in block.numbers)
    for number, block in enumerate(blocks, 1):
        plan = ColumnPlan(time=block.time, clock=block.clock)
        if not block.sample.names and headerless_value(block.sample, block.numbers) is None:
            return None
        # Headers that every block repeats are fields, whatever they say.
        repeated = labels[block.sample.name(block.numbers[0])] > 1
        own = replace(options, asset_column="none") if repeated else options
        _plan_values(block.sample, own, plan, block.numbers)
        if plan.assets is None:
            if block.asset is None and block.sample.names:
                raise InputError(
                    f"{sample.label}: each asset has its own date column, but not its own name: "
                    "write the names in a row above the header"
                )
            plan.assets = [block.asset or str(number)]
        elif len(plan.assets) == 1 and block.asset:
            plan.assets = [block.asset]
        plan.guesses = [guess for guess in plan.guesses if guess != _BY_PATH and block.sample.names]
        whole.blocks.append(plan)
        whole.values += plan.values
    # One block's whole numbers say nothing against another's decimal commas.
    find_decimal(sample, options, whole, whole.values)
    for plan in whole.blocks:
        plan.decimal = whole.decimal
    return whole


def _plan_values(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> None:
    if not (sample.fields or options.layout):
        split_names(sample, rest)
    if sample.fields:
        _two_level(sample, options, plan, rest)
    elif options.layout == "wide" or not _long(sample, options, plan, rest):
        _wide(sample, plan, rest if options.layout else _without_side_columns(sample, plan, rest))
    plan.titles = {column: sample.title(column) for column in plan.used}
    _warn_of_log_prices(sample, plan)
    find_decimal(sample, options, plan, rest)


def _warn_of_log_prices(sample: TableSample, plan: ColumnPlan) -> None:
    first = plan.values[0]
    names = [sample.fields[first] if sample.fields else sample.name(first)]
    names += [re.split(r"[/\\]", sample.path or "")[-1]] * (plan.kind is None)
    if name := next(filter(vocabulary.names_log_prices, names), None):
        plan.warnings.append(
            f"{quoted(name)} is named as log prices, but is read as it stands, which gives wrong "
            "returns if they are: give the prices, or the differences with `log_returns=True`"
        )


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


def _two_level(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> None:
    assert sample.fields
    kinds = list(dict.fromkeys(sample.fields[column] for column in rest))
    chosen = choose_field(sample.label, kinds, options, plan)[0]
    if loose := [column for column in rest if not sample.name(column)]:
        shown = ", ".join(quoted(sample.fields[column]) for column in loose[:8])
        plan.guesses.append(f"these columns are no assets: {shown} (`layout`)")
    _wide(sample, plan, [column for column in rest if sample.fields[column] == chosen])
    unknown = [
        c for c in loose if not (role_of(sample.fields[c]) or is_indicator(sample.fields[c]))
    ]
    if rivals := rivals_of(sample, plan.values[0], unknown):
        plan.warnings.append(
            f"{', '.join(quoted(sample.fields[c]) for c in rivals[:8])} are passed over as "
            f"indicators: if they are assets, name them as the others are, with {quoted(chosen)}"
        )


def choose_field(
    label: str, names: list[str], options: ReadOptions, plan: ColumnPlan | None = None
) -> tuple[str, ColumnPlan]:
    """The price or return among the names of fields, and a plan with what there is to say of it."""
    plan, columns = plan or ColumnPlan(), list(range(len(names)))
    fields = TableSample(label, len(names), names, None, lambda _: [])
    chosen = _value_column(fields, options, plan, columns)
    if chosen is None:
        raise _value_column_error(fields, columns)
    plan.values = [chosen]
    plan_adjustments(fields, options, plan, columns, apply=False)
    return names[chosen], plan


def _side_columns(sample: TableSample, rest: list[int]) -> dict[int, str]:
    found = side_columns(
        [sample.name(column) for column in rest],
        lambda at: any(cell.startswith("-") for cell in sample.present(rest[at])),
    )
    return {rest[at]: what for at, what in found.items()}


def _without_side_columns(sample: TableSample, plan: ColumnPlan, rest: list[int]) -> list[int]:
    """The columns of a wide table, less its dividends, splits, volumes and indicators."""
    side = _side_columns(sample, rest)
    if not side or len(side) == len(rest):
        return rest
    plan.guesses.append(
        f"these columns are no assets: {list_columns(sample, list(side))} (`layout`)"
    )
    if events := [column for column, what in side.items() if what != OTHER]:
        plan.warnings.append(
            f"{list_columns(sample, events)} are passed over, so the prices lack these dividends "
            "or splits unless they are adjusted already: if not, give adjusted prices"
        )
    return [column for column in rest if column not in side]


def _require_no_rivals(sample: TableSample, value: int, numbers: list[int]) -> None:
    """Refuse to read one asset from a table whose other columns may be assets too."""
    is_sure = vocabulary.is_surely_field(sample.name(value))
    if sum(sample.role(column) == "bar" for column in numbers) >= 2 or not sample.names:
        return
    others = [c for c in numbers if c != value and not is_indicator(sample.name(c))]
    others = [c for c in others if not (sample.role(c) and (is_sure or sample.role(c) == "bar"))]
    if len(rivals := rivals_of(sample, value, others)) > is_sure:
        raise InputError(
            f"{sample.label} may be one asset, in column {quoted(sample.title(value))}, or "
            f"several, as {list_columns(sample, rivals)} behave the same way: pass the "
            '`value_column`, or `layout="wide"` if every column is an asset'
        )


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
        plan.assets = [plainly_spaced(sample.name(column)) for column in plan.values]
    else:
        plan.assets = [str(number + 1) for number in range(len(plan.values))]
        plan.guesses.append("there is no header, so assets are numbered (`header`, `value_column`)")
    if 0 < sum(logs := list(map(names_log_returns, plan.assets))) < len(logs):
        raise InputError(
            f"{sample.label}: only some of its columns are named as log returns: choose one with "
            "`value_column`, or rename them"
        )
    plan.log |= all(logs)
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
        if found := _fields_among(sample, rest, plan.time):
            raise _fields_error(sample, found)
        return False
    roles = {column: sample.role(column) for column in rest}
    field_count = sum(role not in (None, "time") for role in roles.values())
    bars = sum(role == "bar" for role in roles.values())
    sure = any(vocabulary.is_surely_field(sample.name(c)) for c in rest if roles[c])
    valued = any(role in VALUES for role in roles.values())
    # LOW, OPEN and NAV are tickers too, so a few known names prove nothing.
    fields = (
        sure or bars >= 3 or (valued and (2 * field_count > len(rest) or "asset" in roles.values()))
    )
    fields |= field_count == len(rest) > 1 and not all(sample.name(c).isupper() for c in rest)
    plan.asset = find_asset(sample, options, plan, rest, fields or forced)
    rest = [column for column in rest if column not in (plan.asset, plan.suffix)]
    numbers = [column for column in rest if not sample.is_text(column)]
    value = None
    if fields or forced or plan.asset is not None:
        value = _value_column(sample, options, plan, rest)
    if value is None and not sample.names:
        value = headerless_value(sample, numbers)
    known = fields or forced or plan.asset is not None
    if value is None and plan.asset is None:
        value = _value_by_behaviour(sample, plan, numbers, known)
    if value is None and not known:
        return False
    if value is None and (len(numbers) != 1 or roles[numbers[0]] == "bar"):
        raise _value_column_error(sample, numbers or rest)
    plan.values = [numbers[0] if value is None else value]
    if plan.asset is None and not forced:
        _require_no_rivals(sample, plan.values[0], numbers)
    if not options.value_column and (value is None or roles[value] not in VALUES):
        plan.by_name, plan.is_by_default = False, bool(sample.names) and len(numbers) < 4
        plan.guesses.append(values_guess(sample.title(plan.values[0])))
    if plan.asset is None and not options.asset_pattern:
        plan.guesses.append(_BY_PATH)
    plan_adjustments(sample, options, plan, rest, apply=not options.value_column)
    _note_value_column(sample, options, plan, rest)
    if plan.asset is not None and plan.suffix is None:
        plan_listings(sample, plan, rest)
    return True


def _value_by_behaviour(
    sample: TableSample, plan: ColumnPlan, numbers: list[int], known: bool
) -> int | None:
    """The price among columns of unknown names. `known` says that they are surely fields."""
    found = _fields_among(sample, numbers, plan.time)
    if found and found.close is not None and sample.role(found.close) is None:
        return found.close
    if found and not known:
        raise _fields_error(sample, found)
    unknown = [column for column in numbers if not sample.role(column)]
    alone = known and len(unknown) == 1 and could_be_price(sample, unknown[0])
    return unknown[0] if alone else None


def _fields_among(sample: TableSample, columns: list[int], time: int | None) -> Fields | None:
    """What behaves as one asset's fields, unless the headers show assets beside their volumes."""
    found = find_fields(sample, columns, time)
    if found and found.others and len(found.prices) > 1:
        side = _side_columns(sample, columns)
        if set(found.others) <= side.keys() and all(map(sample.name, columns)):
            named = (sample.name(column) for column in found.others)
            assets = [sample.name(column) for column in columns if column not in side]
            if all(is_calendar(name) or any(a in name for a in assets) for name in named):
                return find_fields(sample, [c for c in columns if c not in side], time)
    return found


def _fields_error(sample: TableSample, found: Fields) -> InputError:
    prices = list_columns(sample, found.prices)
    if found.others and len(found.prices) > 1:
        return InputError(
            f"{sample.label}: {list_columns(sample, list(found.others))} behave as volumes or "
            "other fields, not as prices: remove them if the rest are assets, choose among "
            f'{prices} with `value_column` if all is one asset, or pass `layout="wide"` if every '
            "column is an asset"
        )
    return InputError(
        f"{sample.label}: the columns behave as {found.looks} of one asset: choose its price "
        f'among {prices} with `value_column`, or pass `layout="wide"` if each is an asset'
    )


def _note_value_column(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int]
) -> None:
    if options.value_column:
        return
    title = sample.title(plan.values[0])
    prices = [
        c for c in rest if sample.role(c) == "price" and (plan.factors or c != plan.values[0])
    ]
    plan.unadjusted = tuple(
        sample.title(c) for c in prices if not vocabulary.is_adjusted(sample.name(c))
    )
    if plan.factors:
        plan.guesses.remove(values_guess(title))
        terms = (f" {'*' if p > 0 else '/'} {sample.title(c)}" for c, p in plan.factors.items())
        plan.guesses.append(values_guess(title + "".join(terms)))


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
        totals = [c for c in ranks if plain(sample.name(c)) in vocabulary.TOTAL_RETURNS]
        adjusted = any(vocabulary.is_adjusted(sample.name(column)) for column in rest)
        if totals and not (adjusted or options.kind or options.every):
            ranks = {column: ranks[column] for column in totals}
        best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        if not best:
            return None
        # A chart's export names an average after its input, as in "Close (MA 20)".
        best = [c for c in best if not re.search(r"\(\D*\d+\)", sample.name(c))] or best
        if len(best) > 1:
            raise _value_column_error(sample, best)
        chosen = best[0]
        plan.guesses.append(values_guess(sample.title(chosen)))
    name = sample.name(chosen)
    kinds = {"price": "prices", "return": "returns", "percent": "returns"}
    plan.kind = kinds.get(role_of(name) or "")
    if names_log_returns(name):
        plan.kind, plan.log = "returns", True
    plan.crsp = plain(name) in vocabulary.CRSP_PRICES + vocabulary.CRSP_RETURNS
    if role_of(name) == "percent" or "%" in name:
        plan.percent = True
    return chosen


def _value_column_error(sample: TableSample, columns: list[int]) -> InputError:
    return InputError(
        f"{sample.label}: cannot tell which column holds the price or return: choose among "
        f"{list_columns(sample, columns)} with `value_column`"
    )
