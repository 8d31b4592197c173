import pytest

from mvdask.ingestion.assembly import build, staging
from mvdask.ingestion.formats import parts, tables


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Puts the edges of blocks, parts, runs, bands and chunks all through a small panel."""
    monkeypatch.setattr(tables, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(parts, "PART_BYTES", 5000)
    monkeypatch.setattr(staging, "_LEAST_TASK_BYTES", 1000)
    monkeypatch.setattr(staging, "RUN_CELLS", 100)
    monkeypatch.setattr(staging, "BAND_BYTES", 1500)
    monkeypatch.setattr(staging, "_INDEX_ENTRIES", 4)
    monkeypatch.setattr(build, "rows_per_block", lambda columns: 8)
