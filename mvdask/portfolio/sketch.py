"""`sketch`: builds a panel's sketch, or brings a stored one up to date."""

from __future__ import annotations

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from mvdask.estimation.prepared import open_panel_of
from mvdask.ingestion.options import ReadOptions
from mvdask.options.prepare import PrepareSettings
from mvdask.panel.location import Location
from mvdask.runtime.gpu_use import fitted_to_gpu
from mvdask.runtime.runner import client_of_task, current_client
from mvdask.sketches.build import SketchBuild
from mvdask.sketches.file import SketchFile
from mvdask.sketches.sketch import Sketch
from mvdask.stream.resident import send_rows


def sketch(
    source: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    size: int | None = None,
    seed: int | None = None,
    sketch_kind: str | None = None,
    start: Any = None,
    end: Any = None,
    window: int | str | None = None,
    update: bool = False,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    wait: bool = True,
    device: str = "auto",
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Compress a window of a panel into a `Sketch`, for ``optimize(..., sketch=...)``.

    Parameters
    ----------
    source : path, URL, DataFrame or array
        The panel, in any form that `optimize` takes. A sketch of a store can later be checked
        against it without reading the returns again.
    out : path or URL, optional
        Where to save the sketch. Progress is saved too, so the same call resumes a killed build.
    size : int, optional
        The number of columns that the bars are compressed to: 948, or the stored sketch's.
    seed : int, optional
        The seed of the random projection: 0, or the stored sketch's.
    sketch_kind : {"count", "gaussian"}, optional
        The random projection: CountSketch, or the stored sketch's.
    start, end : date, timestamp or row label, optional
        The first and last bars, both included. By default an update keeps the stored start and
        runs to the panel's last bar.
    window : int or str, optional
        Instead of `start`, keep only the latest bars, now and at each update: a number of bars, or
        a duration such as "60d", "6mo" or "2y".
    update : bool
        Bring the sketch at `out` up to date, or build it if there is none.
    overwrite : bool
        Replace the sketch at `out`. A file that is not a sketch is never replaced.
    checkpoint_every : int, optional
        The number of bars between saves of the progress. By default, elapsed time decides.
    wait : bool
        If False, return a future at once. With a Dask client it is a Dask future, and a worker
        runs the build.
    device : {"auto", "cpu", "cuda"}
        Where to compute. "auto" uses a GPU if there is a working one.
    read : ReadOptions, optional
        How to read files, or which view of a panel to take.
    storage_options : mapping, optional
        Passed to fsspec for URLs.

    Returns
    -------
    Sketch, or a future of one if `wait` is False
        It takes about 8 × size × assets bytes.

    Examples
    --------
    >>> mvdask.synth("to_sketch.zarr", assets=20, periods=500)
    >>> first = mvdask.sketch("to_sketch.zarr", "recent.sketch", size=32, window=400)
    >>> len(first.times), first.factor.shape
    (400, (20, 32))
    >>> mvdask.sketch("to_sketch.zarr", "recent.sketch", update=True).size
    32
    """
    build = SketchBuild(
        out=None if out is None else SketchFile(out, storage_options),
        size=size,
        seed=seed,
        sketch_kind=sketch_kind,
        start=start,
        end=end,
        window=window,
        update=update,
        overwrite=overwrite,
        checkpoint_every=checkpoint_every,
    )

    how = PrepareSettings(
        None, start=start, end=end, device=device, read=read, storage_options=storage_options
    )

    def attempt() -> Sketch:
        build.stored_head()  # Refuse a bad `out` before reading the source.
        with (
            client_of_task(),
            open_panel_of(source, how) as (panel, runner_for),
            build.out.locked() if build.out else nullcontext(),
            runner_for(panel.size) as runner,
        ):
            send_rows(runner, panel)
            return build.run(runner, panel)

    # A closure, because Dask logs a failed task's arguments, and these may hold credentials.
    def run() -> Sketch:
        return fitted_to_gpu(attempt)()

    if wait:
        return run()
    source = _absolute(source)
    if client := current_client():
        return client.submit(run, key=f"build-sketch-{os.urandom(16).hex()}")
    pool = ThreadPoolExecutor(1)
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future


def _absolute(source: Any) -> Any:
    """Workers have working directories of their own."""
    if isinstance(source, list | tuple):
        return [_absolute(each) for each in source]
    return Location(source).url if isinstance(source, str | os.PathLike) else source
