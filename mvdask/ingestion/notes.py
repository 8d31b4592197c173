"""What was detected and dropped while reading, and the summary that reports it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, SupportsInt

import pandas as pd

from mvdask.ingestion.options import ReadOptions, argument
from mvdask.notices import warn
from mvdask.panel.calendar import periods_per_year

# These are keys of `dropped` in stored summaries, so they keep their flags until they are shown.
CONFLICTS = "conflicting values that lost to another (--duplicates)"
LATE_TICKS = "rows in a step of --every that was stored before they came"
LARGE_MOVES = "returns larger than --max-move"
VALUES_GUESS = "the values are in column"
_MOST_GUESSES = 40
_MOST_WARNINGS = _MOST_EXAMPLES = 5
MOVES_SHOWN = 5


@dataclass
class Notes:
    """What was detected and dropped so far. Each task keeps its own, and they are merged."""

    files: int = 0
    # An ordered set of sentences, each with the option that overrides it.
    guesses: dict[str, None] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    # The orders of day and month that some date proved.
    date_orders: set[str] = field(default_factory=set)
    # The first place where dates took their order from others.
    borrowed_order: str | None = None
    # The first warning on each topic. Workers cannot warn, so these wait for `give_warnings`.
    warnings: dict[str, str] = field(default_factory=dict)
    # The first few files of each kind that were passed over.
    passed_over: dict[str, list[str]] = field(default_factory=dict)
    # What `check_forms` weighs. A file of dividends, and one of splits.
    lacking: dict[str, str] = field(default_factory=dict)
    # A file whose prices are not named as adjusted, and one that names its column of values.
    unadjusted: str | None = None
    of_fields: str | None = None
    # A file with a header whose values are in the one column left over, and that column.
    unnamed: tuple[str, str] | None = None
    # Headers that were taken for assets though they look like no tickers, and their first files.
    loose: dict[tuple[str, ...], list[str]] = field(default_factory=dict)

    def pass_over(self, what: str, label: str) -> None:
        self.drop(what)
        _extend(self.passed_over, {what: [label]})

    def note_loose(self, names: Sequence[str], label: str) -> None:
        _extend(self.loose, {tuple(names[:4]): [label]})

    def warn(self, message: str, topic: str | None = None) -> None:
        self.warnings.setdefault(topic or message, message)

    def give_warnings(self) -> None:
        for message in list(self.warnings.values())[:_MOST_WARNINGS]:
            warn(message)
        self.warnings.clear()

    def guess(self, text: str) -> None:
        if len(self.guesses) < _MOST_GUESSES:
            self.guesses[text] = None

    def drop(self, what: str, count: SupportsInt = 1) -> None:
        if count:
            self.dropped[what] += int(count)

    def absorb(self, other: Notes) -> None:
        self.files += other.files
        for text in other.guesses:
            self.guess(text)
        self.dropped.update(other.dropped)
        self.warnings = other.warnings | self.warnings
        self.date_orders |= other.date_orders
        self.borrowed_order = self.borrowed_order or other.borrowed_order
        self.lacking = other.lacking | self.lacking
        self.unadjusted = self.unadjusted or other.unadjusted
        self.of_fields = self.of_fields or other.of_fields
        self.unnamed = self.unnamed or other.unnamed
        _extend(self.passed_over, other.passed_over)
        _extend(self.loose, other.loose)


def _extend(examples: dict[Any, list[str]], more: Mapping[Any, list[str]]) -> None:
    for key, labels in more.items():
        if key in examples or len(examples) < _MOST_GUESSES:
            examples[key] = list(dict.fromkeys(examples.get(key, []) + labels))[:_MOST_EXAMPLES]


@dataclass
class ReadContext:
    """What every reader is given: the user's options, and the notes to add to."""

    options: ReadOptions
    # For dates that do not settle their own order: the order that others proved.
    date_order: str | None = None
    notes: Notes = field(default_factory=Notes)
    # In an append, the store's names that end in an interval, which files then keep.
    long_names: frozenset[str] = frozenset()
    # Is told each table's label, and each of its columns' name and role.
    watch: Callable[[str, Sequence[tuple[str, str]]], None] | None = None

    def fresh(self) -> ReadContext:
        """The same settings with empty notes."""
        return replace(self, notes=Notes())


class BadCell(Exception):
    """A cell that cannot be read. The caller that knows the file reports it, with the line."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem


def values_guess(column: str) -> str:
    """Stores keep this sentence, which is how an append knows what they were made from."""
    return f"{VALUES_GUESS} {column} (`value_column`)"


def quoted(text: object) -> str:
    """Users' text, short and on one line, for a message."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[:61])
    return f'"{shown[:60]}..."' if len(shown) > 60 else f'"{shown}"'


def summarize(
    times: pd.Index,
    assets: int,
    present: int | None,
    moves: list[dict[str, Any]],
    notes: Notes,
    before: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The whole store's summary. `before` is the one that an append started from."""
    whole = Notes()
    if before:
        guesses = dict.fromkeys(map(with_arguments, before["guesses"]))
        whole = Notes(before["files"], guesses, Counter(before["dropped"]))
        moves = before["largest_moves"] + moves
    whole.absorb(notes)
    dated = isinstance(times, pd.DatetimeIndex) and len(times) > 0
    start, end = (None, None)
    if dated:
        ends = times[[0, -1]].tz_localize(None)
        start, end = ends.strftime("%Y-%m-%d") if ends.is_normalized else ends.map(str)
    return {
        "assets": assets,
        "periods": len(times),
        "start": start,
        "end": end,
        "timezone": str(times.tz) if dated and times.tz else None,
        "periods_per_year": periods_per_year(times),
        "missing_share": 1 - present / (assets * len(times)) if present else None,
        "files": whole.files,
        "guesses": list(whole.guesses),
        "dropped": dict(whole.dropped),
        "largest_moves": sorted(moves, key=lambda move: -abs(move["return"]))[:MOVES_SHOWN],
    }


def describe(summary: Mapping[str, Any]) -> list[str]:
    """Lines for a person. Assets' names are as given, so escape them for a terminal."""
    lines = [f"assets: {summary['assets']:,}", f"periods: {summary['periods']:,}"]
    if summary["start"]:
        zone = f" ({summary['timezone']})" if summary["timezone"] else ""
        lines.append(f"dates: {summary['start']} to {summary['end']}{zone}")
    lines.append(f"periods per year: {summary['periods_per_year']:,.0f}")
    if summary["missing_share"] is not None:
        lines.append(f"missing: {summary['missing_share']:.2%} of returns")
    lines.append(f"files read: {summary['files']:,}")
    lines += describe_notes(summary["guesses"], summary["dropped"])
    if summary["largest_moves"]:
        lines.append("largest one-bar moves (a large one is often an unadjusted split):")
    for move in summary["largest_moves"]:
        lines.append(f"  {move['return']:+10.2%}  {move['time']}  {move['asset']}")
    return lines


def describe_notes(guesses: Sequence[str], dropped: Mapping[str, int]) -> list[str]:
    lines = [f"detected: {guess}" for guess in guesses]
    lines += [f"dropped: {what}: {count:,}" for what, count in dropped.items()]
    return list(map(with_arguments, lines))


def with_arguments(note: str) -> str:
    """Rewrite the flags in a stored note as Python arguments. Release 0.1.0 stored flags."""
    note = note.replace("--no-percent", argument("percent", False))
    flags = {"--" + f.name.replace("_", "-"): argument(f.name) for f in fields(ReadOptions)}
    return re.sub(r"--[a-z-]+", lambda match: flags.get(match[0], match[0]), note)
