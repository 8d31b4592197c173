"""The arguments of `risk_model`. Those that `optimize` has too are declared there."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mvdask.ingestion.options import ReadOptions
from mvdask.options.compression import Compression
from mvdask.options.declaration import OptionGroup, described
from mvdask.options.estimates import Estimates
from mvdask.options.settings import OptimizeSettings, Settings, check_window

_ESTIMATES = ("factors", "half_life", "horizon")
_OWN = ("source", "out", "window", "sketch")


def _as_in(kind: Any, name: str) -> Any:
    declared = kind.__dataclass_fields__[name]
    return field(default=declared.default, metadata=declared.metadata)


@dataclass(kw_only=True)
class RiskModelSettings:
    source: Any = field(kw_only=False, repr=False)
    out: str | os.PathLike[str] | None = field(
        default=None, kw_only=False, metadata=described(None)
    )
    factors: int | None = _as_in(Estimates, "factors")
    half_life: float | str | None = _as_in(Estimates, "half_life")
    horizon: int | str | None = _as_in(Estimates, "horizon")
    window: int | str | None = _as_in(OptimizeSettings, "window")
    start: Any = _as_in(Settings, "start")
    end: Any = _as_in(Settings, "end")
    min_coverage: float = _as_in(Settings, "min_coverage")
    max_stale: int = _as_in(Settings, "max_stale")
    periods_per_year: float | None = _as_in(Settings, "periods_per_year")
    keep_rows: bool = _as_in(Settings, "keep_rows")
    sketch: Any = _as_in(OptimizeSettings, "sketch")
    compression: OptionGroup[Compression] = OptionGroup(Compression)
    device: str = "auto"
    kind: str | None = None
    read: OptionGroup[ReadOptions] = OptionGroup(ReadOptions)
    storage_options: Mapping[str, Any] | None = None

    def for_window(self) -> Settings:
        """The settings under which `optimize` would estimate this model."""
        check_window(self.window, self.start)
        given = {name: value for name, value in vars(self).items() if name not in _OWN}
        estimates = Estimates(risk_model="factor", **{name: given.pop(name) for name in _ESTIMATES})
        return Settings(estimates=estimates, **given)
