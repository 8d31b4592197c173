import gzip
import io

import pandas as pd
import pytest

from mvdask import InputError, MvdaskWarning
from mvdask.tables.reader import Tables

WEIGHTS = {"000001": 0.25, "NA": -0.125, "Nestlé": 0.875}
TABLES = Tables(pd.Index(list(WEIGHTS)), None)
CLEAN = "asset,weight\n000001,0.25\nNA,-0.125\nNestlé,0.875\n"
FRAME = pd.DataFrame({"asset": list(WEIGHTS), "weight": list(WEIGHTS.values())})
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook():
    FRAME.to_excel(buffer := io.BytesIO(), index=False, startrow=2, startcol=1)
    return buffer.getvalue()


FORMS = {
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301").encode(),
    "decimal commas": ("sep=;\r\n" + GERMAN).encode(),
    "no header": GERMAN.partition("\n")[2].encode(),
    "title and total": f"Holdings,\n,\n{CLEAN}Total,1\n".encode(),
    "trailing separator": CLEAN.replace("\n", ",\n").encode(),
    "accountant's": CLEAN.replace("-0.125", "(12.5%)").encode(),
    "saved index": FRAME.to_csv().encode(),
    "names last": FRAME[["weight", "asset"]].to_csv(index=False).encode(),
    "records": FRAME.to_json(orient="records").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_as_people_save_it(form, tmp_path):
    (path := tmp_path / "table").write_bytes(FORMS[form])
    assert TABLES.weights(path, "previous_weights").to_dict() == WEIGHTS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("asset;max\nNA;1,125\n", "1234.5"),
        ("asset,max\nNA,#N/A\n", "not a number"),
        ("asset,max\nNA,0,5\n", "line 2"),
        ('{"NA": [0, 1], "NA": [0, 0.5]}', "twice"),
        ("[1, 2]", "header"),
        ("asset,max\0", "save it"),
    ],
)
def test_a_doubtful_limit_is_refused(text, cause, tmp_path):
    (path := tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=cause):
        TABLES.limits(path, "bounds")


def test_integer_names_are_not_confused_with_row_numbers(tmp_path):
    tables = Tables(pd.Index([1, 2, 3]), None)
    table = pd.DataFrame({"permno": [1, 2, 3], "sector": list("aab"), "country": list("xyy")})
    table.to_csv(tmp_path / "counted.csv")
    table.set_index("permno").to_parquet(tmp_path / "indexed.parquet")
    for form in (table, table[::-1], table.set_index("permno"), *tmp_path.iterdir()):
        found = tables.frame(form, "groups")
        assert list(found) == ["sector", "country"]
        assert found["sector"].to_dict() == {"1": "a", "2": "a", "3": "b"}


def test_what_is_no_file_is_bad_input(tmp_path):
    for given, cure in [(tmp_path, "give a file"), ("10bp", "plain fraction")]:
        with pytest.raises(InputError, match=cure):
            TABLES.values(given, "trading_cost")


@pytest.mark.parametrize(
    "text",
    [
        "asset,min,max,Remarks\nNA,0.01,0.3,see 2024 memo\n",
        "Max Weight,Ticker,Min Weight\n30%,NA,1%\n",
        "asset,min,max\n,%,%\nNA,1,30\n",
        ",Limits,\nasset,Lower (%),Upper (%)\nNA,1,30\n\nSource: compliance\n",
        "asset,weight,weight\n,min,max\nNA,0.01,0.3\n",
    ],
)
def test_limits_are_found_by_their_headings(text, tmp_path):
    (path := tmp_path / "table").write_text(text)
    assert TABLES.limits(path, "bounds").T.to_dict() == {"NA": {"min": 0.01, "max": 0.3}}


def test_group_limits_and_linear_rows_may_be_reordered(tmp_path):
    (path := tmp_path / "table").write_text("max,min,sleeve\n0.3,,oil\n")
    assert TABLES.limits(path, "group_limits", labels=["oil"])["max"].to_dict() == {"oil": 0.3}
    path.write_text("max,name,NA,note\n0.9,beta,1.2,from risk\n")
    found = TABLES.limits(path, "linear", others=True).dropna(axis=1)
    assert found.T.to_dict() == {"beta": {"max": 0.9, "NA": 1.2}}
    path.write_text("NA,max,name\n1.2,0.9,beta\n")
    assert TABLES.limits(path, "linear", others=True).dropna(axis=1).equals(found)


def test_a_misspelt_limit_is_not_lost_in_silence(tmp_path):
    (path := tmp_path / "table").write_text("asset,mn,max\nNA,0.1,0.3\n")
    with pytest.warns(MvdaskWarning, match="'mn' are not used"):
        TABLES.limits(path, "bounds")


@pytest.mark.parametrize(
    ("what", "text", "value"),
    [
        ("trading_cost", "asset,name,cost (bps)\nNA,Nano,12\n", 0.0012),
        ("expected_returns", "asset,return\n,% p.a.\nNA,8\n", 0.08),
        ("expected_returns", "asset,volatility,return\nNA,0.2,0.08\n", 0.08),
    ],
)
def test_a_heading_gives_the_column_and_its_unit(what, text, value, tmp_path):
    (path := tmp_path / "table").write_text(text)
    assert TABLES.values(path, what).to_dict() == {"NA": value}
