"""The options of the sketch, and of STR's truncation and ridge."""

from __future__ import annotations

from dataclasses import dataclass

from mvdask.errors import InputError
from mvdask.options.declaration import INNER_SHARE, Rule, at_least, check_options, option


@dataclass(frozen=True, kw_only=True)
class Compression:
    """How the panel is compressed. The `exact` method's answer does not depend on it.

    A sketch replaces the panel's periods by a few random combinations of them. The `str` method
    (sketch, truncate, ridge) keeps the sketch's largest factors, and adds a ridge.

    Parameters
    ----------
    size : int, optional
        The sketch's columns (s). By default 948, as in the paper.
    seed : int
        Seeds the random combinations.
    kind : {"count", "gaussian"}
        CountSketch, or a dense Gaussian sketch.
    rank : int, optional
        The factors that `str` keeps (ℓ). By default, those before the knee of the spectrum.
    energy : float, optional
        In place of `rank`, keep this share of the sketch's variance (η).
    knee_floor, knee_drop : float
        The thresholds τ and ρ of the paper's knee rule.
    ridge : float, optional
        What `str` adds to every variance (γ), per period. By default it follows from `condition`.
    condition : float
        The condition number (κ) that the default ridge gives the model.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (500, 8))
    >>> compression = mvdask.Compression(size=100, rank=3)
    >>> mvdask.optimize(returns, method="str", compression=compression).method
    'str'
    """

    # `sketch` passes `size` and `kind` on under other names, so their errors use plain words.
    size: int | None = option(
        None, "The sketch's columns.  [default: 948]", at_least(1), subject="the sketch's size"
    )
    seed: int = option(0, "The sketch's seed.")
    kind: str = option(
        "count", "The sketch's kind.", choices=("count", "gaussian"), subject="the sketch's kind"
    )
    rank: int | None = option(None, "Factors that str keeps.  [default: the knee]", at_least(1))
    energy: float | None = option(
        None, rule=Rule(lambda share: 0 < share <= 1, "above 0 and at most 1")
    )
    knee_floor: float = option(1e-3, rule=INNER_SHARE)
    knee_drop: float = option(0.9, rule=INNER_SHARE)
    ridge: float | None = option(None, "What str adds to each variance.", at_least(0))
    condition: float = option(
        1000.0, "Or the condition number to give it.", Rule(lambda number: number > 1, "above 1")
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.rank is not None and self.energy is not None:
            raise InputError("give `rank` or `energy`, not both")
