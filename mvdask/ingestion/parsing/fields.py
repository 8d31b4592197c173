"""Tells the fields of one asset from several assets, by how the columns' values behave."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import combinations, compress, permutations

import numpy as np

from mvdask.ingestion.parsing.plan import TableSample

# Fewer rows prove nothing, and among more columns some assets look like fields by chance.
_FEWEST_ROWS, _MOST_ROWS, _MOST_COLUMNS = 12, 40, 16
# Of a wide table, so many columns at each end are looked at.
_END_COLUMNS = 32
_FEWEST_SHARES = 1e5


@dataclass(frozen=True)
class Fields:
    """What the columns look like, those that may be the price, and the one that surely is."""

    looks: str
    prices: list[int]
    close: int | None = None
    # Volumes and the like, which are surely no prices.
    others: tuple[int, ...] = ()


def find_fields(sample: TableSample, columns: list[int], time: int | None) -> Fields | None:
    """The fields among columns of numbers, or None if they may all be assets."""
    is_wide = len(columns) > _MOST_COLUMNS
    if len(columns) < 2 or (is_wide and time is None):
        return None
    if len(columns) > 2 * _END_COLUMNS:
        columns = columns[:_END_COLUMNS] + columns[-_END_COLUMNS:]
    sample = sample if time is None else _dated_rows(sample, time)
    series = {c: values for c in columns if (values := _numbers(sample, c)) is not None}
    tickers = _are_tickers(sample, columns)
    volumes = [c for c, values in series.items() if _is_volume(values, tickers)]
    logs = {c: np.log(v) for c, v in series.items() if c not in volumes and _is_price(v)}
    if not logs or (is_wide and not volumes) or _rebased([series[c][0] for c in logs]):
        return None
    fewest = 1 if len(logs) == 3 and not tickers else 2
    if len(logs) <= _MOST_COLUMNS and (inner := _within_range(logs, fewest)):
        # Any further prices are indicators, if they stay near the bar.
        alone = len(inner) == 2 and all(_is_near(each, logs[inner[0]]) for each in logs.values())
        close = _close(logs, inner, sample.cells(time)) if alone and time is not None else None
        return Fields("an open, high, low and close", list(logs), close)
    for bid, ask in permutations(logs if len(logs) <= 4 else (), 2):
        spread = logs[ask] - logs[bid]
        narrow = spread.min() >= 0 and 0 < np.median(spread) < (0.0005 if tickers else 0.005)
        if narrow and _tied(logs[bid], logs[ask]):
            return Fields("a bid and an ask", list(logs))
    derived = [c for c in series if not is_wide and _is_derived(series, c, logs)]
    prices = [c for c in logs if c not in derived]
    calm = any(np.median(np.abs(np.diff(logs[c]))) < 0.05 for c in prices)
    if derived or (volumes and calm):
        others = tuple(sorted({*volumes, *derived}))
        alone = len(prices) == 1 and len(others) == len(columns) - 1
        looks = "a price and a volume" if volumes else "a price and its change or market value"
        return Fields(looks, prices, prices[0] if alone else None, others)
    return None


def _is_derived(series: dict[int, np.ndarray], column: int, logs: dict[int, np.ndarray]) -> bool:
    """Whether a column is some price's change from bar to bar, or that price times its shares."""
    values = series[column]
    if 0 < values.min() < _FEWEST_SHARES:
        return False
    for price in (series[c] for c in logs if c != column):
        # Rows may come newest first.
        for own, level in ((values, price), (values[::-1], price[::-1])):
            steps = np.diff(level)
            for change in (steps, steps / level[:-1], 100 * steps / level[:-1]):
                if np.abs(own[1:] - change).max() < 0.1 * np.abs(change).mean():
                    return True
        shares = values / price
        if (
            shares.min() > _FEWEST_SHARES
            and shares.std() / shares.mean() < 0.01 * np.log(price).std()
        ):
            return True
    return False


def headerless_value(sample: TableSample, numbers: list[int]) -> int | None:
    """The only column of numbers, a trade beside its size or quotes, or the close of a bar."""
    if len(numbers) < 2:
        return next(iter(numbers), None)
    try:
        columns = [[float(c.replace(",", ".")) for c in sample.cells(n)] for n in numbers[:4]]
    except ValueError:
        return None
    bars = [bar for bar in zip(*columns, strict=True) if min(bar) > 0]
    if len(numbers) == 2:
        # A trade and its size, which a few rows tell apart.
        steps = np.abs(np.diff(np.log(bars), axis=0)) if len(bars) > 3 else np.zeros((1, 2))
        return numbers[0] if steps[:, 0].max() < 0.02 and np.median(steps[:, 1]) > 0.4 else None
    # A trade, then the bid and the ask, one of which it nearly always meets.
    trades = [bar[0] in bar[1:3] and 0 < bar[2] - bar[1] < 0.01 * bar[1] for bar in bars]
    is_bar = len(numbers) > 3 and all(max(bar) < 2 * min(bar) for bar in bars)
    quoted = [bar[1] <= bar[0] <= bar[2] < 1.01 * bar[1] for bar in bars]
    if bars and not is_bar and sum(trades) >= 0.3 * len(bars) and sum(quoted) >= 0.8 * len(bars):
        return numbers[0]
    for high, low, close in ((1, 2, 3), (2, 3, 1)) if len(numbers) > 3 else ():
        fits = [bar[low] <= bar[0] <= bar[high] and max(bar) < 2 * min(bar) for bar in bars]
        # A bar's close lies in its range, or near; four unrelated assets would drift apart.
        near = [0.95 * bar[low] <= bar[close] <= 1.05 * bar[high] for bar in bars]
        if bars and min(sum(fits), sum(near)) >= 0.9 * len(bars):
            return numbers[close]
    return None


