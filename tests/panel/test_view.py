"""Views of a panel equal pandas, however the panel is held and wherever a task begins."""

import shutil
from itertools import pairwise

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from benchmarks import slow_disk
from mvdask import InputError, ReadOptions
from mvdask.ingestion import view_store
from mvdask.ingestion.assembly import build
from mvdask.ingestion.inputs import open_source
from mvdask.panel import mapped, mounts, view
from mvdask.panel.store import Store
from mvdask.runtime import progress
from mvdask.stream.reading import Reading
from tests.runtime.processes import assert_least_variance

NEW_YORK = "America/New_York"
A_SHARE = [("09:45", "11:30"), ("13:15", "15:00")]
RULES = {"1d": "D", "1w": "W-FRI", "1mo": "ME"}
DAILY = ReadOptions(every="1d")


def market(seed, days, hours, step="15min", zone=None, assets=5, start="2024-03-04"):
    clock = [pd.timedelta_range(f"{a}:00", f"{b}:00", freq=step) for a, b in hours]
    times = [
        day + at for day in pd.bdate_range(start, periods=days) for at in np.concatenate(clock)
    ]
    moves = np.random.default_rng(seed).normal(0, 0.004, (len(times), assets))
    prices = pd.DataFrame(50 * np.exp(moves.cumsum(0)), pd.DatetimeIndex(times, name="time"))
    return prices.add_prefix("A").tz_localize(zone)


def with_gaps(prices, rng):
    """Holes, a halt of days, a late listing and a delisting. The first asset always trades."""
    prices, count = prices.copy(), len(prices)
    prices.iloc[:, 1:] = prices.iloc[:, 1:].mask(rng.random((count, prices.shape[1] - 1)) < 0.15)
    halt, listing, end = rng.integers(1, count // 2, 3)
    prices.iloc[halt : halt + count // 4, 1] = np.nan
    prices.iloc[:listing, 2] = prices.iloc[-end:, 3] = np.nan
    return prices


def returns_of(prices):
    """As a store rounds them."""
    return (prices / prices.ffill().shift() - 1).iloc[1:].astype("f4")


def within_days(prices):
    """Each price over the last earlier one of its own date."""
    dates = prices.index.date
    returns = prices / prices.groupby(dates).ffill().groupby(dates).shift() - 1
    return returns[pd.Index(dates).duplicated()].astype("f4")


def by_pandas(returns, every=None, session=None):
    if session:
        spans = [returns.between_time(*span.split("-")) for span in session.split(",")]
        returns = pd.concat(spans).sort_index()
    if not every:
        return returns
    if every in ("2h", "4h") and returns.index.tz:  # pandas would count elapsed hours.
        return by_pandas(returns.tz_localize(None).sort_index(), every).tz_localize(
            returns.index.tz
        )
    ends = {} if every in RULES else {"closed": "right", "label": "right"}
    steps = (1 + returns.astype(float)).resample(RULES.get(every, every), **ends)
    return (steps.prod(min_count=1) - 1)[steps.size() > 0]


def read(source, rng=None, **options):
    """The view, read in pieces that begin anywhere."""
    with open_source(source, ReadOptions(**options)) as panel:
        cuts = rng.integers(0, panel.periods, 4) if rng else []
        edges = np.unique([0, *cuts, panel.periods]).tolist()
        reading = Reading.of(panel, "test")
        pieces = (reading.blocks(*rows) for rows in pairwise(edges))
        values = [block[:, : len(panel.assets)].copy() for piece in pieces for block in piece]
        return pd.DataFrame(np.concatenate(values), panel.times, panel.assets)


def assert_same(found, expected, within=2e-8):
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=0, atol=within)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    def store(table, chunk_rows=64, name="panel.zarr"):
        with monkeypatch.context() as patch:
            patch.setattr(build, "rows_per_block", lambda _: chunk_rows)
            mvdask.ingest(table, tmp_path / name)
        return tmp_path / name

    return store


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 12))]
)
def test_a_view_equals_pandas_on_any_chunking(seed, stored, monkeypatch):
    rng = np.random.default_rng(seed)
    zone = [None, NEW_YORK, "Australia/Sydney", "Europe/London"][seed % 4]
    # The clocks change in each of those zones.
    prices = with_gaps(market(seed, 28, A_SHARE, zone=zone), rng)
    prices = prices[rng.integers(0, 14) * (seed % 3 == 0) :]
    prices = prices.drop(prices.index[rng.integers(20, 400, 9)])
    monkeypatch.setattr(view, "rows_per_block", lambda *_: int(rng.integers(1, 40)))
    store = stored(prices, int(rng.choice([5, 16, 23, 200])))
    lazy = mvdask.open_panel(store)[:, ::-1][:, ::-1].chunk(time=int(rng.integers(30, 99)), asset=3)
    lazy.encoding = mvdask.open_panel(store).encoding
    for every in (None, rng.choice(["30min", "1h", "2h"]), rng.choice(list(RULES))):
        session = rng.choice([None, "10:00-11:00", "14:00-10:15", "09:00-10:00,13:15-14:00"])
        options = {"every": every and str(every), "session": session}
        for overnight, returns in ((True, returns_of(prices)), (False, within_days(prices))):
            expected = by_pandas(returns, **options)
            assert_same(read(store, rng, overnight=overnight, **options), expected, 1e-14)
        assert_same(read(prices, rng, overnight=False, **options), expected)
    assert_same(read(lazy, rng, overnight=False, **options), expected)


