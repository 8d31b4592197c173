"""The first rebalance of a backtest that starts from cash."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from mvdask.errors import InputError
from mvdask.mandate.aligned import AlignedMandate
from mvdask.notices import warn

T = TypeVar("T")
NO_BOOK_WITHIN_MAX_TRADE = (
    "no first portfolio can be bought from cash within `max_trade`, so that purchase is not held "
    "to it: work those orders over time, or give `previous_weights`"
)


def bought_from_cash(aligned: AlignedMandate, allocate: Callable[[AlignedMandate, bool], T]) -> T:
    """Allocate with regard to `max_trade` and costs, giving them up in turn if it is refused.

    `allocate` takes the first rebalance's mandate, and whether to weigh the trades from cash.
    `max_turnover` starts at the second rebalance.
    """
    has_cap = aligned.settings.constraints.max_trade is not None
    mandate, found = aligned.without("max_turnover"), None
    if has_cap:
        with suppress(InputError):
            return allocate(mandate, True)
        mandate = mandate.without("max_trade")
    if aligned.has_trading_costs:
        with suppress(InputError):
            found = allocate(mandate, True)
    if found is None:
        found = allocate(mandate, False)
        if aligned.has_trading_costs:
            warn(
                "no first portfolio meets the objective after the costs of buying it from cash, so "
                "it is chosen before them, and still pays them: raise `holding_years`, or give "
                "`previous_weights`"
            )
    if has_cap:
        warn(NO_BOOK_WITHIN_MAX_TRADE)
    return found
