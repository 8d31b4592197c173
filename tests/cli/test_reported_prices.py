"""Files of prices that release 0.2.0 got wrong, each by the first command that comes with it."""

import shlex

import numpy as np
import pandas as pd
import pytest

from tests.ingestion.helpers import returns_by_the_rules, stored
from tests.needs import shared_data

READ = "batch-with-symbology chart-export-names dividends-as-asset factor-warning-adjusted feather"
READ += " hdf5 lean-minute log-returns netcdf ninja-ticks"


def ingested(cli, case, store, *more):
    folder = shared_data() / "reported/0.2.0/files" / case
    source = shlex.split((folder / "cmd.txt").read_text(encoding="utf-8").splitlines()[0])[2]
    return folder, cli("ingest", folder / source, "--out", store, "--overwrite", *more)


@pytest.mark.parametrize("case", READ.split())
def test_the_returns_are_those_of_the_clean_file(cli, tmp_path, case):
    folder, outcome = ingested(cli, case, tmp_path / "out.zarr")
    assert ("warning" in outcome.err) == (case == "dividends-as-asset"), outcome.err
    right = returns_by_the_rules(pd.read_csv(folder / "clean.csv", index_col=0, parse_dates=True))
    returns = stored(tmp_path / "out.zarr")
    assert [name.upper() for name in returns] == list(right)
    assert list(returns.index.floor("s")) == list(right.index)
    np.testing.assert_allclose(returns, right, atol=1e-6)


@pytest.mark.parametrize(
    ("case", "said"), [("b3-fixed-width", "fixed-width"), ("qlib-bin", "Qlib")]
)
def test_a_format_that_is_not_read_is_named(cli, tmp_path, case, said):
    status, _, err = ingested(cli, case, tmp_path / "out.zarr")[1]
    assert status == 2 and said in err and "does not read" in err


def test_bars_that_are_seconds_off_are_told_to_take_a_grid(cli, tmp_path):
    folder, outcome = ingested(cli, "bars-seconds-off", tmp_path / "out.zarr")
    assert "--every 1min" in outcome.err
    assert "--every 1min" in cli("optimize", folder / "px").err.splitlines()[-1]
    ingested(cli, "bars-seconds-off", tmp_path / "out.zarr", "--every", "1min")
    assert stored(tmp_path / "out.zarr").shape == (119, 3)
