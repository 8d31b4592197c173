"""Counts the bytes of a panel that move, in a process that has the emulated GPU."""

import sys
import threading
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.panel import chunks
from tests.backends import double

moved = Counter()
_counting = threading.Lock()


def count_traffic(patch):
    """Bytes read from chunks; and float32 bytes, which only a panel has, that move otherwise.

    `copied` went up from anywhere but the memory that a chunk had just been read into.
    """
    moved.clear()
    read, put, get, last = chunks.read_checked, double.ndarray.set, double.ndarray.get, {}

    def note(**sizes):
        with _counting:
            moved.update(sizes)

    def reading(*arguments):
        payload = last[threading.get_ident()] = read(*arguments)
        note(read=len(payload))
        return payload

    def uploading(self, arr, stream=None):
        if arr.dtype == np.float32:
            is_as_read = np.shares_memory(arr, np.asarray(last.get(threading.get_ident(), 0)))
            is_pinned = any(np.shares_memory(arr, buffer) for buffer in double.device.pinned)
            note(uploaded=arr.nbytes, copied=0 if is_as_read and is_pinned else arr.nbytes)
        put(self, arr, stream)

    def downloading(self):
        caller = sys._getframe(2).f_code.co_qualname.partition(".")[0]
        # The Gram pass takes its shift from a few rows, and overlapping sums a few from before.
        if self.dtype == np.float32:
            kind = {"_typical": "shift", "_copied": "overlap"}.get(caller, "downloaded")
            note(**{kind: self.nbytes})
        return get(self)

    patch.setattr(chunks, "read_checked", reading)
    patch.setattr(double.ndarray, "set", uploading)
    patch.setattr(double.ndarray, "get", downloading)


@contextmanager
def traffic():
    with pytest.MonkeyPatch.context() as patch:
        count_traffic(patch)
        yield moved


def small_store(path, values, chunk_rows):
    times = pd.bdate_range("2020-01-01", periods=len(values))
    frame = pd.DataFrame(values, times).add_prefix("A")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mvdask.ingestion.assembly.build.rows_per_block", lambda *_: chunk_rows)
        mvdask.ingest(frame, path, options=mvdask.ReadOptions(kind="returns"), overwrite=True)
    return path
