"""From the planned columns of an Arrow table to bars."""

from __future__ import annotations

import re
import string
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from mvdask.ingestion.discovery.paths import asset_in, file_stem
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.parsing.adjustments import with_delisting, with_factor
from mvdask.ingestion.parsing.bar_ends import bar_lengths
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.cells import parse_numbers, plainly_spaced
from mvdask.ingestion.parsing.plan import ColumnPlan
from mvdask.ingestion.parsing.sniff import unwrap
from mvdask.ingestion.parsing.times import UNDATED, parse_times
from mvdask.ingestion.parsing.vocabulary import CRSP_CODES, SHARE_SERIES, names_log_returns

_CRSP_LETTERS = (*string.ascii_uppercase, *("." + letter for letter in string.ascii_uppercase))


@dataclass
class BarConverter:
    """Converts one table, a block of rows at a time."""

    plan: ColumnPlan
    context: ReadContext
    path: str
    label: str
    rows: int = 0
    asset: str | None = None

    def __post_init__(self) -> None:
        for guess in self.plan.guesses:
            self.context.notes.guess(guess)
        for warning in self.plan.warnings:
            self.context.notes.warn(f"{self.label}: {warning}", topic=warning)
        self._note_form()
        self.blocks = [replace(self, plan=block) for block in self.plan.blocks]
        extra = self.context.options.missing
        self.missing = tuple(marker.strip() for marker in extra.split(",")) if extra else ()

    def _note_form(self) -> None:
        plan, notes = self.plan, self.context.notes
        if plan.headers and self.context.watch:
            self.context.watch(self.label, plan.roles())
        if plan.may_lack_events:
            notes.unadjusted = notes.unadjusted or self.label
        if plan.blocks or not plan.headers:
            return
        if plan.is_by_default:
            notes.unnamed = notes.unnamed or (self.label, plan.titles[plan.values[0]])
        elif plan.assets is None:
            notes.of_fields = notes.of_fields or self.label
        elif len(plan.assets) < 30 and not self.context.options.layout:
            own = file_stem(self.path).lower()
            # A ticker has no small letters, or else its file is named after it.
            if all(name != name.upper() and name.lower() not in own for name in plan.assets):
                notes.note_loose(plan.assets, self.label)

    def convert(self, columns: dict[int, Any]) -> list[Bars]:
        """`columns` holds an Arrow array for each column that the plan uses."""
        if self.blocks:
            pieces = (bars for block in self.blocks for bars in block.convert(columns))
            return [replace(bars, ordered=False) for bars in pieces]
        plan = self.plan
        values, signed = self._values(columns, plan.values)
        if plan.delisting is not None:
            values = with_delisting(values, self._values(columns, [plan.delisting])[0])
        labels = {
            c: _simple(columns[c])
            for c in (plan.time, *plan.calendar, plan.clock, plan.asset)
            if c is not None
        }
        kept = self._labelled_rows(labels, values)
        if kept is not None:
            values, labels = values[kept], {c: cells.take(kept) for c, cells in labels.items()}
        if not len(values):
            return []
        try:
            times, zone, clock = self._times(labels, len(values))
        except BadCell as bad:
            raise BadCell(bad.row if kept is None else int(kept[bad.row]), bad.problem) from None
        self.rows += len(values)
        assets, codes = plan.assets, None
        if plan.asset is not None:
            assets, codes = _encode(labels[plan.asset])
            if plan.suffix is not None:
                suffixes = _simple(columns[plan.suffix])
                suffixes = suffixes if kept is None else suffixes.take(kept)
                assets, codes = _with_suffixes(assets, codes, suffixes, plan.series)
            if twins := _two_spellings(assets, codes, times):
                self.context.notes.warn(
                    f"{self.label}: {twins} are read as two assets, but never share a time: if "
                    "they are one, spell it one way",
                    topic="spellings",
                )
            values, codes = (values, None) if len(assets) == 1 else (values[:, 0], codes)
        elif assets is None:
            pattern = self.context.options.asset_pattern
            self.asset = self.asset or asset_in(
                self.path, self.label, times, pattern, self.context.long_names
            )
            assets = [self.asset]
        is_log = plan.log or (plan.kind != "prices" and names_log_returns(file_stem(self.path)))
        bars = Bars(
            times,
            assets,
            values,
            codes,
            zone=zone,
            label=self.label,
            kind="returns" if signed or is_log else plan.kind,
            percent=False if signed else plan.percent,
            ordered=plan.assets is not None,
            clock=clock,
            finer_names=plan.finer_names,
            unadjusted=plan.unadjusted,
            log=is_log,
            starts=plan.starts,
            lengths=self._lengths(columns, kept, times),
        )
        for column, power in plan.factors.items():
            factor = self._values(columns, [column])[0][slice(None) if kept is None else kept, 0]
            adjusted = with_factor(bars, factor, power, plan.titles[column], self.context.notes)
            bars = replace(bars, values=adjusted)
        return [bars]

    def _lengths(
        self, columns: dict[int, Any], kept: np.ndarray | None, times: np.ndarray
    ) -> np.ndarray | None:
        if self.plan.end is None or self.context.options.bar_label == "end":
            return None
        cells = _simple(columns[self.plan.end])
        cells = cells if kept is None else cells.take(kept)
        try:
            if (empty := _empty(cells)) is not None:
                raise BadCell(
                    int(empty.argmax()),
                    'a bar has no end: pass `bar_label="end"` to read its start as it is',
                )
            return bar_lengths(times, parse_times(cells, None, self.context, self.label)[0])
        except BadCell as bad:
            raise BadCell(bad.row if kept is None else int(kept[bad.row]), bad.problem) from None

    def _times(self, labels: dict[int, Any], count: int) -> tuple[np.ndarray, str, Any]:
        plan = self.plan
        if plan.time is None and plan.day is None:
            return np.arange(self.rows, self.rows + count), UNDATED, None
        dates = pa.repeat(plan.day, count) if plan.time is None else labels[plan.time]
        if plan.calendar:
            import pyarrow.compute as pc

            parts = [labels[column].cast(pa.string()) for column in plan.calendar]
            dates = pc.binary_join_element_wise(dates.cast(pa.string()), *parts, "-")
        clocks = None if plan.clock is None else labels[plan.clock]
        if plan.counts_ms and clocks is not None:
            counts = parse_numbers(clocks.cast(pa.string()), ".", ())[0]
            clocks = pa.array(np.round(counts * 1e6).astype("m8[ns]"))
        return parse_times(dates, clocks, self.context, self.label)

    def _values(self, columns: dict[int, Any], wanted: list[int]) -> tuple[np.ndarray, bool]:
        arrays = [columns[column] for column in wanted]
        plan, rows = self.plan, len(arrays[0])
        values = np.empty((len(arrays), rows))
        text = []
        for place, array in enumerate(arrays):
            if pa.types.is_floating(array.type):
                values[place] = array.to_numpy(zero_copy_only=False)
            elif is_numeric(array.type):
                values[place] = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            else:
                text.append(place)
        signed = False
        if text and rows:
            cells = pa.concat_arrays([arrays[place].cast(pa.string()) for place in text])
            missing = self.missing + (_CRSP_LETTERS if plan.crsp else ())
            try:
                numbers, signed = parse_numbers(cells, plan.decimal, missing)
            except BadCell as bad:
                title = quoted(plan.titles[wanted[text[bad.row // rows]]])[1:-1]
                problem = title.join(bad.problem.rsplit("{column}", 1))
                raise BadCell(bad.row % rows, problem) from None
            values[text] = numbers.reshape(len(text), rows)
        for marker in self.missing:
            if re.fullmatch(r"-?\d+(\.\d+)?", marker):
                values[values == float(marker)] = np.nan
        if plan.crsp and plan.kind == "prices":
            np.abs(values, out=values)
        elif plan.crsp:
            coded = np.isin(values, CRSP_CODES)
            self.context.notes.drop("codes for a missing return", coded.sum())
            values[coded] = np.nan
        return _by_row(values), signed

    def _labelled_rows(self, labels: dict[int, Any], values: np.ndarray) -> np.ndarray | None:
        """The rows that have a time and an asset, or None if all do. The rest must be empty."""
        blank = None
        for column, cells in labels.items():
            if (empty := _empty(cells)) is None:
                continue
            orphans = empty & ~np.isnan(values).all(axis=1)
            if orphans.any():
                what = "asset" if column == self.plan.asset else "time"
                title = self.plan.titles[column]
                raise BadCell(int(orphans.argmax()), f"a value has no {what} in column {title}")
            blank = empty if blank is None else blank | empty
        return None if blank is None else np.flatnonzero(~blank)


def _by_row(columns: np.ndarray) -> np.ndarray:
    """The transpose in C order, copied in strips that stay in the cache."""
    if len(columns) == 1:
        return columns.reshape(-1, 1)
    rows = np.empty(columns.shape[::-1])
    for start in range(0, len(columns), 64):
        rows[:, start : start + 64] = columns[start : start + 64].T
    return rows


def is_numeric(kind: Any) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null
    return any(test(kind) for test in tests)


def _simple(cells: Any) -> Any:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_temporal(cells.type) or is_numeric(cells.type):
        return cells
    return cells.cast(pa.string())


def _empty(cells: Any) -> np.ndarray | None:
    if not cells.null_count and not pa.types.is_string(cells.type):
        return None
    import pyarrow.compute as pc

    empty = cells.is_null()
    if pa.types.is_string(cells.type):
        empty = pc.or_kleene(empty, pc.equal(pc.utf8_trim_whitespace(cells), ""))
    return empty.to_numpy(zero_copy_only=False) if empty.true_count else None


def _clean(name: str) -> str:
    """Fixed-width exports pad with NULs, and an accent may be one character or two."""
    return unicodedata.normalize("NFC", unwrap(plainly_spaced(name.strip("\0"))))


def _two_spellings(assets: list[str], codes: np.ndarray, times: np.ndarray) -> str | None:
    """Two names that differ only in case, width or a final point, and whose rows take turns."""
    firsts: dict[str, int] = {}
    for code, name in enumerate(assets):
        first = firsts.setdefault(unicodedata.normalize("NFKC", name).lower().rstrip("."), code)
        if first != code and not np.isin(times[codes == code], times[codes == first]).any():
            return f"{quoted(assets[first])} and {quoted(name)}"
    return None


def _with_suffixes(
    assets: list[str], codes: np.ndarray, cells: Any, series: bool
) -> tuple[list[str], np.ndarray]:
    """Names such as ABC:N2, from two columns. An exchange's series of shares add nothing."""
    suffixes, kinds = _encode(cells.cast(pa.string()).fill_null(""))
    bare = SHARE_SERIES if series else ("",)
    endings = ["" if suffix.upper() in bare else f":{suffix}" for suffix in suffixes]
    pairs, codes = np.unique(codes.astype(np.int64) * len(endings) + kinds, return_inverse=True)
    names = [assets[pair // len(endings)] + endings[pair % len(endings)] for pair in pairs.tolist()]
    assets, merged = _encode(pa.array(names, pa.string()))
    return assets, merged[codes]


def _encode(cells: Any) -> tuple[list[str], np.ndarray]:
    encoded = cells.dictionary_encode()
    names = [_clean(name) for name in encoded.dictionary.cast(pa.string()).to_pylist()]
    codes = encoded.indices.to_numpy()
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    if len(places) < len(names):
        codes = np.array([places[name] for name in names])[codes]
    return list(places), codes