@pytest.mark.parametrize("every", ["30min", "1h", "4h", "1d"])
@pytest.mark.parametrize("start", ["2024-03-08", "2024-11-01"])
def test_a_market_that_trades_as_the_clocks_change(start, every):
    times = pd.date_range(start, periods=400, freq="15min", tz=NEW_YORK)
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (400, 2)), times)
    assert_same(read(returns, every=every), by_pandas(returns, every), 1e-14)


def test_returns_lose_only_the_bar_after_a_night(stored, tmp_path):
    # In UTC this session spans midnight, which is no night.
    prices = market(0, 6, [("10:15", "16:00")], zone="Australia/Sydney")
    returns = returns_of(with_gaps(prices, np.random.default_rng(0))).iloc[23:]
    expected = returns[returns.index.strftime("%H:%M") != "10:15"]
    returns = returns.tz_convert("UTC")
    returns.to_csv(tmp_path / "returns.csv")
    for source in (returns, stored(returns), tmp_path / "returns.csv"):
        assert_same(read(source, overnight=False), expected)
        clock = {"session": "10:00-12:00", "timezone": "Australia/Sydney", "every": "1d"}
        daily = by_pandas(expected, "1d", "10:00-12:00")
        assert_same(read(source, overnight=False, **clock), daily)
        assert_same(
            read(source, **clock),
            by_pandas(returns.tz_convert(clock["timezone"]), "1d", "10:00-12:00"),
        )


@pytest.fixture(scope="module")
def shares(tmp_path_factory):
    """A-share prices, and their store in 20 chunks."""
    prices, path = market(1, 80, A_SHARE, assets=8), tmp_path_factory.mktemp("view") / "panel.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "rows_per_block", lambda _: 64)
        mvdask.ingest(prices, path)
    return prices, path


@pytest.mark.parametrize(
    ("options", "year"),
    [
        ({"overnight": False}, 15 * 244),
        ({"every": "1d"}, 244),
        ({"every": "1h", "session": "13:00-15:00"}, 2 * 244),
        ({"session": "09:30-11:30"}, 8 * 244),
        ({"every": "1w"}, 52),
    ],
)
@pytest.mark.filterwarnings("ignore:the risk in sample")
def test_a_view_keeps_the_days_in_a_year(shares, options, year, tmp_path, cli):
    view = ReadOptions(**options)
    for number, source in enumerate(shares):
        assert mvdask.optimize(source, read=view).periods_per_year == year
        out = tmp_path / f"{number}.zarr"
        assert mvdask.ingest(source, out, options=view)["periods_per_year"] == year
        assert mvdask.optimize(mvdask.open_panel(out)[1:]).periods_per_year == year
        assert cli("info", out, "--json").json["periods_per_year"] == year
    mvdask.sketch(source, tmp_path / "view.sketch", size=16, read=view)
    with pytest.warns(mvdask.MvdaskWarning, match="no panel"):
        assert mvdask.optimize(tmp_path / "view.sketch", method="sketch").periods_per_year == year


