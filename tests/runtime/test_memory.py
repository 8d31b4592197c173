import pytest

import mvdask
from mvdask.panel.store import Store
from mvdask.runtime import workers
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.sketch import Sketching


def test_what_cannot_fit_is_refused_before_any_read(client, market_store):
    earlier = len(client.get_events("mvdask"))
    with pytest.raises(
        mvdask.InputError, match=r"needs 4\.\d+ GB .* limit is 2 GB.*`Compression.size`"
    ):
        mvdask.optimize(market_store, compression=mvdask.Compression(size=100_000))
    assert [event["kind"] for _, event in client.get_events("mvdask")[earlier:]] == [
        "open",
        "close",
    ]


def test_dask_knows_the_size_of_a_sketch(client, market_store):
    with Runner() as runner:
        kept = runner.keep(
            fold(runner, "sketch", Store.open(market_store).source(), Sketching(200))
        )
        assert client.nbytes(summary=False)[kept.key] == pytest.approx(8 * 200 * 1500, rel=0.05)


def test_the_screen_shrinks_to_fit(market_store, monkeypatch, caplog):
    roomy = mvdask.optimize(market_store)
    monkeypatch.setattr(workers, "free_memory", lambda: 60_000_000)
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    with caplog.at_level("INFO", "mvdask"):
        tight = mvdask.optimize(market_store)
    assert "to fit in memory" in caplog.text
    assert tight.variance == pytest.approx(roomy.variance, rel=1e-8, abs=0)
