import os
import pickle
import signal
import struct
import subprocess
import sys
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import zarr

import mvdask
from mvdask import InputError, ReadOptions, Sketch
from mvdask.ingestion.assembly import build
from mvdask.panel.chunks import ChunkReader
from mvdask.runtime.cluster import listening_options
from mvdask.runtime.placement import Placement
from mvdask.sketches.file import SketchFile
from mvdask.sketches.sketch import head_of
from mvdask.sketches.update import SketchUpdater
from mvdask.stream.hashing import buckets_and_signs, gaussian_rows
from tests.oracles import random_returns

CHUNK = 32
RETURNS = ReadOptions(kind="returns", percent=False)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(build, "rows_per_block", lambda columns: CHUNK)


@pytest.fixture
def frame():
    values = random_returns(3, 300, 12, missing=0.03).astype(np.float32)
    times = pd.date_range("2021-01-01", periods=300, tz="America/New_York")
    return pd.DataFrame(values, times, [f"A{n:02}" for n in range(12)])


@pytest.fixture
def chunks_read(monkeypatch):
    reads, read = Counter(), ChunkReader._chunk

    def counted(self, row, column, buffer):
        reads[row] += 1
        return read(self, row, column, buffer)

    monkeypatch.setattr(ChunkReader, "_chunk", counted)
    return reads


def stored(frame, path, **options):
    mvdask.ingest(frame, path, options=RETURNS, **options)
    return path


def assert_sketch_of(sketch, frame, kind="count"):
    """Against the definition, (R − μ)'Φ/√(T − 1), with Φ written out."""
    keys = frame.index.as_unit("ns").asi8
    phi = gaussian_rows(keys, sketch.seed, sketch.size)
    if kind == "count":
        buckets, signs = buckets_and_signs(keys, sketch.seed, sketch.size)
        phi = np.eye(sketch.size)[buckets] * signs[:, None]
    values = frame[sketch.assets].fillna(0).to_numpy(float)
    expected = (values - values.mean(axis=0)).T @ phi / np.sqrt(len(frame) - 1)
    assert sketch.times.equals(frame.index)
    assert set(sketch.assets) == set(frame.columns)
    np.testing.assert_allclose(sketch.factor, expected, rtol=0, atol=1e-15)
    count, _, squares = head_of(sketch).moments.sums
    np.testing.assert_array_equal(count, frame[sketch.assets].count())
    np.testing.assert_allclose(squares, (values**2).sum(axis=0), rtol=1e-11)
    np.testing.assert_allclose(sketch.mean, values.mean(axis=0), rtol=0, atol=1e-15)


@pytest.mark.parametrize("out", ["{}/deep/s.sketch", "memory://{}/s.sketch"])
def test_a_saved_sketch_reads_back(frame, tmp_path, out):
    out, store = out.format(tmp_path), stored(frame, tmp_path / "p")
    mvdask.sketch(store, out, size=20, seed=7, start="2021-02-01", checkpoint_every=64)
    assert_sketch_of(Sketch.open(out), frame["2021-02-01":])
    filesystem, path = SketchFile(out).location.filesystem()
    assert [each for each in filesystem.find(os.path.dirname(path)) if "sketch" in each[-20:]] == [
        path
    ]


@pytest.mark.filterwarnings("ignore:excluded")
@pytest.mark.parametrize("kind", ["count", "gaussian"])
@pytest.mark.parametrize("window", [None, 70])
def test_updates_equal_a_fresh_build(frame, tmp_path, kind, window):
    # Listings that fit the spare columns and that outgrow them, a delisting and a suspension.
    for number in range(11):
        listing = 100 if number < 2 else 170
        frame[f"NEW{number}"] = frame["A00"].shift(number + 1).mask(np.arange(300) < listing)
    frame.iloc[110:, 1], frame.iloc[120:, 2] = np.nan, 0.0
    store, out = stored(frame[:90].dropna(axis=1, how="all"), tmp_path / "p"), tmp_path / "s"
    mvdask.sketch(store, out, size=16, seed=5, sketch_kind=kind, window=window)
    edges = [90, 91, 96, 97, 140, 178, 179, 200, 300]
    for known, stop in pairwise(edges):
        stored(frame[known:stop].dropna(axis=1, how="all"), store, append=True)
        mvdask.sketch(store, out, update=True)
        listed = frame[:stop].dropna(axis=1, how="all")
        assert_sketch_of(Sketch.open(out), listed[-window:] if window else listed, kind)
        start = listed.index[-window] if window else None
        fresh = mvdask.optimize(store, start=start)
        assert mvdask.optimize(store, sketch=out).excluded == fresh.excluded


def test_an_update_reads_only_the_chunks_that_enter_and_leave(frame, tmp_path, chunks_read):
    store = stored(frame[:250], tmp_path / "p")
    mvdask.sketch(store, tmp_path / "growing")
    mvdask.sketch(store, tmp_path / "rolling", window=200)
    stored(frame[250:260], store, append=True)
    for name, rows in [("growing", [7, 8]), ("rolling", [1, 7, 8])]:
        chunks_read.clear()
        mvdask.sketch(store, tmp_path / name, update=True)
        assert chunks_read == Counter(rows)


