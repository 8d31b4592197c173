"""Vendors' files, with no options."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import mvdask
from tests.ingestion.helpers import assert_same, read, returns_by_the_rules, stored
from tests.needs import shared_data


def test_thirteen_layouts_give_the_same_returns(tmp_path):
    layouts = sorted((shared_data() / "layouts").iterdir())
    assert len(layouts) == 13
    prices = pd.read_csv(shared_data() / "layouts/clean.csv", index_col=0, parse_dates=True)
    expected = returns_by_the_rules(prices)
    for path in layouts:
        mvdask.ingest(path, tmp_path / f"{path.name}.zarr")
        for returns in (read(path), stored(tmp_path / f"{path.name}.zarr")):
            np.testing.assert_allclose(returns, expected, 2e-7, 1e-15, err_msg=path.name)
            times = returns.index
            if times.tz and path.name != "binance":
                times = times.tz_convert("America/New_York")
            # These two say that their times are the starts of the bars.
            times -= pd.Timedelta("5min") * int(path.name in ("binance", "polygon"))
            assert list(times.tz_localize(None)) == list(expected.index), path.name


def stooq(path):
    rows = pd.read_csv(path, dtype={"<DATE>": str, "<TIME>": str})
    return rows["<TICKER>"][0], rows["<CLOSE>"].set_axis(rows["<DATE>"] + rows["<TIME>"])


def tdx(path):
    rows = pd.read_csv(path, encoding="gbk", skiprows=2, header=None, index_col=0)
    return path.stem, rows[4].dropna()


def binance(path):
    close = pd.read_csv(path, index_col="close_time")["close"]
    ends = pd.to_datetime(close.index + 1, unit="ms", utc=True)
    return path.name.split("-")[0], close.set_axis(ends)


def plain(time, close, suffix):
    def closes(path):
        rows = pd.read_csv(path, dtype={time: str}).set_index(time)
        return path.name.removesuffix(suffix), rows[close]

    return closes


VENDORS = {
    "stooq": stooq,
    "tdx": tdx,
    "binance": binance,
    "ashare_15min": plain("datetime", "close", ".csv.gz"),
    "tushare": plain("trade_date", "close", ".csv"),
    "baostock": plain("date", "close", ".csv"),
    "yahoo_resaved_by_excel": plain("Date", "Adj Close", "_raw.csv"),
}


@pytest.mark.parametrize("vendor", VENDORS)
def test_vendors(tmp_path, vendor):
    folder, series = shared_data() / "vendor" / vendor, {}
    for path in folder.rglob("*"):
        if path.is_file() and path.stat().st_size:
            name, close = VENDORS[vendor](path)
            series.setdefault(name, []).append(close.set_axis(pd.to_datetime(close.index)))
    prices = pd.DataFrame({name: pd.concat(pieces) for name, pieces in series.items()})
    with warnings.catch_warnings(record=True, action="always") as caught:
        mvdask.ingest(folder, tmp_path / "panel.zarr")
    assert_same(stored(tmp_path / "panel.zarr"), returns_by_the_rules(prices))
    # The one real split: that close halves in a month whose own `pctChg` is +2.9%.
    suspects = re.findall(r"'([^']+)' moves", " ".join(str(each.message) for each in caught))
    assert suspects == ["sh.600039"] * (vendor == "baostock")


def test_ken_french():
    [path] = (shared_data() / "vendor/ken_french").iterdir()
    table = pd.read_csv(path, skiprows=11, nrows=1128, index_col=0).rename(columns=str.strip)
    table.index = pd.to_datetime(table.index.astype(str), format="%Y%m")
    assert_same(read(path), table.replace(-99.99, np.nan) / 100)
