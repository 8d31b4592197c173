"""Tells a sketch that its store has outdated by a revision from a sketch of another panel."""

from __future__ import annotations

import numpy as np

from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import ATTRIBUTE
from mvdask.panel.revisions import REVISED_FROM
from mvdask.panel.source import Source
from mvdask.panel.store import root_document
from mvdask.sketches.head import Head


def is_outdated(head: Head, panel: Source) -> bool:
    """Whether the panel is a revised store, and agrees with the sketch up to its first revision.

    A view needs no revision for that: an append may add to its last bar.
    """
    if head.view != panel.view:
        return False
    if panel.view:
        has_assets = set(head.assets.map(str)) <= set(panel.assets.map(str))
        return has_assets and bool(np.isin(head.keys, panel.keys()).all())
    reader = panel.reader
    if not isinstance(reader, ChunkReader) or not head.is_dated:
        return False
    attributes = (root_document(reader.location) or {}).get("attributes", {}).get(ATTRIBUTE, {})
    if (since := attributes.get(REVISED_FROM)) is None:
        return False
    renames = attributes["ingest"].get("renames", {})
    if not {renames.get(name, name) for name in head.assets} <= set(panel.assets):
        return False
    keys = panel.keys()
    if not np.isin(head.keys[head.keys < since], keys).all():
        return False
    if not (head.fingerprint and head.fingerprint.applies_to(reader)):
        return True
    changed = head.fingerprint.first_changed_row(reader)
    return changed is None or changed + panel.chunk_rows > int(np.searchsorted(keys, since))
