"""A reading explains every file and column, or stops and shows the choices."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import InputError, MvdaskWarning, ReadOptions
from tests.ingestion.helpers import (
    assert_same,
    make_prices,
    read,
    returns_by_the_rules,
    stored,
    write,
)

PRICES = make_prices(days=40, bars=1, names=["AA", "BB", "CC"])
PRICES.index = PRICES.index.normalize().rename("Date")
RIGHT = returns_by_the_rules(PRICES)


def bars_of(name):
    close = PRICES[name]
    first = close.shift().bfill() * 1.001
    high, low = np.maximum(first, close) * 1.004, np.minimum(first, close) * 0.996
    volume = np.random.default_rng(1).integers(1000, 90_000, len(close))
    return pd.DataFrame({"Open": first, "High": high, "Low": low, "Close": close, "Volume": volume})


@pytest.fixture
def folder(tmp_path):
    for name in PRICES:
        write(tmp_path / "px" / f"{name}.csv", bars_of(name).to_csv())
    return tmp_path / "px"


EVENTS = {
    "AA-Dividends.csv": "Date,Amount\n20240315,0.41\n20240412,0.38\n",
    "AA_div.csv": "date,value\n2024-03-15,0.41\n2024-04-12,0.38\n",
    "dividends/AA.txt": "2024-03-15,0.41\n2024-04-12,0.38\n",
    "dividends.csv": "Date,AA,BB\n2024-03-15,0.41,0\n2024-04-12,0,0.38\n",
    "payouts.csv": "ticker,ex_date,pay_date,cash_amount\nAA,2024-03-15,2024-03-29,0.41\n",
    "BB_splits.csv": "Date,Stock Splits\n2024-03-15,2:1\n",
    "events.csv": "Date,Dividends,Stock Splits\n2024-03-15,0.4,0\n2024-03-18,0,2\n",
}
LISTS = {
    "symbology.csv": "raw_symbol,instrument_id,date\nAA,100,2024-03-12\nBB,101,2024-03-12\n",
    "tickers.txt": "AA\nBB\nCC\nDD\nEE\nFF\n",
    "caps.csv": "date,ticker,market_cap\n2024-03-15,AA,1.5e9\n2024-03-18,AA,1.6e9\n",
    "securities.csv": "Symbol,Sector,Added,CIK\nAA,Mat,1999-01-04,1234\nBB,IT,2001-03-05,456\n",
    "manifest.json": '{"files": 3}',
}


@pytest.mark.parametrize("name", EVENTS)
def test_dividends_and_splits_are_passed_over_with_a_warning(folder, name):
    write(folder / name, EVENTS[name])
    with pytest.warns(MvdaskWarning, match="passed over, so the closes"):
        assert_same(read(folder), RIGHT)
    with pytest.raises(InputError, match=r"dividends|splits"):
        read(folder / name)


@pytest.mark.filterwarnings("error")
def test_other_side_files_are_counted(folder, tmp_path):
    for name, text in LISTS.items():
        write(folder / name, text)
    summary = mvdask.ingest(folder, tmp_path / "p.zarr", options=ReadOptions(value_column="Close"))
    assert_same(stored(tmp_path / "p.zarr"), RIGHT)
    assert summary["files"] == 3 and sum(summary["dropped"].values()) == len(LISTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["prices_with_dividends.csv", "train_split.csv", "DIV.csv"])
def test_prices_under_a_name_like_a_side_files_are_read(tmp_path, name):
    prices = PRICES.rename(columns={"AA": "DIV", "BB": "High Dividend", "CC": "SIZE"})
    assert_same(read(write(tmp_path / name, prices.to_csv())), returns_by_the_rules(prices))


def test_a_file_for_each_field(tmp_path):
    for name, table in {"close": PRICES, "open": PRICES + 1, "volume": PRICES * 1e4}.items():
        write(tmp_path / f"{name}.csv", table.to_csv())
    assert_same(read(tmp_path), RIGHT)


def test_files_of_another_form_are_not_spliced_into_an_asset(folder):
    write(folder / "AA_mood.csv", "Date,Sentiment\n2024-03-15,41.5\n2024-03-18,42.5\n")
    with pytest.warns(MvdaskWarning, match='"Sentiment" are read as assets.*skip_files'):
        read(folder)
    write(folder / "BB_mood.csv", "Date,Sentiment\n2024-04-15,51.5\n2024-04-16,52.5\n")
    with pytest.raises(InputError, match="skip_files"):
        read(folder)
    assert_same(read(folder, skip_files="*_mood.csv"), RIGHT)


def test_a_file_that_may_be_prices_is_not_passed_over_unasked(folder):
    for name, text in {
        "pe.csv": "Date,ticker,pe\n2024-03-15,ZZ,21.5\n2024-03-18,ZZ,21.7\n",
        "ratios.csv": "Date,ticker,pe,pb\n2024-03-15,AA,21.5,2.1\n2024-03-18,AA,21.7,2.2\n",
        "DD.csv": "".join(f"2024-03-{day}:{1000 + day}\n" for day in range(11, 20)),
    }.items():
        path = write(folder / name, text)
        with pytest.raises(InputError, match=name):
            read(folder)
        assert_same(read(folder, skip_files=name), RIGHT)
        path.unlink()


def test_a_format_that_is_not_read_is_named(folder, tmp_path):
    PRICES.to_pickle(tmp_path / "all.pkl")
    PRICES.to_stata(folder / "DD.dta")
    records = (f"01202403{day:02}02AA    {5006 + day:026}" for day in range(1, 9))
    write(tmp_path / "history.txt", "\n".join(records))
    write(tmp_path / "qlib/features/aa/close.day.bin", "\0\0")
    write(tmp_path / "qlib/calendars/day.txt", "2024-03-01\n")
    for name, said in {"all.pkl": "pickle", "history.txt": "fixed-width", "qlib": "Qlib"}.items():
        with pytest.raises(InputError, match=f"{said}.*does not read"):
            read(tmp_path / name)
    with pytest.warns(MvdaskWarning, match=r"DD\.dta is a Stata file"):
        assert_same(read(folder), RIGHT)


def test_dividends_and_volumes_among_prices_are_no_assets(tmp_path):
    table = PRICES.assign(AA_dividend=[0.0] * 39 + [0.4], **{"BB Volume": 5000})
    for source in (table, write(tmp_path / "wide.csv", table.to_csv())):
        with warnings.catch_warnings(action="ignore"):
            assert_same(read(source), RIGHT)
    factors = RIGHT.set_axis(["Momentum", "Dividend", "Earnings"], axis=1)
    for source in (factors, write(tmp_path / "factors.csv", factors.to_csv())):
        assert_same(read(source), factors)


@pytest.mark.parametrize("form", ["joined", "own", "unknown", "alone"])
def test_an_indicator_beside_one_ticker(tmp_path, form):
    average = PRICES["AA"].rolling(5, min_periods=1).mean()
    table = {
        "joined": bars_of("AA").add_prefix("AA.").assign(mavg=average, up=average * 1.1, way="Up"),
        "own": pd.DataFrame({"AA_Close": PRICES["AA"], "AA_trend": average}),
        "unknown": bars_of("AA")
        .set_axis(["pa", "pb", "pc", "pd", "pe"], axis=1)
        .assign(pf=average * 1.05),
        "alone": PRICES[["AA"]].assign(SMA_20=average, RSI14=55.5),
    }[form]
    assert_same(read(write(tmp_path / "AA.csv", table.to_csv())), RIGHT[["AA"]])


@pytest.mark.parametrize("sizes", [[0.013, 0.5, 0.002, 1.25, 0.04], [100, 100, 100, 300, 100]])
def test_trade_sizes_are_no_asset(tmp_path, sizes):
    table = pd.DataFrame({"p": PRICES["CC"], "q": sizes * 8})
    for header in (True, False):
        assert_same(read(write(tmp_path / "CC.csv", table.to_csv(header=header))), RIGHT[["CC"]])


@pytest.mark.parametrize("extra", ["volumes", "calendar"])
def test_each_assets_volume_and_the_parts_of_a_date_are_no_assets(tmp_path, extra):
    days = PRICES.index
    volumes = np.random.default_rng(2).integers(10_000, 900_000, PRICES.shape)
    beside = {
        "volumes": {f"Volume {name}": each for name, each in zip(PRICES, volumes.T, strict=True)},
        "calendar": {"Year": days.year, "Month": days.month, "day_of_week": days.day_of_week},
    }
    table = PRICES.assign(**beside[extra])
    for source in (table, write(tmp_path / "wide.csv", table.to_csv())):
        assert_same(read(source), RIGHT)


def test_log_prices_are_not_read_as_prices_in_silence(tmp_path):
    long = np.log(PRICES).stack().rename_axis(["date", "ticker"]).rename("ln_close")
    for name, table in {"log_prices.csv": np.log(PRICES), "long.csv": long}.items():
        with pytest.warns(MvdaskWarning, match="named as log prices"):
            read(write(tmp_path / name, table.to_csv()))
    for name in ("catalog_prices.csv", "price_log.csv", "LOG_prices.csv"):
        with warnings.catch_warnings(action="error"):
            assert_same(read(write(tmp_path / name, PRICES.to_csv())), RIGHT)


def test_two_readings_stop_the_run(tmp_path):
    factors = RIGHT.set_axis(["Size", "Value", "Momentum"], axis=1)
    closes = PRICES.rename(columns={"CC": "Close"})
    for table, right in ((factors, factors), (closes, returns_by_the_rules(closes))):
        path = write(tmp_path / "table.csv", table.to_csv())
        with pytest.raises(InputError, match=r"one asset.*`value_column`.*`layout"):
            read(path)
        assert_same(read(path, layout="wide"), right)
    dated = PRICES.rename_axis("settled").assign(struck=PRICES.index - pd.Timedelta("2D"))
    with pytest.raises(InputError, match=r'"settled", "struck".*`time_column`'):
        read(path := write(tmp_path / "table.csv", dated.to_csv()))
    assert_same(read(path, time_column="settled"), RIGHT)


def test_log_returns_by_name_or_option_and_in_appends(tmp_path):
    logs = np.log(PRICES).diff().iloc[1:]
    long = logs.rename_axis(columns="ticker").stack().rename("logRet").reset_index()
    assert_same(
        read(write(tmp_path / "long.csv", long.to_csv(index=False))).round(9), RIGHT.round(9)
    )
    mvdask.ingest(write(tmp_path / "log_returns.csv", logs[:30].to_csv()), tmp_path / "p.zarr")
    mvdask.ingest(logs[30:], tmp_path / "p.zarr", append=True)
    assert_same(stored(tmp_path / "p.zarr"), RIGHT)
    assert_same(read(tmp_path / "log_returns.csv", log_returns=False), logs[:30])
    right = mvdask.optimize(RIGHT).variance
    for source in (logs, logs.to_numpy()):
        found = mvdask.optimize(source, read=ReadOptions(log_returns=True))
        assert found.variance == pytest.approx(right, rel=1e-9)


def test_a_charts_interval_is_no_part_of_a_name_unless_the_store_has_it(tmp_path):
    for name in PRICES:
        write(tmp_path / "px" / f"X_{name}, 30.csv", bars_of(name).to_csv())
    assert_same(read(tmp_path / "px"), RIGHT)
    mvdask.ingest(PRICES[:30].add_prefix("X_").add_suffix(", 30"), tmp_path / "p.zarr")
    mvdask.ingest(tmp_path / "px", tmp_path / "p.zarr", append=True)
    assert_same(stored(tmp_path / "p.zarr"), RIGHT.add_prefix("X_").add_suffix(", 30"))


@pytest.mark.parametrize("name", ["riskfree", "us_risk_free_rate", "treasury_yields"])
def test_a_file_of_rates_beside_wide_prices_is_no_asset(name, tmp_path):
    (folder := tmp_path / "files").mkdir()
    PRICES.to_csv(folder / "prices.csv")
    PRICES.AA.rename("DGS3MO").to_csv(folder / f"{name}.csv")
    mvdask.ingest(folder, tmp_path / "panel.zarr")
    assert list(mvdask.open_panel(tmp_path / "panel.zarr").indexes["asset"]) == list(PRICES)
