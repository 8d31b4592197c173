"""What the public functions that solve have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from mvdask.allocators import allocator_for
from mvdask.errors import NotCertifiedError
from mvdask.notices import collecting
from mvdask.options.declaration import takes
from mvdask.options.settings import Settings
from mvdask.portfolio.result import Result
from mvdask.runtime.gpu_use import fitted_to_gpu

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")
Found = TypeVar("Found", bound=Result)


def verb(kind: Callable[P, T]) -> Callable[[Callable[[T], R]], Callable[P, R]]:
    """Make a public function of a function of settings, with its own warnings and GPU fallback."""
    return lambda run: collecting()(takes(kind)(fitted_to_gpu(run)))


def certified(result: Found, settings: Settings) -> Found:
    """Return the result, or raise `NotCertifiedError` with it if its method owes a proof."""
    if allocator_for(settings).method.must_certify and not result.certified:
        raise NotCertifiedError(
            f"not certified: {result._shortfall()}, above the tolerance of "
            f"{settings.tolerance:g}; raise `max_iterations` or `tolerance`",
            result,
        )
    return result
