"""How many assets may be held, and how small a position may be."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mvdask.errors import InputError
from mvdask.solver.mandate import Mandate

# An asset's side. `HELD` is of either sign, where there is no least size. `OPEN` is undecided.
SHORT, OUT, LONG, HELD, OPEN = -1, 0, 1, 2, 3


class Impossible(InputError):
    """It is proven that no weights meet the limits."""


class NoneFound(InputError):
    """The search met no weights within the limits, which proves nothing."""


@dataclass(frozen=True)
class CardinalityLimits:
    """At most `most` weights are not zero, and each of those is at least `least` in size."""

    most: int
    least: np.ndarray
    seconds: float | None = None
    # Only a bound's own case may ask for a least number of holdings.
    fewest: int = 0

    @property
    def names(self) -> str:
        given = {"`max_holdings`": self.most < len(self.least), "`min_position`": self.least.any()}
        return " and ".join(name for name in given if given[name]) or "`max_holdings`"

    def allows(self, x: np.ndarray) -> bool:
        return bool(np.count_nonzero(x) <= self.most and not self.is_too_small(x).any())

    def is_too_small(self, x: np.ndarray) -> np.ndarray:
        return (x != 0) & (np.abs(x) < self.least)

    def sides(self, x: np.ndarray) -> np.ndarray:
        return np.where((self.least > 0) | (x == 0), np.sign(x), HELD).astype(np.int8)

    def bounds(self, mandate: Mandate, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights' ranges on these sides. They cross where a side is not allowed."""
        lower = np.where(sides == LONG, np.maximum(mandate.lower, self.least), mandate.lower)
        upper = np.where(sides == SHORT, np.minimum(mandate.upper, -self.least), mandate.upper)
        is_out = sides == OUT
        return (
            np.where(is_out, np.maximum(lower, 0.0), lower),
            np.where(is_out, np.minimum(upper, 0.0), upper),
        )

    def tightened(self, mandate: Mandate) -> Mandate:
        """With no bound between zero and the least position."""
        lower, upper = mandate.bounds
        lower = np.where(self.is_too_small(lower), self.least * (lower > 0), lower)
        upper = np.where(self.is_too_small(upper), -self.least * (upper < 0), upper)
        return replace(mandate, lower=lower, upper=upper)

    def impossible(self) -> Impossible:
        return Impossible(
            f"no portfolio can meet {self.names} together with the other limits and any target: "
            "loosen one of them"
        )

    def none_found(self, detail: str = "") -> NoneFound:
        cure = "loosen a limit" + ("" if self.seconds is None else ", or raise `time_limit`")
        return NoneFound(
            f"the search found no portfolio that meets {self.names} together with the other "
            f"limits{detail}, though one may exist: {cure}"
        )


def is_required(mandate: Mandate) -> np.ndarray:
    """Which assets' bounds rule out a weight of zero."""
    return (mandate.lower > 0) | (mandate.upper < 0)
