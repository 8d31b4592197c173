"""A prepared panel on a cluster: its solves spread, and it survives a lost worker."""

from functools import partial

import pytest
from dask.utils import key_split
from distributed import get_task_stream

import mvdask
from benchmarks import slow_disk
from tests.backends.traffic import small_store
from tests.oracles import centred_factor, least_variance, random_returns
from tests.runtime.processes import die_once, in_stage

RETURNS = random_returns(0, 512, 60).astype("f4")


@pytest.mark.parametrize("form", ["remote", "array"])
def test_a_batch_spreads_its_solves_and_outlasts_a_worker(pair, form, tmp_path):
    pair.run(slow_disk.mount, 0)
    slow_disk.mount(0)
    store = f"slow://{small_store(tmp_path / 'panel.zarr', RETURNS, 32)}"
    caps = {cap: {"max_weight": cap} for cap in (0.05, 0.1, 0.15, 0.2)}
    with mvdask.prepare(store if form == "remote" else RETURNS) as panel:
        ask = partial(mvdask.optimize_many, panel, caps, compression=mvdask.Compression(size=40))
        with get_task_stream(pair) as stream:
            batches = [ask()]
        pair.run(in_stage, "gram", partial(die_once, tmp_path / "killed"))
        batches.append(ask())
    assert len({task["worker"] for task in stream.data if key_split(task["key"]) == "solve"}) == 2
    assert len(pair.nthreads()) == 1
    for cap in caps:
        right = least_variance(centred_factor(RETURNS)[0], upper=cap)[1]
        assert [each[cap].variance for each in batches] == pytest.approx([right] * 2, rel=1e-7)
