"""Turns a job's carried holdings to cash once they have been halted for long enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvdask.estimation.halts import delisted_among
from mvdask.mandate.trading import extra_turnover
from mvdask.notices import warn
from mvdask.options.mandate import Constraints
from mvdask.panel.source import Source
from mvdask.tables.labels import some


def carrying(
    constraints: Constraints,
    held: dict[str, float],
    panel: Source,
    max_stale: int,
    delist_after: int | str | None,
) -> Constraints:
    """The constraints that start from `held`, less what is delisted by the panel's last bar."""
    names = panel.assets.astype(str)
    columns = np.flatnonzero(names.isin(list(held)))
    gone = names[columns[delisted_among(panel, columns, max_stale, delist_after)]]
    limit = constraints.max_turnover
    if len(gone):
        proceeds = sum(held[name] for name in gone)
        warn(
            f"the carried holding of {some(gone, most=10)} has been halted for so long that it "
            f"counts as cash, so {proceeds:.2%} of wealth is invested anew: to keep it, lengthen "
            "delist_after"
        )
        if limit is not None:
            limit += extra_turnover(limit, proceeds)
    kept = {name: weight for name, weight in held.items() if name not in gone}
    return replace(constraints, previous_weights=kept, max_turnover=limit)
