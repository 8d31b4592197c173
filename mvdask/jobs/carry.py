"""The weights that a step starts from, and carries from one run to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.formatting import by_name
from mvdask.jobs.accounts import Account
from mvdask.jobs.delisting import carrying
from mvdask.jobs.position import Position
from mvdask.jobs.step import FinishedStep, JobContext, digest, file_checksum
from mvdask.jobs.view_keys import viewed
from mvdask.mandate.timeline import Timeline
from mvdask.notices import collecting, warn
from mvdask.options.mandate import Constraints
from mvdask.options.settings import OptimizeSettings
from mvdask.options.table import Table, path_of
from mvdask.panel.calendar import periods_per_year
from mvdask.panel.revisions import REVISED_FROM
from mvdask.panel.source import Source
from mvdask.panel.store import Store
from mvdask.portfolio.result import Portfolio
from mvdask.tables.reader import Tables
from mvdask.walkforward.calibration import Calibrate, RiskRecord, within_reach


@dataclass
class Carry:
    """The holdings of the step `name`, as its `settings` give them and the job's state has them."""

    name: str
    context: JobContext
    settings: Any
    delist_after: int | str | None
    account: Account | None
    decimals: int | None
    # Whether the carried weights move with the prices, and any calibration of their risk.
    drifts: bool = False
    calibrate: Calibrate | None = None

    def start(
        self,
        call: dict[str, Any],
        memo: dict[str, Any],
        before: FinishedStep | None,
        opened: tuple[Store, Source],
        last: Any,
    ) -> None:
        """Put the holdings before the bar `last` in the call's arguments, and in the memo."""
        store, panel = opened
        memo["book"] = self._previous_weights_checksum()
        carried = self._carried_weights(before, last, memo["book"])
        memo["held"] = _renamed(carried, store)
        if self.drifts or self.calibrate:
            self._follow(call, memo, before.memo if before else {}, opened, last)
        call["constraints"] = self._starting_from(memo["held"], panel)
        if before and carried is not None and "capital" in call:
            memo["held_shares"] = _shares_of(carried, before.memo, call["constraints"], store)
            call.setdefault("previous_shares", memo["held_shares"])

    def solved(self, solve: Callable[[dict[str, Any]], Portfolio], call: dict[str, Any]) -> Any:
        """Solve the started call, for the least risk if its scale puts the target out of reach."""

        def aiming_at(target: float | None) -> Portfolio:
            if target is None:
                return solve(call)
            return solve(call | {"objective": replace(call["objective"], target_volatility=target)})

        first = self.settings.estimates
        return within_reach(aiming_at, call.get("estimates", first).risk_scale, first.risk_scale)

    def finish(
        self,
        call: dict[str, Any],
        memo: dict[str, Any],
        result: Portfolio,
        opened: tuple[Store, Source],
    ) -> None:
        """Put what the next run starts from in the memo."""
        memo |= _to_carry(result, self.decimals)
        if not (self.drifts or self.calibrate):
            return
        store, panel = opened
        # The solve has already said all there is to say of these tables.
        with collecting(is_muted=True):
            settings = OptimizeSettings(None, **call, **self.context.arguments)
            times = viewed(store.source(), call).times
            aligned = Timeline(panel.assets, settings, times).at(panel.times[-1])
        position = Position.of(memo["end"], memo["weights"], result, aligned, memo.pop("record"))
        if _has_coarser_bars(call):
            position = replace(position, year=periods_per_year(store.times))
        memo["position"] = asdict(position)

    def _follow(
        self,
        call: dict[str, Any],
        memo: dict[str, Any],
        before: dict[str, Any],
        opened: tuple[Store, Source],
        last: Any,
    ) -> None:
        """Take the last position on earlier bars up to `last`, for its drift and its risk."""
        (store, panel), record, stored = opened, RiskRecord(), None
        moment = pd.Timestamp if isinstance(last, pd.Timestamp) else int
        if "weights" in before and last > moment(before["end"]):
            # A run with neither option left only its weights.
            plain = Position(before["end"], before["weights"], before["weights"])
            stored = before.get("position") or asdict(plain)
        elif "weights" in before:
            stored = before.get("earlier_position")
            if self.drifts and stored is None and memo["held"] is not None:
                warn(
                    "these bars were first run without drift, so this run starts from the same "
                    "weights again: they drift from the next bars on"
                )
        if stored:
            if _has_coarser_bars(call):  # A run may fall within such a bar.
                panel = store.source().rows(0, int(store.times.searchsorted(last, "right")))
            books = {
                key: _renamed(stored[key], store) for key in ("weights", "bought", "benchmark")
            }
            position = Position(**stored | books)
            weights, record = position.followed(panel, self.calibrate)
            if self.decimals is not None and "capital" not in call:
                # Or else rounding the new weights would trade every holding that is left alone.
                weights = _rounded(pd.Series(weights, dtype=float), self.decimals)
            if memo["held"] is not None:
                memo["held"] = weights if self.drifts else position.weights
        memo |= {"earlier_position": stored, "record": record}
        if self.calibrate:
            given = self.settings.estimates
            call["estimates"] = replace(given, risk_scale=record.scale(given.risk_scale))

    def held_names(self, is_carried: bool, assets: pd.Index) -> list[str]:
        """What the next run will start from, so that an ingest can miss their prices."""
        memo = self.context.finished.get(self.name, FinishedStep()).memo if is_carried else {}
        book = self.settings.constraints.previous_weights
        if "weights" in memo and self._previous_weights_checksum() in (None, memo.get("book")):
            return list(memo["weights"])
        if book is None:
            return []
        tables = Tables(assets, self.context.storage_options)
        # The step itself will say what is wrong with the table.
        with collecting(is_muted=True):
            try:
                weights = tables.weights(
                    book, "previous_weights", self.settings.constraints.previous_columns
                )
            except InputError:
                return []
        return list(weights.index[weights != 0])

    def _starting_from(self, held: dict[str, float] | None, panel: Source) -> Constraints:
        settings = self.settings
        if held is None:
            return _for_first_run(settings.constraints)
        return carrying(settings.constraints, held, panel, settings.max_stale, self.delist_after)

    def _previous_weights_checksum(self) -> str | None:
        if self.account:
            return self.account.checksum
        book = self.settings.constraints.previous_weights
        if path := path_of(book):
            checksum = file_checksum(self.context.location(path))
            # Another account's rows of the same file are another book.
            where = book.where if isinstance(book, Table) else None
            return digest([checksum, where]) if where else checksum
        return None if book is None else digest(book)

    def _carried_weights(
        self, before: FinishedStep | None, last: Any, book: str | None
    ) -> dict[str, float] | None:
        """The weights from the last run on earlier bars, so that a rerun trades no further."""
        if before is None or "weights" not in before.memo:
            return None
        moment = pd.Timestamp if isinstance(last, pd.Timestamp) else int
        if last < moment(before.memo["end"]):
            if self._was_dropped(before.memo["end"]):
                warn(
                    f"the bar of the last run, {before.memo['end']}, was dropped, so this one "
                    "starts from the weights that it started from: if its trades were made, give "
                    "previous_weights"
                )
                return before.memo["held"] if book == before.memo.get("book") else None
            raise InputError(
                f"the carried weights are of {before.memo['end']}, after this window's end: leave "
                "out carry_weights, or give the job another name"
            )
        if book and book != before.memo.get("book"):
            warn(
                "previous_weights is new or changed, so this run starts from it, and not from the "
                "carried weights"
            )
            return None
        return before.memo["held" if str(last) == before.memo["end"] else "weights"]

    def _was_dropped(self, end: str) -> bool:
        store = self.context.open_store()
        return REVISED_FROM in store.attributes and store.times[-1] < pd.Timestamp(end)


