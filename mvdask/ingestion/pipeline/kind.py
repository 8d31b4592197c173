"""Whether numbers are prices or returns, and whether returns are in percent."""

from __future__ import annotations

import numpy as np

from mvdask.ingestion.parsing.vocabulary import CRSP_CODES

# What data libraries write for a missing return.
SENTINELS = (-99.99, -999.0, -999.99, -9999.0)
STATE_THE_KIND = 'pass `kind="prices"` or `kind="returns"` (returns are such as 0.01, not 1.01)'
_MOST_ROWS, _MOST_COLUMNS = 512, 64


def subsample(values: np.ndarray) -> np.ndarray:
    """A small sample of a (time, asset) matrix: its last rows, and some earlier ones."""
    values = np.asarray(values)
    values = values.reshape(len(values), -1) if values.size else np.empty((0, 1))
    values = values[:, :: max(values.shape[1] // _MOST_COLUMNS, 1)]
    if len(values) > _MOST_ROWS:
        half = _MOST_ROWS // 2
        values = np.concatenate([values[: -half : len(values) // half], values[-half:]])
    values = values.astype(np.float64)
    values[~np.isfinite(values) | np.isin(values, SENTINELS)] = np.nan
    return values


def detect_kind(samples: list[np.ndarray]) -> str | None:
    """Either "prices" or "returns", or None if unclear, from subsamples in time order."""
    values = np.concatenate([sample.ravel() for sample in samples])
    values = values[np.abs(values) > 0]
    if not len(values):
        return "returns"
    negative, typical = np.mean(values < 0), np.median(np.abs(values))
    # Prices stay near their last value, and returns do not.
    steps = np.concatenate(
        [
            (np.abs(np.diff(s, axis=0)) / np.where(s[1:] == 0, np.nan, np.abs(s[1:]))).ravel()
            for s in samples
        ]
    )
    steps = steps[~np.isnan(steps)]
    step = np.median(steps) if len(steps) else np.nan
    if negative >= 0.15:
        return None if step < 0.1 and len(steps) >= 20 else "returns"
    if step > 0.3 and typical < 0.5:
        return "returns" if negative else None
    if negative > 0.02 and not step < 0.1:
        return None
    if np.isnan(step) and values.max() < 1:
        return None
    return None if _gross_returns(samples, values) else "prices"


def _gross_returns(samples: list[np.ndarray], values: np.ndarray) -> bool:
    """Whether values near 1 are gross returns. A pegged price drifts, and these do not."""
    if abs(np.median(values) - 1) > 0.05 or np.quantile(np.abs(values - 1), 0.9) > 0.3:
        return False
    near = np.concatenate([np.abs(s[1:] - s[:-1]).ravel() for s in samples])
    far = np.concatenate([np.abs(s[10:] - s[:-10]).ravel() for s in samples])
    near, far = near[near > 0], far[far > 0]
    return len(far) >= 40 and len(near) > 0 and bool(np.median(far) < 1.4 * np.median(near))


def detect_percent(samples: list[np.ndarray]) -> bool | None:
    """Whether returns are in percent, as many values below -1 show. None if unclear."""
    values = np.concatenate([sample.ravel() for sample in samples])
    values = values[(np.abs(values) > 0) & ~np.isin(values, CRSP_CODES)]
    if not len(values):
        return False
    typical = np.median(np.abs(values))
    if np.mean(values < -1) > 0.002 and typical > 0.05:
        return True
    return None if typical > 0.25 else False


def looks_like_prices(sample: np.ndarray) -> bool:
    """Whether rows of a (time, asset) panel are clearly prices. It reads few of them."""
    return detect_kind([subsample(sample)]) == "prices"


def looks_like_gross_returns(sample: np.ndarray) -> bool:
    sample = subsample(sample)
    values = sample[np.abs(sample) > 0]
    return len(values) > 0 and _gross_returns([sample], values)
