"""`prepare`: open a panel once, for any number of questions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace

from mvdask.estimation.prepared import PreparedPanel
from mvdask.ingestion.inputs import open_source, store_among
from mvdask.notices import collecting
from mvdask.options.declaration import takes
from mvdask.options.prepare import PrepareSettings
from mvdask.panel import calendar
from mvdask.panel.arrays import ArrayReader
from mvdask.panel.coverage import warn_if_unfilled
from mvdask.runtime.memo import Memo
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import declare_store
from mvdask.stream.resident import keep_rows

# What is remembered takes at most this share of the solving worker's memory, and this many bytes.
MEMORY_SHARE, MOST_BYTES = 0.2, 8_000_000_000


@takes(PrepareSettings)
def prepare(settings: PrepareSettings) -> AbstractContextManager[PreparedPanel]:
    """Open a panel once, so that later questions of it start from what earlier ones found.

    Use it in a `with` block, and give its value to the verbs as the source. It keeps the rows
    on the workers where they fit, and remembers first passes, factor models and covariances. Each
    answer is that of a fresh call, within the tolerance. Bars that are appended meanwhile are not
    seen, and a store that is replaced is an error.

    Parameters
    ----------
    source : path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns.
    start, end : date, optional
        The part of the panel to prepare. A question may take any window within it.
    memory : int or str, optional
        The most to remember, besides the rows, such as "2GB". By default a fifth of a worker's
        memory, up to 8 GB. What was used longest ago is forgotten first.
    keep_rows, device, kind, read, storage_options
        As for `optimize`. They hold for every question.

    Returns
    -------
    context manager of PreparedPanel

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=20, periods=500)
    >>> with mvdask.prepare("panel.zarr") as panel:
    ...     found = [mvdask.optimize(panel, max_weight=cap) for cap in (0.1, 0.2)]
    >>> [each.passes for each in found]
    [1, 0]
    """
    return prepared(settings, keeps_all=True)


@contextmanager
def prepared(settings: PrepareSettings, keeps_all: bool) -> Iterator[PreparedPanel]:
    """Prepare a panel. Unless it `keeps_all` its rows now, each question keeps its own window's."""
    with ExitStack() as stack:
        with collecting() as warnings:
            whole = stack.enter_context(
                open_source(
                    settings.source, settings.read, settings.storage_options, settings.keep_rows
                )
            )
            panel = whole.rows(*calendar.window_rows(whole.times, settings.start, settings.end))
            warn_if_unfilled(whole.times, settings.start, settings.end)
        if keeps_all and isinstance(reader := panel.reader, ArrayReader):
            # The caller may change the array meanwhile.
            panel = replace(panel, reader=replace(reader, values=reader.values.copy()))
        runner = stack.enter_context(Runner(settings.device, panel.size))
        usual = int(min(MEMORY_SHARE * runner.solver.memory, MOST_BYTES))
        runner.memo = Memo(usual if (asked := settings.memory_bytes()) is None else asked)
        declare_store(runner, panel)
        if keeps_all:
            keep_rows(runner, panel, is_wanted=settings.keep_rows)
        runner.may_keep = settings.keep_rows
        is_store = store_among(settings.source, settings.storage_options) is not None
        found = PreparedPanel(panel, whole, runner, settings, warnings, is_store)
        try:
            yield found
        finally:
            found._runner = None
            runner.memo.clear()
