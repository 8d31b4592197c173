"""What a build can start from: the stored sketch, or the progress of a build that was killed."""

from __future__ import annotations

import logging

from mvdask.errors import InputError
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.sketches.file import SketchFile
from mvdask.sketches.match import check_checksums, compare_returns, place, probe
from mvdask.sketches.sketch import Sketch, head_of, raw_sums
from mvdask.sketches.update import AlignedSketch, is_of_use
from mvdask.stream.sketch import Sketching

logger = logging.getLogger("mvdask")


def matched(runner: Runner, file: SketchFile, panel: Source) -> AlignedSketch:
    """The file's sketch, checked against the panel but for its seals."""
    stored = Sketch.open(file.location.url, storage_options=file.location.storage_options)
    head = place(head_of(stored), panel, file.name)
    sums = raw_sums(stored, head)
    if head.fingerprint is None:
        window = panel.rows(head.first_row, head.stop_row)
        compare_returns(runner, head, probe(head.sketching, sums), window, file.name)
    return AlignedSketch(head, sums)


def resumed(
    runner: Runner,
    progress: SketchFile,
    panel: Source,
    sketching: Sketching,
    first: int,
    stop: int,
    stored: AlignedSketch | None,
) -> AlignedSketch | None:
    """What a killed build had saved, if it is of this panel and brings this build nearer."""
    if not progress.location.exists():
        return None
    try:
        head = place(progress.read_head()[0], panel, progress.name)
        is_behind = (
            stored
            and is_of_use(stored.head, first, stop)
            and (head.stop_row <= stored.head.stop_row)
        )
        if head.sketching == sketching and is_of_use(head, first, stop) and not is_behind:
            held = matched(runner, progress, panel)
            if held.head.fingerprint:
                check_checksums(runner, held.head.fingerprint.seals, panel, progress.name)
            logger.info("going on from the saved progress, after %s", head.times[-1])
            return held
    except InputError:
        pass  # It is only a short cut, and a fault of the panel's will be met again.
    logger.info("the saved progress is of another build or panel: leaving it out")
    return None
