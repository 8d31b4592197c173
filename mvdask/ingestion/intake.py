"""The first pass: settle the rules from a few parts, then stage all of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from mvdask.ingestion import parts as part_sizes
from mvdask.ingestion.bars import Bars
from mvdask.ingestion.crew import TASKS_A_THREAD, Crew, set_going
from mvdask.ingestion.notes import Notes, Reading
from mvdask.ingestion.parts import Part
from mvdask.ingestion.rules import (
    Rules,
    settle_rules,
)
from mvdask.ingestion.sources import nothing_in
from mvdask.ingestion.staging import Staged, merge, stage_parts
from mvdask.ingestion.stamps import NAIVE
from mvdask.ingestion.state import State, continued_rules, stored_times
from mvdask.panel.store import Store

_SAMPLED_PARTS = 8
_LEAST_TASK_BYTES = 2 * 2**20


def stage_all(
    crew: Crew, store: Store | None, state: State | None, parts: list[Part], reading: Reading
) -> tuple[Rules, Staged, list[Part]]:
    set_going(crew.scratch)
    settle: Any = settle_rules
    if store and state:
        zone = store.attributes["timezone"] or NAIVE
        settle = partial(continued_rules, name=store.location.name, state=state, zone=zone)
    spread = parts[:: -(-len(parts) // _SAMPLED_PARTS) or 1]
    for sample in (spread, parts):
        [(rules, notes)] = crew.run("survey", None, [partial(_survey, sample, reading, settle)])
        if rules:
            break
    reading.notes.absorb(notes)
    if rules is None:
        if not store:
            raise nothing_in(parts, reading.notes)
        rules = Rules(reading.options, "", False, NAIVE)
        return rules, Staged(crew.scratch, None), parts
    if store and state:
        rules = replace(rules, stored_until=int(stored_times(store, state)[-1]))
    total = sum(part.weight for part in parts)
    share = total // (TASKS_A_THREAD * crew.runner.threads)
    edges = _groups(parts, min(max(share, _LEAST_TASK_BYTES), part_sizes.PART_BYTES))
    read = partial(stage_parts, crew.scratch, rules, reading)
    jobs = [partial(read, start, parts[start:stop]) for start, stop in pairwise(edges)]
    [staged] = crew.run("read", total, jobs, merge=merge)
    reading.notes.absorb(staged.notes)
    return rules, staged, parts


def _survey(
    parts: list[Part], reading: Reading, settle: Any, meter: Any
) -> tuple[Rules | None, Notes]:
    """The rules that the first bars of a few parts call for; None if all are empty."""
    reading, notes = reading.fresh(), Notes()
    firsts = (bars for part in parts for bars in islice(part.read(reading), 1))
    samples: list[Bars] = [_top(bars) for bars in islice(firsts, _SAMPLED_PARTS)]
    return (settle(samples, reading.options, notes), notes) if samples else (None, reading.notes)


def _top(bars: Bars) -> Bars:
    """Enough to judge by, and a copy, so that the block can go."""
    rows = max(2_000_000 * len(bars.times) // max(bars.values.size, 1), 1)
    return bars.take(np.arange(len(bars.times))[-rows:])


def _groups(parts: list[Part], weight: int) -> list[int]:
    edges, load = [0], 0
    for index, part in enumerate(parts):
        if load and load + part.weight > weight:
            edges.append(index)
            load = 0
        load += part.weight
    return [*edges, len(parts)]
