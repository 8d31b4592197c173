"""Renames and splits, which a store remembers and applies to every file that it is given.

A store's prices stay in the units that each asset had before its splits. So a split changes no
earlier bar, and old files still agree with the store.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.assembly.staging import StagedBars
from mvdask.ingestion.assembly.state import NEVER, State
from mvdask.ingestion.notes import Notes, quoted
from mvdask.ingestion.parsing.bars import show_time
from mvdask.ingestion.parsing.cells import plainly_spaced
from mvdask.ingestion.parsing.times import NAIVE, UNDATED
from mvdask.ingestion.updates import Split, Update

# A column's values at times [start, stop) are multiplied by a factor.
Scaling = tuple[int, int, int, float]
_SAME_WITHIN = 1e-5


def mended_state(state: State, update: Update, known: Collection[str]) -> State:
    """Add the update's renames and splits. `known` has the names in the store and the files."""
    renames, names = dict(state.renames), {state.renames.get(name, name) for name in known}
    ratios = {(asset, date): ratio for asset, date, ratio in state.splits}
    for name in names:
        # Release 0.1.0 stored a non-breaking space, which now reads as a plain one.
        if (
            isinstance(name, str)
            and (plain := plainly_spaced(name)) != name.strip()
            and plain in names
        ):
            renames[plain] = name
    for old, new in update.renames.items():
        if old in renames and renames[old] != renames.get(new, new):
            raise InputError(
                f"{quoted(old)} is called {quoted(renames[old])} already: give `rename` that name"
            )
        if old in renames or old == new:
            continue
        if old not in names and new not in names:
            raise InputError(f"`rename` names {quoted(old)}, which is no asset here: correct it")
        renames = {k: new if v == old else v for k, v in renames.items() if k != new} | {old: new}
        ratios = {(new if k == old else k, date): ratio for (k, date), ratio in ratios.items()}
        names = names - {old} | {new}
    for asset, date, ratio in update.splits:
        if state.kind != "prices":
            raise InputError(
                "`split` applies to prices, and these are returns: append the corrected return "
                "with `revise=True`"
            )
        if renames.get(asset, asset) not in names:
            raise InputError(f"`split` names {quoted(asset)}, which is no asset here: correct it")
        ratios[renames.get(asset, asset), date] = ratio
    splits = tuple(Split(*key, ratio) for key, ratio in sorted(ratios.items()) if ratio != 1)
    return replace(state, renames=renames, splits=splits)


def split_scalings(
    state: State, assets: pd.Index, zone: str, applied: tuple[Split, ...] = ()
) -> list[Scaling]:
    """What makes prices that have the `applied` splits into ones that have the state's."""
    factors = {(asset, date): ratio for asset, date, ratio in state.splits}
    for asset, date, ratio in applied:
        factors[asset, date] = factors.get((asset, date), 1) / ratio
    return [
        (assets.get_loc(asset), day_start(date, zone), NEVER, factor)
        for (asset, date), factor in factors.items()
        if factor != 1
    ]


def day_start(date: str, zone: str) -> int:
    if zone == UNDATED:
        raise InputError("the rows are undated, so `split` has no date to apply from: leave it out")
    day = pd.Timestamp(date).as_unit("ns")
    return (day if zone == NAIVE else day.tz_localize(zone, True, "shift_forward")).value


def scale(values: np.ndarray, times: np.ndarray, scalings: list[Scaling]) -> np.ndarray:
    for column, start, stop, factor in scalings:
        values[slice(*np.searchsorted(times, [start, stop])), column] *= factor
    return values


def in_columns(
    values: np.ndarray, times: np.ndarray, columns: np.ndarray, assets: pd.Index, zone: str
) -> np.ndarray:
    """Move each column to its place among `assets`. An asset's two names share one."""
    result = np.full((len(values), len(assets)), np.nan)
    places, firsts = np.unique(columns, return_index=True)
    result[:, places] = values[:, firsts]
    for column in np.setdiff1d(np.arange(len(columns)), firsts):
        one, other = result[:, columns[column]], values[:, column]
        if (differ := np.abs(one - other) > _SAME_WITHIN * np.abs(one)).any():
            row = differ.argmax()
            raise InputError(
                f"{quoted(assets[columns[column]])} is {one[row]:.7g} under one of its names and "
                f"{other[row]:.7g} under another at {show_time(times[row], zone)}: if these are "
                "two assets, correct `rename`, or give one another name in the files"
            )
        np.copyto(one, other, where=np.isnan(one))
    return result


@dataclass(kw_only=True)
class MendedBars(StagedBars):
    """The given bars under their present names and with their splits undone."""

    given: StagedBars
    # The panel's column for each of the given ones.
    columns: np.ndarray
    names: pd.Index
    zone: str
    scalings: list[Scaling] = field(default_factory=list)

    def matrix(self, times: np.ndarray, notes: Notes | None = None) -> np.ndarray:
        values = self.given.matrix(times, notes)
        values = in_columns(values, times, self.columns, self.names, self.zone)
        return scale(values, times, self.scalings)


def arranged(given: StagedBars, assets: pd.Index, state: State, zone: str) -> StagedBars:
    """The given bars in the panel's columns."""
    former = [name for name in given.assets if name in state.renames]
    given.arrange([*assets, *former])
    if not (former or state.splits):
        return given
    return MendedBars(
        given.scratch,
        given.duplicates,
        assets={asset: column for column, asset in enumerate(assets)},
        given=given,
        columns=assets.get_indexer([state.renames.get(name, name) for name in given.assets]),
        names=assets,
        zone=zone,
        scalings=split_scalings(state, assets, zone),
    )