@pytest.mark.parametrize(
    ("window", "start"),
    [("40d", "2021-09-18"), ("10w", "2021-08-19"), ("6mo", "2021-04-28"), ("2y", "2021-01-01")],
)
def test_a_window_may_be_a_span_of_time(frame, tmp_path, window, start):
    store, out = stored(frame, tmp_path / "p"), tmp_path / "s"
    mvdask.sketch(store, out, size=8, window=window, end="2021-10-15")
    # The last bar is of 27 October.
    assert_sketch_of(mvdask.sketch(store, out, update=True), frame[start:])


def test_an_outlier_leaves_no_trace_when_it_leaves(frame, tmp_path):
    frame.iloc[5, 3] = 1e7
    store, out = stored(frame, tmp_path / "p"), tmp_path / "s"
    mvdask.sketch(store, out, size=8, end=frame.index[199], window=200)
    assert_sketch_of(mvdask.sketch(store, out, update=True, end=frame.index[209]), frame[10:210])


@pytest.mark.parametrize("start", [0, 60, 280])
def test_an_update_moves_the_start_either_way(frame, tmp_path, start):
    store, out = stored(frame, tmp_path / "p"), tmp_path / "s"
    mvdask.sketch(store, out, size=8, start=frame.index[40], end=frame.index[250])
    moved = mvdask.sketch(store, out, update=True, start=frame.index[start])
    assert_sketch_of(moved, frame[start:])


@pytest.mark.parametrize("row", [3, 245], ids=["full chunk", "last chunk"])
@pytest.mark.parametrize("stop", [250, 300], ids=["same length", "longer"])
def test_a_rewritten_panel_is_refused(frame, tmp_path, row, stop):
    store, out = stored(frame[:250], tmp_path / "p"), tmp_path / "s"
    mvdask.sketch(store, out)
    before = out.read_bytes()
    frame.iloc[row, 4] = 0.0123
    stored(frame[:stop], store, overwrite=True)
    with pytest.raises(InputError, match=r"differ between .* rewritten"):
        mvdask.sketch(store, out, update=True)
    with pytest.raises(InputError, match="rewritten"):
        mvdask.optimize(store, sketch=out, end=frame.index[249])
    assert out.read_bytes() == before


def test_other_changes_are_refused_with_their_reason(frame, tmp_path):
    store, out = stored(frame, tmp_path / "p"), tmp_path / "s"
    mvdask.sketch(store, out)
    swapped = frame.copy()
    swapped.iloc[[10, 11, 12, 13]] = frame.iloc[[13, 10, 11, 12]].to_numpy()
    others = {
        "lacks 1 of its 12 assets, such as 'A03'": frame.drop(columns="A03"),
        "bars, .* are not the panel's": frame.drop(frame.index[50]),
        "differ for 1 of its assets, such as 'X'": frame.assign(X=frame["A00"]),
        "differ for 12 of its assets": swapped,
    }
    for reason, other in others.items():
        with pytest.raises(InputError, match=reason):
            mvdask.optimize(other, sketch=out, kind="returns")
    zarr.open_array(store / "returns")[40, 2] = 0.5
    with pytest.raises(InputError, match="differ between 2021-02-02"):
        mvdask.optimize(store, sketch=out)


def test_adjoining_sketches_add(frame, tmp_path, chunks_read):
    store = stored(frame[:110].drop(columns="A11"), tmp_path / "p")
    frame.iloc[:110, 11] = np.nan
    first = mvdask.sketch(store, size=9)
    stored(frame[110:290], store, append=True)
    second = mvdask.sketch(store, size=9, start=frame.index[110], end=frame.index[199])
    third = mvdask.sketch(store, size=9, start=frame.index[200])
    assert_sketch_of(sum([second, third, first]), frame[:290])
    (first + second + third).save(tmp_path / "s")
    stored(frame[290:], store, append=True)
    chunks_read.clear()
    assert_sketch_of(mvdask.sketch(store, tmp_path / "s", update=True), frame)
    assert chunks_read == Counter([3, 9])
    refused = {
        "bars between": third,
        "overlap": first,
        "seed differs": mvdask.sketch(store, size=9, seed=1),
    }
    for reason, other in refused.items():
        with pytest.raises(InputError, match=reason):
            first + other


def test_sketches_of_separate_frames_add(frame):
    parts = [frame[:100], frame[100:].iloc[:, ::-1]]
    first, second = (mvdask.sketch(part, size=9, read=RETURNS) for part in parts)
    assert_sketch_of(second + first, frame)
    assert mvdask.optimize(frame, sketch=first + second, kind="returns").certified


