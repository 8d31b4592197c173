"""What a store remembers of its input, so that an append continues where the last one ended."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.assembly.returns import CUT
from mvdask.ingestion.assembly.rules import DataRules, detect_rules
from mvdask.ingestion.notes import Notes, quoted
from mvdask.ingestion.options import ReadOptions, argument, grid_step, session_spans
from mvdask.ingestion.parsing.bars import Bars
from mvdask.ingestion.parsing.times import NAIVE
from mvdask.ingestion.updates import Split
from mvdask.panel.store import Store

# A state is saved as the lowest version that holds it, so that earlier releases can append to it.
VERSION = 3
_EXACT = 1e-12
NEVER = np.iinfo(np.int64).max
# These shape the panel, so every append has the same; each with what makes two values equal.
_FIXED: dict[str, Any] = {"session": session_spans, "every": grid_step, "max_move": float}
_OF_VERSION_3 = ("log_returns", "bar_label", "bar_length")
_INHERITED = (*_FIXED, "timezone", "file_timezone", *_OF_VERSION_3)


@dataclass(frozen=True)
class State:
    """Saved in a store's attributes. The field names are part of the format on disk."""

    kind: str
    percent: bool | None
    date_order: str | None
    options: dict[str, Any]
    # The first timestamp of a panel of prices, which has no row.
    origin: int | None
    # How many assets the busiest and the thinnest bar of the last day have.
    last_day: tuple[int, int]
    returns_present: int | None
    last_prices: np.ndarray
    first_times: np.ndarray
    cuts: np.ndarray
    # See `DataRules.seams`.
    seams: np.ndarray
    # The relative error of each asset's prices. A revision works some out from stored returns.
    slack: np.ndarray = field(default_factory=lambda: np.empty(0))
    # The present name for each former one.
    renames: dict[str, str] = field(default_factory=dict)
    splits: tuple[Split, ...] = ()
    # `damage.undoing` of the last chunks' returns. Releases before 0.3.0 leave it out.
    last_chunk: np.ndarray = field(default_factory=lambda: np.empty(0))
    # See `view_store.record_of`.
    view: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def empty(cls, kind: str, present: int | None = 0) -> State:
        nothing = np.empty(0), np.empty(0, np.int64), np.empty(0, CUT), np.empty((0, 2), np.int64)
        return cls(kind, None, None, {}, None, (0, 0), present, *nothing)

    @classmethod
    def of(cls, store: Store) -> State:
        name, saved = store.location.name, store.attributes.get("ingest")
        if not store.attributes["dated"]:
            raise InputError(f"{name} is undated, so nothing says which rows are new: ingest anew")
        if saved is None:
            return cls.empty("returns", present=None).widened(len(store.assets))
        if saved["version"] > VERSION:
            raise InputError(f"{name} was ingested by a later mvdask: upgrade to append to it")
        arrays = np.load(io.BytesIO(base64.b64decode(saved["arrays"])), allow_pickle=False)
        saved = {**arrays, **saved, "splits": tuple(Split(*s) for s in saved.get("splits", ()))}
        state = cls(**{f.name: saved[f.name] for f in fields(cls) if f.name in saved})
        return state.widened(len(store.assets))

    def saved(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {name: v for name, v in values.items() if isinstance(v, np.ndarray)}
        np.savez_compressed(packed := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        plain = {name: value for name, value in values.items() if name not in arrays}
        version = 2 if self.renames or self.splits else 1
        version = 3 if self.options.keys() & _OF_VERSION_3 or "options" in self.view else version
        return {"version": version, **plain, "arrays": base64.b64encode(packed.getvalue()).decode()}

    def widened(self, assets: int) -> State:
        more = assets - len(self.last_prices)
        return replace(
            self,
            last_prices=np.append(self.last_prices, np.full(more, np.nan)),
            first_times=np.append(self.first_times, np.full(more, NEVER)),
            slack=np.append(self.slack, np.full(assets - len(self.slack), _EXACT)),
        )

    def inherit(self, options: ReadOptions, name: str) -> ReadOptions:
        """Add the options that the store was made with, and refuse any that contradict them."""
        for option, meaning in _FIXED.items():
            given, stored = getattr(options, option), self.options.get(option)
            if given and (not stored or meaning(given) != meaning(stored)):
                made = (
                    f"with {argument(option, stored)}" if stored else f"without {argument(option)}"
                )
                raise InputError(
                    f"{name} was made {made}, and an append cannot change that: leave out "
                    f"{argument(option)}, or ingest everything again with `overwrite=True`"
                )
        inherited = {k: v for k, v in self.options.items() if getattr(options, k) is None}
        if not self.options.keys() & {"bar_label", "bar_length"}:
            if options.bar_label == "start":
                raise InputError(
                    f"{name} has its times as its files wrote them, and an append keeps to that: "
                    "leave out `bar_label`, or ingest everything again with `overwrite=True`"
                )
            inherited["bar_label"] = "end"
        return replace(options, **inherited)


def inherited_options(options: ReadOptions) -> dict[str, Any]:
    return {name: value for name in _INHERITED if (value := getattr(options, name))}


def simulated_error(name: str, misfit: str) -> InputError:
    return InputError(
        f"{misfit}, and {name} is a simulated market: delete it, and a job's records with it, or "
        "name another store"
    )


def stored_times(store: Store, state: State) -> np.ndarray:
    """The time of every stored bar, the first price's included."""
    times = store.times.as_unit("ns").asi8
    return times if state.origin is None else np.append(state.origin, times)


def append_rules(
    samples: list[Bars], options: ReadOptions, notes: Notes, name: str, state: State, zone: str
) -> DataRules:
    """The rules for an append. What a few new bars leave unclear is taken from the store."""
    # The store's zone is known, whatever the files leave open.
    clocked = replace(options, session=None)
    try:
        found = detect_rules(samples, clocked, Notes())
    except InputError:
        percent = bool(state.percent) if options.percent is None else options.percent
        found = detect_rules(samples, replace(clocked, kind=state.kind, percent=percent), Notes())
    label = samples[0].label
    if state.kind != (kind := options.kind or found.kind):
        if state.returns_present is None:
            raise simulated_error(name, f"{label} holds {kind}")
        raise InputError(
            f"{label} holds {kind}, but {name} was made from {state.kind}: append {state.kind}"
            + (
                ""
                if options.kind
                else f", or pass {argument('kind', state.kind)} if that is what they are"
            )
        )
    percent = found.percent
    if options.percent is None and samples[0].percent is None and not samples[0].from_python:
        if percent and state.percent is False:
            raise InputError(
                f"{label} seems to be in percent, unlike the earlier files of {name}: pass "
                "`percent=True` or `percent=False`"
            )
        percent = percent or bool(state.percent)
    if percent and options.percent is None:
        notes.guess("the returns are in percent (`percent=False`)")
    if zone != NAIVE and options.timezone not in (None, zone) and options.session:
        raise InputError(
            f"{name} is in {zone}, not {quoted(options.timezone)}: see `file_timezone`"
        )
    return DataRules(
        options, state.kind, percent, zone, seams=state.seams, bar_length=found.bar_length
    )
