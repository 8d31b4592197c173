"""The rules that choose weights: mean-variance, and risk parity."""

from __future__ import annotations

from mvdask.allocators.interface import Allocator
from mvdask.allocators.mean_variance import MeanVarianceAllocator
from mvdask.allocators.risk_parity import RiskParityAllocator
from mvdask.options.settings import Settings

# The first that accepts the settings is used.
_ALLOCATORS: list[type[Allocator]] = [RiskParityAllocator, MeanVarianceAllocator]


def allocator_for(settings: Settings) -> Allocator:
    return next(kind for kind in _ALLOCATORS if kind.accepts(settings))(settings)