def _has_coarser_bars(call: dict[str, Any]) -> bool:
    return "read" in call and call["read"].every is not None


def _to_carry(result: Portfolio, decimals: int | None) -> dict[str, Any]:
    """The holdings as written, for the memo: the next trades must start from the rounded ones."""
    if orders := result.allocation:
        return {"weights": by_name(orders.weights), "shares": by_name(orders.shares.dropna())}
    return {"weights": _rounded(result.weights, decimals, result.frozen)}


def _rounded(
    weights: pd.Series, decimals: int | None, frozen: tuple[Any, ...] = ()
) -> dict[str, float]:
    from mvdask.report.weights import rounded

    if decimals is not None and weights.any():
        weights = rounded(weights[weights != 0], decimals, frozen)
    return by_name(weights[weights != 0])


def _shares_of(
    carried: dict[str, float], memo: dict[str, Any], constraints: Constraints, store: Store
) -> dict[str, float] | None:
    """The shares behind the carried weights, less any that were delisted."""
    shares = _renamed(memo.get("shares" if carried is memo["weights"] else "held_shares"), store)
    held: Any = constraints.previous_weights
    return shares and {name: count for name, count in shares.items() if name in held}


def _renamed(held: dict[str, float] | None, store: Store) -> dict[str, float] | None:
    if held is None:
        return None
    renames, weights = store.attributes.get("ingest", {}).get("renames", {}), dict[str, float]()
    for name, weight in held.items():
        name = renames.get(name, name)
        weights[name] = weights.get(name, 0.0) + weight
    return weights


def _for_first_run(constraints: Constraints) -> Constraints:
    """The first run starts from `previous_weights`, or else from cash, with any turnover."""
    if constraints.previous_weights is not None:
        return constraints
    warn(
        "there are no weights to carry yet, so this run buys from cash: to start from a "
        "portfolio, give previous_weights"
    )
    return replace(constraints, previous_weights={}, max_turnover=None)