def could_be_price(sample: TableSample, column: int) -> bool:
    values = _numbers(sample, column)
    return values is not None and _is_price(values) and not _is_volume(values, False)


def _are_tickers(sample: TableSample, columns: list[int]) -> bool:
    return all(re.fullmatch(r"[A-Z\d][A-Z\d.^=/ -]*", sample.name(c)) for c in columns)


def _dated_rows(sample: TableSample, time: int) -> TableSample:
    """The sample without totals and the like, which would swamp how the values behave."""
    dated = [bool(re.search(r"\d", cell)) for cell in sample.cells(time)]
    return replace(sample, cells=lambda column: list(compress(sample.cells(column), dated)))


def _numbers(sample: TableSample, column: int) -> np.ndarray | None:
    """The first rows' numbers, if all are there. The decimal mark is not known yet."""
    cells = sample.cells(column)[:_MOST_ROWS]
    grouped = all(re.fullmatch(r"\d{1,3}(,\d{3})*(\.\d+)?", cell) for cell in cells)
    try:
        values = np.array(
            [
                cell.replace(",", "")
                if grouped or "," not in cell
                else cell.replace(".", "").replace(",", ".")
                for cell in cells
            ],
            float,
        )
    except ValueError:
        return None
    return values if len(values) >= _FEWEST_ROWS and np.isfinite(values).all() else None


def _rebased(firsts: list[float]) -> bool:
    """Whether several series start at 100 or the like, and so stay close without being tied."""
    return len(firsts) > 1 and len(set(firsts)) == 1 and firsts[0] in (1, 10, 100, 1000, 10_000)


def _is_price(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and np.ptp(values) > 0)


def _is_volume(values: np.ndarray, tickers: bool) -> bool:
    """Volumes leap about their level, or else add up through the day. Prices do neither."""
    whole = not (values % 1).any()
    if values.min() < 0 or (tickers and not whole):
        return False
    if values.max() < 10:
        # Trades of a fraction of a coin, or of a few contracts.
        logs = np.log(np.maximum(values, 1e-12))
        return bool(values.min() > 0 and np.abs(np.diff(logs)).mean() > 0.4 and _forgets(logs))
    logs, steps = np.log1p(values), np.diff(values)
    # Most trades may be of one round lot.
    if whole and np.mean(np.abs(np.diff(logs)) > 0.4) > 0.15 and _forgets(logs):
        return True
    if np.median(np.abs(np.diff(logs))) > (0.15 if whole else 0.25) and _forgets(logs):
        return True
    one_way = steps.min() >= 0 or steps.max() <= 0
    return bool(whole and not tickers and one_way and np.ptp(steps) > 2 and np.ptp(logs) > 0.4)


def _is_near(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() < 0.25)


def rivals_of(sample: TableSample, value: int, others: list[int]) -> list[int]:
    """The columns that behave as the one of values does, but as another asset's would."""
    if (own := _numbers(sample, value)) is None:
        return []
    series = {c: values for c in others if (values := _numbers(sample, c)) is not None}
    if own.min() < 0:
        alike = {
            c: v for c, v in series.items() if v.min() < 0 and 0.2 < v.std() / (own.std() or 1) < 5
        }
        return [c for c, v in alike.items() if abs(np.corrcoef(own, v)[0, 1]) < 0.98]
    logs = {c: np.log(v) for c, v in series.items() if _is_price(v) and not _is_volume(v, False)}
    if not _is_price(own):
        return []
    steps = np.diff(np.log(own))

    def is_rival(column: int) -> bool:
        theirs = np.diff(logs[column])
        # An average is smoother than a price, and a ratio to the price moves with it.
        if not 0.4 < theirs.std() / (steps.std() or 1) < 4 or _is_near(logs[column], np.log(own)):
            return False
        return abs(np.corrcoef(steps, theirs)[0, 1]) < 0.9

    return list(filter(is_rival, logs))


def _forgets(values: np.ndarray) -> bool:
    """Whether values scatter about a level. A random walk strays much further than its steps."""
    return bool(values.std() < 1.2 * np.diff(values).std())


def _tied(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two log prices are of one asset, so that they never drift apart."""
    gap = first - second
    return _forgets(gap) or bool(gap.std() < 0.05 * first.std())


def _within_range(logs: dict[int, np.ndarray], fewest: int) -> list[int]:
    """The columns that always lie between a high and a low of the same asset, if enough do."""
    for low, high in permutations(logs, 2):
        floor, ceiling = logs[low], logs[high]
        # A bar's range is narrow: over many bars, some low is above some high.
        if (floor > ceiling).any() or floor.max() <= ceiling.min() or (floor == ceiling).all():
            continue
        if np.median(ceiling - floor) > 0.25:
            continue
        inner = [
            c
            for c, values in logs.items()
            if c not in (low, high) and ((floor <= values) & (values <= ceiling)).all()
        ]
        pairs = [*combinations(inner, 2), *((c, edge) for c in inner for edge in (low, high))]
        if len(inner) >= fewest and all(_tied(logs[a], logs[b]) for a, b in pairs):
            return inner
    return []


def _close(logs: dict[int, np.ndarray], inner: list[int], times: list[str]) -> int | None:
    """Of an open and a close, the one that the other's next value stays near."""
    times = times[:_MOST_ROWS]
    if not all(re.match(r"\d{4}(\d\d|\D\d\d\D\d\d)", time) for time in times):
        return None
    order = np.argsort(times)
    for close, other in permutations(inner):
        overnight = np.abs(logs[other][order][1:] - logs[close][order][:-1]).mean()
        if overnight < 0.5 * np.abs(logs[close][order][1:] - logs[other][order][:-1]).mean():
            return close
    return None
