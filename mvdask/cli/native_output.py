"""Keeps what compiled libraries print, such as HiGHS's debug line, out of standard output."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

OUT = 1


@contextmanager
def discarding_native_output() -> Iterator[None]:
    """Point file descriptor 1 at nothing, while `sys.stdout` still reaches the reader.

    It is entered once for a command, before any thread or worker starts, so no solve has to swap
    a descriptor that other threads are writing to.
    """
    with ExitStack() as stack:
        with suppress(OSError):  # It is closed.
            stack.callback(_restore, real := os.dup(OUT))
            if _is_on_descriptor(stream := sys.stdout):
                stream.flush()
                text = stream.encoding, stream.errors
                own = stack.enter_context(open(real, "w", -1, *text, closefd=False))
                stack.enter_context(redirect_stdout(own))
            with open(os.devnull, "wb") as nothing:
                os.dup2(nothing.fileno(), OUT)
        yield


def _is_on_descriptor(stream: object) -> bool:
    try:
        return stream.fileno() == OUT  # type: ignore[attr-defined]
    except (AttributeError, OSError, ValueError):
        return False


def _restore(real: int) -> None:
    # C keeps a buffer of its own, which it would otherwise write out when the process ends.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
    os.dup2(real, OUT)
    os.close(real)
