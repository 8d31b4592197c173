"""A `cached_property` that takes no lock, as in Python 3.12.

In Python 3.11 all the objects of a class share one lock for each such property. A thread that
waits for a shared pass inside one would keep the rest of its team from asking for that pass.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        def __init__(self, function: Callable) -> None:
            super().__init__(function)
            self.lock = nullcontext()
