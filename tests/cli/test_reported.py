"""Small files that release 0.1.0 got wrong, each by the first command that comes with it."""

import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.ingestion.helpers import returns_by_the_rules, stored
from tests.needs import shared_data

# Each must give the returns of its clean.csv, for so many of the assets.
READ = {
    "adjustment-factor-ignored": 3,
    "bid-ask-columns-as-assets": 1,
    "csmar-adjusted-ignored": 3,
    "datastream-header": 3,
    "korean-columns-as-assets": 1,
    "nse-bhavcopy": 3,
    "paired-date-columns": 3,
    "paired-date-columns-no-header": 3,
    "sheet-per-ticker": 3,
    "tick-columns-as-assets": 3,
}
# What each must print.
SAID = {
    "broker-positions": ["'Percent Of Account'", "0.30% is cash"],
    "buys-dead-asset": ["of 3 holdings", "volatility 11.43%"],
    "crsp-delisting-return": ["-90% on 2020-08-31"],
    "daily-bars-time-zones": ["252 a year", "volatility 13.17%"],
    "group-near-duplicate": ["'Tech.', 'Tech' differ only"],
    "groups-extra-columns": ["grouped by 'GICS Sector',", "volatility 7.72%"],
    "halt-erases-loss": ["total return -28.5"],
    "index-weights-date-first": ["QAA 25.08%"],
    "ishares-holdings": ["QAA 25.08%"],
    "max-move-half-spike": ["larger than --max-move: 2"],
    "misleading-messages": ["raise --max-weight to 0.245"],
    "month-end-labels": ["volatility 10.78%"],
    "padded-dead-price": ["of 3 holdings", "volatility 13.16%"],
    "percent-as-number": ["--max-turnover of 20 means 2000%"],
    "price-spike-no-warning": ["'QBB' (held) moves +9,854% on 2022-05-23", "--max-move"],
    "table-extra-column": ["AAPL 10.00%"],
    "test-start-negative-wealth": ["lost all its value", "total return -100.00%"],
    "trades-halted-asset": ["total return -28.4"],
    "weekend-asset": ["of 5 holdings", "volatility 12.76%"],
    "weights-in-percent": ["QAA 25.08%"],
}


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    def run(case):
        folder = shared_data() / "reported/files" / case
        shutil.copytree(folder, tmp_path / case, copy_function=shutil.copyfile)
        (tmp_path / case).chmod(0o700)
        monkeypatch.chdir(tmp_path / case)
        line = (folder / "cmd.txt").read_text(encoding="utf-8").splitlines()[0]
        _, out, err = cli(*shlex.split(line.partition("|")[0])[1:])
        return re.sub(" +", " ", out + err)

    return run


@pytest.mark.parametrize("case", READ)
def test_the_returns_are_those_of_the_clean_file(run, case):
    assert "warning" not in run(case)
    right = returns_by_the_rules(pd.read_csv("clean.csv", index_col=0, parse_dates=True))
    returns = stored("out.zarr").drop(columns="QBB:N2", errors="ignore")
    assert list(returns.index) == list(right.index)
    np.testing.assert_allclose(returns, right.iloc[:, : READ[case]], atol=1e-5)


@pytest.mark.parametrize("case", SAID)
def test_the_right_result_is_printed(run, case):
    said = run(case)
    assert [text for text in SAID[case] if text not in said] == [], said