def test_a_killed_build_goes_on_and_counts_no_bar_twice(frame, tmp_path, chunks_read):
    store, out = stored(frame, tmp_path / "p"), tmp_path / "s"
    script = f"""
import os, signal, mvdask
from mvdask.panel.chunks import ChunkReader
read = ChunkReader._chunk
def dying(self, row, *rest):
    return os.kill(os.getpid(), signal.SIGKILL) if row == 5 else read(self, row, *rest)
ChunkReader._chunk = dying
mvdask.sketch({str(store)!r}, {str(out)!r}, size=11, checkpoint_every=64)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert not out.exists()
    assert_sketch_of(mvdask.sketch(store, out, size=11, checkpoint_every=64), frame)
    assert chunks_read == Counter(range(4, 10))
    assert sorted(os.listdir(tmp_path)) == ["p", "s"]


@pytest.mark.parametrize("change", ["seed", "panel", "damage"])
def test_progress_of_another_build_is_left_out(frame, tmp_path, change):
    store, progress = stored(frame, tmp_path / "p"), tmp_path / ".s.progress"
    mvdask.sketch(store, progress, size=11, seed=int(change == "seed"), end=frame.index[127])
    if change == "panel":
        frame.iloc[7, 0] = 0.04
        stored(frame, store, overwrite=True)
    if change == "damage":
        progress.write_bytes(b"x" + progress.read_bytes()[1:])
    assert_sketch_of(mvdask.sketch(store, tmp_path / "s", size=11), frame)


def test_a_panel_appended_to_during_a_build_keeps_its_window(frame, tmp_path, monkeypatch):
    store, out, add = stored(frame[:250], tmp_path / "p"), tmp_path / "s", SketchUpdater._add

    def appending(self, held, row, stop):
        if row == 128:
            stored(frame[250:], store, append=True)
        return add(self, held, row, stop)

    monkeypatch.setattr(SketchUpdater, "_add", appending)
    assert_sketch_of(mvdask.sketch(store, out, size=8, checkpoint_every=128), frame[:250])
    assert_sketch_of(mvdask.sketch(store, out, update=True), frame)


def test_damage_anywhere_in_the_file_is_refused(frame, tmp_path):
    out = tmp_path / "s"
    mvdask.sketch(stored(frame, tmp_path / "p"), out, size=8)
    whole = out.read_bytes()
    for place in [*range(0, len(whole), 97), *range(len(whole) - 32, len(whole))]:
        out.write_bytes(whole[:place] + bytes([whole[place] ^ 0x40]) + whole[place + 1 :])
        with pytest.raises(InputError):
            Sketch.open(out)
    for content, reason in [
        (whole[:-1], "cut short"),
        (pickle.dumps({}), "not a sketch"),
        (whole[:-12] + struct.pack("<I", 2) + whole[-8:], "version 2.*upgrade"),
    ]:
        out.write_bytes(content)
        with pytest.raises(InputError, match=reason):
            Sketch.open(out)


def test_nothing_is_replaced_unasked(frame, tmp_path):
    store, out, notes = stored(frame, tmp_path / "p"), tmp_path / "s", tmp_path / "notes.txt"
    notes.write_text("mine")
    mvdask.sketch(store, out, size=8)
    for path, options, reason in [
        (out, {}, "pass `update=True`"),
        (out, {"update": True, "size": 9}, "has size 8"),
        (out, {"update": True, "window": 1}, "2 bars or more"),
        (notes, {"overwrite": True}, "not a whole sketch"),
        (store, {"overwrite": True}, "not a whole sketch"),
    ]:
        with pytest.raises(InputError, match=reason):
            mvdask.sketch(store, path, **options)
    assert (Sketch.open(out).size, notes.read_text()) == (8, "mine")
    assert mvdask.sketch(store, out, size=9, overwrite=True).size == 9


def test_a_build_need_not_be_waited_for(frame, tmp_path, monkeypatch, client):
    from distributed import Future

    stored(frame, tmp_path / "p")
    monkeypatch.chdir(tmp_path)
    early = mvdask.sketch("p", "s", size=8, end=frame.index[99], wait=False)
    late = mvdask.sketch("p", size=8, start=frame.index[100], wait=False)
    assert isinstance(early, Future)
    assert_sketch_of(client.submit(sum, [early, late]).result(), frame)
    assert_sketch_of(Sketch.open("s"), frame[:100])


def test_builds_may_start_together_on_one_new_worker(frame, tmp_path):
    from distributed import Client, LocalCluster

    stored(frame, tmp_path / "p")
    size = {"n_workers": 1, "threads_per_worker": 3}
    with (
        LocalCluster(**size, **listening_options(Placement())) as cluster,
        Client(cluster, set_as_default=False) as client,
        client.as_current(),
    ):
        parts = [
            mvdask.sketch(tmp_path / "p", size=8, start=times[0], end=times[-1], wait=False)
            for times in (frame.index[:50], frame.index[50:100], frame.index[100:])
        ]
        assert_sketch_of(sum(client.gather(parts)), frame)


def test_without_a_client_the_future_is_a_thread(frame):
    assert_sketch_of(mvdask.sketch(frame, size=8, read=RETURNS, wait=False).result(), frame)
