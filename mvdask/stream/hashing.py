"""A sketch's randomness, as a function of the seed and each bar's key alone.

Stored sketches depend on every bit of this: a change here needs a new format version.
"""

from __future__ import annotations

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _hashes(keys: np.ndarray, seed: int) -> np.ndarray:
    salt = _mix(np.array([seed % 2**64], np.uint64) + _GOLDEN)
    return _mix(_mix(keys.astype(np.int64).view(np.uint64) + _GOLDEN) ^ salt)


def buckets_and_signs(keys: np.ndarray, seed: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    hashes = _hashes(keys, seed)
    buckets = (hashes >> np.uint64(1)) % np.uint64(size)
    return buckets.astype(np.int32), 1.0 - 2.0 * (hashes & np.uint64(1))


def gaussian_rows(keys: np.ndarray, seed: int, size: int) -> np.ndarray:
    """These bars' rows of a Gaussian Φ, with entries N(0, 1/size)."""
    from scipy.special import ndtri

    words = _mix(_hashes(keys, seed)[:, None] + _GOLDEN * np.arange(1, size + 1, dtype=np.uint64))
    return ndtri(((words >> np.uint64(12)) + 0.5) / 2**52) / np.sqrt(size)
