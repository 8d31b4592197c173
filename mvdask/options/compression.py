"""The settings of the sketch, and of STR's truncation and ridge."""

from __future__ import annotations

from dataclasses import dataclass

from mvdask.errors import InputError, require_numbers


@dataclass(frozen=True, kw_only=True)
class Compression:
    """How the panel is compressed. The `exact` method's answer does not depend on it.

    size: the sketch's columns (s); 948 by default, as in the paper.
    kind: "count" for CountSketch, or "gaussian".
    rank: the factors that STR keeps (ℓ). By default the knee rule picks it, with `knee_floor` (τ)
        and `knee_drop` (ρ); `energy` (η) keeps that share of the sketch's variance instead.
    ridge: what STR adds to every variance (γ). By default it gives the model the condition
        number `condition` (κ).
    """

    size: int | None = None
    seed: int = 0
    kind: str = "count"
    rank: int | None = None
    energy: float | None = None
    knee_floor: float = 1e-3
    knee_drop: float = 0.9
    ridge: float | None = None
    condition: float = 1000.0

    def __post_init__(self) -> None:
        require_numbers(self)
        rules = {
            "the sketch's size must be 1 or more": self.size is None or self.size >= 1,
            'the sketch\'s kind must be "count" or "gaussian"': self.kind in ("count", "gaussian"),
            "the rank must be 1 or more": self.rank is None or self.rank >= 1,
            "give a rank or an energy, not both": self.rank is None or self.energy is None,
            "the energy must be above 0 and at most 1": self.energy is None or 0 < self.energy <= 1,
            "the ridge must be 0 or more": self.ridge is None or 0 <= self.ridge < float("inf"),
            "the condition number must be above 1": self.condition > 1,
            "knee_floor and knee_drop must be between 0 and 1": (
                0 < self.knee_floor < 1 and 0 < self.knee_drop < 1
            ),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)