def test_first_bars_dropped_by_hand_keep_the_days_in_a_year(shares):
    assert mvdask.optimize(within_days(shares[0])).periods_per_year == 15 * 244


@pytest.mark.filterwarnings("ignore:the return in sample")
def test_every_verb_reads_a_view(shares, cli):
    prices, store = shares
    daily, options = by_pandas(within_days(prices), "1d"), {"periods_per_year": 244}
    view = ReadOptions(every="1d", overnight=False)
    assert_least_variance(mvdask.optimize(store, read=view).weights, daily)
    printed = cli("optimize", store, "--every", "1d", "--no-overnight", "--json").json
    assert_least_variance(pd.Series(printed["weights"]).reindex(daily.columns).fillna(0), daily)
    for verb, more, figures in [
        (mvdask.frontier, {"points": 3}, lambda result: result.weights),
        (mvdask.backtest, {"window": "40d", "every": "1mo"}, lambda result: result.returns),
        (mvdask.risk_model, {"factors": 2}, lambda model: model.specific_variance),
    ]:
        found, expected = verb(store, read=view, **more), verb(daily, **more, **options)
        np.testing.assert_allclose(figures(found), figures(expected), atol=1e-5)


def test_a_prepared_store_gives_each_question_its_view(shares):
    prices, store = shares
    with mvdask.prepare(store) as panel:
        for every in ("1d", None, "1h", "1d"):
            best = mvdask.optimize(panel, read=ReadOptions(every=every))
            assert_least_variance(best.weights, by_pandas(returns_of(prices), every))
    assert best.passes == 0
    with mvdask.prepare(prices) as panel, pytest.raises(InputError, match="prepared already"):
        mvdask.optimize(panel, read=DAILY)


def test_a_sketch_serves_only_its_own_view(shares, stored, tmp_path):
    prices, path = shares[0], tmp_path / "daily.sketch"
    store = stored(prices[:-24])
    mvdask.sketch(store, path, size=16, read=DAILY)
    whole = mvdask.sketch(store, size=16)
    for sketch, other in [
        (path, ReadOptions(every="1d", overnight=False)),
        (path, None),
        (whole, DAILY),
    ]:
        with pytest.raises(InputError, match=r"was made with .*, and the panel is read with"):
            mvdask.optimize(store, sketch=sketch, read=other)
    # The append finishes the sketch's last bar.
    mvdask.ingest(prices[-24:], store, append=True)
    with pytest.raises(InputError, match="returns differ"):
        mvdask.optimize(store, sketch=path, read=DAILY, end=prices.index[-24].date())
    mvdask.sketch(store, path, update=True, read=ReadOptions(every="24h"))
    best = mvdask.optimize(store, sketch=path, read=DAILY)
    assert_least_variance(best.weights, by_pandas(returns_of(prices), "1d"))


