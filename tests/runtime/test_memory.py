import pytest

import mvdask
from mvdask.runtime import workers


def test_what_cannot_fit_is_refused_before_any_read(client, market_store):
    earlier = len(client.get_events("mvdask"))
    with pytest.raises(mvdask.InputError, match=r"needs 4\.\d+ GB .* limit is 2 GB.*--sketch-size"):
        mvdask.optimize(market_store, compression=mvdask.Compression(size=100_000))
    assert [event["kind"] for _, event in client.get_events("mvdask")[earlier:]] == [
        "open",
        "close",
    ]


def test_the_screen_shrinks_to_fit(market_store, monkeypatch, caplog):
    roomy = mvdask.optimize(market_store)
    monkeypatch.setattr(workers, "_free_memory", lambda: 60_000_000)
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    with caplog.at_level("INFO", "mvdask"):
        tight = mvdask.optimize(market_store)
    assert "to fit in memory" in caplog.text
    assert tight.variance == pytest.approx(roomy.variance, rel=1e-8, abs=0)
