"""Tables that are far too large, and paths as Windows has them."""

import gzip
import ntpath
import tracemalloc
import types
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from mvdask import InputError
from mvdask.panel import location
from mvdask.report import destinations
from mvdask.tables.dated_tables import dated
from mvdask.tables.folders import date_in_name
from mvdask.tables.reader import Tables

TABLES = Tables(pd.Index(["AA", "BB"]), None)


def many_rows(path):
    rows = pa.table({"asset": pa.repeat("AA", 10**6), "weight": np.zeros(10**6)})
    with parquet.ParquetWriter(path, rows.schema, compression="zstd") as file:
        for _ in range(3):
            file.write_table(rows)


def long_names(path):
    names = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["A" * 10**5])
    parquet.write_table(pa.table({"asset": names}), path, store_schema=False)


def far_cell(path):
    pd.Series({"AA": 1.0}).to_excel(plain := path.with_suffix(".xlsx"))
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'r="2"', b'r="90000000"'))


FILES = {
    "parquet": many_rows,
    "parquet of long names": long_names,
    "csv": lambda path: path.write_bytes(gzip.compress(b"AA,0\n" * 10**6) * 30),
    "json": lambda path: path.write_bytes(gzip.compress(b"[" + b'["AA",0],\n' * 10**6 + b"[]]")),
    "xlsx": far_cell,
}


@pytest.mark.parametrize("form", FILES)
def test_a_small_file_of_a_huge_table_is_refused_before_it_is_held(form, tmp_path):
    FILES[form](path := tmp_path / "table")
    tracemalloc.start()
    try:
        for what in ("previous_weights", "benchmark"):
            with pytest.raises(InputError, match="limit"):
                TABLES.weights(path, what)
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()


def test_a_dated_table_may_have_more_rows_than_one_of_one_date(tmp_path):
    days = pd.bdate_range("2000-01-03", periods=200).repeat(3000)
    assets = np.tile(["AA", *(f"S{n}" for n in range(2999))], 200)
    rows = pd.DataFrame({"date": days, "asset": assets, "weight": 1 / 3000})
    rows.to_parquet(tmp_path / "t", compression="zstd")
    assert len(dated(tmp_path / "t", "benchmark", TABLES).stamps) == 200
    with pytest.raises(InputError, match="more than 500,000 rows"):
        TABLES.weights(tmp_path / "t", "previous_weights")


@pytest.fixture
def windows(monkeypatch):
    system = types.SimpleNamespace(path=ntpath, sep="\\", fspath=str)
    monkeypatch.setattr(location, "os", system)
    monkeypatch.setattr(destinations, "os", system)


@pytest.mark.parametrize("folder", ["C:\\desk\\", "C:\\", "\\\\server\\share\\"])
def test_a_windows_path_is_opened_whole(folder, windows, monkeypatch):
    opened = []

    def read(self, key):
        opened.append(ntpath.normpath(ntpath.join(self.url, key)))
        return b"AA,1\n"

    monkeypatch.setattr(location.Location, "read", read)
    assert TABLES.weights(folder + "held.csv", "previous_weights").to_dict() == {"AA": 1}
    assert opened == [folder + "held.csv"]
    assert date_in_name(folder + "20230101\\model-2024-01-31.nc") == "2024-01-31"


def test_an_absent_drive_is_refused(windows):
    with pytest.raises(InputError, match="not a writable folder"):
        destinations.destination("Q:\\out\\weights.csv", (".csv", ".json"), "out")