@pytest.mark.slow
def test_a_stored_view_takes_appends_of_the_same_view(shares, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(view_store, "PART_BYTES", 5000)
    prices, out = with_gaps(shares[0], np.random.default_rng(0)), tmp_path / "daily.zarr"
    store = stored(prices[:800])
    mvdask.ingest(store, out, options=DAILY)
    mvdask.ingest(prices[800:], store, append=True)
    with pytest.raises(InputError, match="is the view `"):
        mvdask.ingest(store, out, append=True, options=ReadOptions(overnight=False))
    with pytest.raises(InputError, match="first new price would be lost"):
        mvdask.ingest(prices[800:], out, append=True)
    with pytest.raises(InputError, match="made of itself"):
        mvdask.ingest(store, store, overwrite=True, options=DAILY)
    mvdask.ingest(store, out, append=True)
    assert_same(read(out), by_pandas(returns_of(prices), "1d"))
    with open_source(store, DAILY) as made:
        assert Store.open(out).source().listed.tolist() == made.listed.tolist()


def test_files_are_stored_day_by_day_without_their_nights(shares, tmp_path):
    prices, out = shares[0][:80], tmp_path / "intraday.zarr"
    mvdask.ingest(prices[:48], out, options=ReadOptions(overnight=False))
    mvdask.ingest(prices[48:64], out, append=True)
    mvdask.ingest(prices[63:], out, append=True)
    assert_same(read(out), within_days(prices))
    assert_same(read(out, overnight=False), within_days(prices))


def test_a_remote_view_is_fetched_once_with_requests_in_flight(shares):
    prices, store = shares
    slow_disk.mount(latency=0.005)
    layout = Store.open(store).layout
    with dask.config.set(num_workers=1):
        best = mvdask.optimize(
            f"slow://{store}", read=ReadOptions(every="30min"), cross_validate=True
        )
    assert_least_variance(best.weights, by_pandas(returns_of(prices), "30min"))
    counts = slow_disk.counts()
    assert best.passes > 1 and counts["most"] >= 4
    assert 1 <= counts["bytes"] / (layout.row_chunks * layout.chunk_bytes) < 1.1


def test_a_local_view_is_mapped_and_a_replaced_store_is_an_error(shares, stored, monkeypatch):
    store, other = stored(shares[0]), stored(shares[0] + 1, name="other.zarr")
    monkeypatch.setattr(mapped, "LEAST_MAPPED_BYTES", 0)
    monkeypatch.setattr(mounts, "may_be_mapped", lambda _: True)
    seen, original = set(), mapped.MappedChunks._mapped

    def watched(self, row, column):
        seen.add(row)
        return original(self, row, column)

    monkeypatch.setattr(mapped.MappedChunks, "_mapped", watched)
    options = {"read": ReadOptions(overnight=False), "cross_validate": True}
    mvdask.optimize(store, **options)
    assert seen == set(range(20))
    seen.clear()

    def replace_once_read(_):
        if len(seen) == 20 and other.exists():
            shutil.rmtree(store)
            other.rename(store)

    with progress.listening(replace_once_read), pytest.raises(mvdask.MvdaskError, match="replaced"):
        mvdask.optimize(store, **options)


@pytest.mark.slow
def test_a_view_on_a_cluster(shares, client):
    prices, store = shares
    returns = returns_of(prices)
    returns.iloc[100] = np.nan
    array = xr.DataArray(returns, dims=("time", "asset")).chunk(time=100).persist()
    hourly = ReadOptions(every="1h")
    assert_least_variance(mvdask.optimize(array).weights, returns.dropna())
    assert_least_variance(mvdask.optimize(array, read=hourly).weights, by_pandas(returns, "1h"))
    expected = by_pandas(returns_of(prices), "1h")
    assert_least_variance(mvdask.optimize(store, read=hourly).weights, expected)


def test_what_has_no_such_view_says_so(shares):
    prices, store = shares
    returns = returns_of(prices)
    for source, options, message in [
        (store, {"session": "16:00-17:00"}, "times of day are 09:45-15:00"),
        (store, {"every": "1d", "timezone": "UTC"}, "have no zone"),
        (store, {"every": "1d", "max_move": 0.5}, "`max_move` applies when files"),
        (returns.to_numpy(), {"every": "1d"}, "undated"),
        (by_pandas(returns, "1d"), {"overnight": False}, "several bars a day"),
        (returns.tz_localize("UTC"), {"overnight": False, "session": "10:00-11:00"}, "in UTC"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source, **options)
    returns.iloc[40, 2] = np.inf
    with pytest.raises(InputError, match="infinite"):
        mvdask.optimize(xr.DataArray(returns, dims=("time", "asset")), read=DAILY)
    always = returns_of(prices).set_axis(pd.date_range("2024", periods=len(returns), freq="h"))
    with pytest.warns(mvdask.MvdaskWarning, match="leaves out nothing"):
        assert_same(read(always, overnight=False), always)
