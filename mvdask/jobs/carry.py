"""The weights that a step starts from, and carries from one run to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mvdask.errors import InputError
from mvdask.formatting import by_name
from mvdask.jobs.accounts import Account
from mvdask.jobs.delisting import carrying
from mvdask.jobs.step import FinishedStep, JobContext, digest, file_checksum
from mvdask.notices import collecting, warn
from mvdask.options.mandate import Constraints
from mvdask.options.table import Table, path_of
from mvdask.panel.revisions import REVISED_FROM
from mvdask.panel.source import Source
from mvdask.panel.store import Store
from mvdask.portfolio.result import Portfolio
from mvdask.tables.reader import Tables


@dataclass
class Carry:
    """The holdings of the step `name`, as its `settings` give them and the job's state has them."""

    name: str
    context: JobContext
    settings: Any
    delist_after: int | str | None
    account: Account | None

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
        call["constraints"] = self._starting_from(memo["held"], panel)
        if before and carried is not None and "capital" in call:
            memo["held_shares"] = _shares_of(carried, before.memo, call["constraints"], store)
            call.setdefault("previous_shares", memo["held_shares"])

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


def to_carry(result: Portfolio, decimals: int | None) -> dict[str, Any]:
    """The holdings as written, for the memo: the next trades must start from the rounded ones."""
    from mvdask.report.weights import rounded

    if orders := result.allocation:
        return {"weights": by_name(orders.weights), "shares": by_name(orders.shares.dropna())}
    weights = result.weights
    if decimals is not None:
        weights = rounded(weights[weights != 0], decimals, result.frozen)
    return {"weights": by_name(weights[weights != 0])}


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
