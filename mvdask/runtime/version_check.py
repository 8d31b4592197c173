"""Checks a worker's version of mvdask before running a call there.

It is pickled by value for workers that may lack mvdask, so it imports nothing of ours.
"""

from __future__ import annotations

import asyncio
import pickle
import sys
from typing import Any

import cloudpickle


async def call_if_same_version(version: str, pickled_call: bytes) -> tuple[str | None, Any]:
    """The version of mvdask here, and the call's result if that is `version`."""

    def attempt() -> tuple[str | None, Any]:
        try:
            import mvdask
        except ImportError:
            return None, None
        found = getattr(mvdask, "__version__", None)
        return found, pickle.loads(pickled_call)() if found == version else None

    # Imports take seconds, and must not hold up the worker's heartbeat.
    return await asyncio.to_thread(attempt)


cloudpickle.register_pickle_by_value(sys.modules[__name__])
