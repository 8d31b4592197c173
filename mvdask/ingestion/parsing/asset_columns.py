"""Which columns of a long table name the asset."""

from __future__ import annotations

from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing import vocabulary
from mvdask.ingestion.parsing.cells import is_number
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample, find_column
from mvdask.ingestion.parsing.vocabulary import plain


def find_asset(
    sample: TableSample, options: ReadOptions, plan: ColumnPlan, rest: list[int], fields: bool
) -> int | None:
    if options.asset_column or options.asset_pattern:
        wanted = options.asset_column or "none"
        if "," in wanted and wanted not in (sample.names or []):
            wanted, suffix = wanted.split(",", 1)
            plan.suffix = find_column(sample, "asset_column", suffix)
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


def plan_listings(sample: TableSample, plan: ColumnPlan, rest: list[int]) -> None:
    """Keep a symbol's series apart, and note other columns that may tell its listings apart."""
    assert plan.asset is not None
    words = {column: plain(sample.name(column)) for column in rest}
    series = [column for column in rest if words[column] in vocabulary.SERIES]
    if series and sample.rank(plan.asset) == 1:
        plan.suffix, plan.series = series[0], True
        plan.guesses.append(
            f"a {sample.title(series[0])} other than of shares is an asset of its own, such as "
            "ABC:N2"
        )
    others = [c for c in rest if sample.role(c) == "asset" and sample.rank(c) < 3]
    others += [c for c in rest if vocabulary.LISTINGS.fullmatch(words[c])]
    plan.finer_names = tuple(f"{sample.title(plan.asset)},{sample.title(c)}" for c in others)
