"""The first rebalance of a backtest that starts from cash."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mvdask.errors import InputError
from mvdask.mandate.aligned import AlignedMandate
from mvdask.notices import warn

T = TypeVar("T")
NO_BOOK_WITHIN_MAX_TRADE = (
    "no first portfolio can be bought from cash within `max_trade`, so that purchase is not held "
    "to it: work those orders over time, or give `previous_weights`"
)
NO_BOOK_AFTER_COSTS = (
    "no first portfolio meets the objective after the costs of buying it from cash, so it is "
    "chosen before them, and still pays them: raise `holding_years`, or give `previous_weights`"
)


def bought_from_cash(aligned: AlignedMandate, allocate: Callable[[AlignedMandate], T]) -> T:
    """Allocate within `max_trade` and after costs, or failing that, with as few waived as will do.

    `max_turnover` starts at the second rebalance.
    """
    trials = [(aligned.without("max_turnover"), list[str]())]
    if aligned.has_trading_costs:
        trials.append((_before_costs(trials[0][0]), [NO_BOOK_AFTER_COSTS]))
    if aligned.settings.constraints.max_trade is not None:
        trials += [
            (m.without("max_trade"), [*said, NO_BOOK_WITHIN_MAX_TRADE]) for m, said in trials
        ]
    for mandate, messages in trials:
        try:
            found = allocate(mandate)
        except InputError as error:
            refusal = error
            continue
        for message in messages:
            warn(message)
        return found
    raise refusal


def _before_costs(aligned: AlignedMandate) -> AlignedMandate:
    free, nothing = copy.copy(aligned), np.zeros(len(aligned.assets))
    free.rates = replace(aligned.rates, trading=nothing, impact=nothing)
    return free
