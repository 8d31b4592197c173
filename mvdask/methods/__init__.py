"""The ways from a risk model and a mandate to weights: exact, full, sketch and str."""

from __future__ import annotations

from mvdask.methods.cardinality import CardinalityMethod
from mvdask.methods.compressed import SketchMethod, StrMethod
from mvdask.methods.exact.method import ExactMethod
from mvdask.methods.full import FullMethod
from mvdask.methods.interface import Method
from mvdask.options.settings import Settings

_METHODS = {"exact": ExactMethod, "full": FullMethod, "sketch": SketchMethod, "str": StrMethod}


def method_for(settings: Settings, name: str | None = None) -> Method:
    """The method that the settings choose, or the one called `name`."""
    method = _METHODS[name or settings.method](settings)  # type: ignore[abstract]
    is_searched = method.is_exact and settings.constraints.limits_holdings
    return CardinalityMethod(settings, method) if is_searched else method
