import json

import pytest

from mvdask import InputError, Table
from mvdask.tables.inspection import inspect_table

SIGNAL = "Signals\ndate,ticker,prediction (%),return\n2024-01-31,AA,2,0.1\n2024-01-31,BB,3,0.2\n"
SIGNAL += "2024-02-29,AA,4,0.3\n2024-02-29,BB,5,0.4\n"


def inspect(text, tmp_path, *what, **stated):
    (path := tmp_path / "table.csv").write_text(text)
    return json.loads(json.dumps(inspect_table(Table(path, **stated) if stated else path, *what)))


def test_it_accounts_for_every_column_and_line(tmp_path):
    found = inspect(SIGNAL, tmp_path)
    assert found["kind"] == "expected_returns"
    assert [tuple(each.values()) for each in found["columns"]] == [
        ("date", "date", None),
        ("ticker", "asset", None),
        ("prediction (%)", "value", "percent"),
        ("return", "passed over", None),
    ]
    dates = {"form": "long", "entries": 2, "first": "2024-01-31", "last": "2024-02-29"}
    assert found["dates"] == dates
    assert found["passed_over"] == ["the column 'return'", "line 1: Signals"]
    assert found["rows"] == [{"name": "AA", "value": 0.04}, {"name": "BB", "value": 0.05}]
    assert found["warnings"] == []
    stated = inspect(SIGNAL, tmp_path, value="return", per="quarter", unit="fraction")
    assert stated["columns"][3] == {
        "name": "return",
        "role": "value",
        "unit": "fraction per quarter",
    }
    assert stated["rows"][0]["value"] == 1.2


@pytest.mark.parametrize(
    ("text", "kind", "rows"),
    [
        (
            'date,add,remove\n2020-01-02,"600010,600019,000001",\n2021-01-04,600028,600010\n',
            "universe",
            [["600019"], ["000001"], ["600028"]],
        ),
        ("2024-01-31,2024-02-29\nAA,BB\nEXIT,CC\n", "universe", [["BB"], ["CC"]]),
        ("AA\nBB\n", "universe", [["AA"], ["BB"]]),
        ("AA\t2020-01-15\t2099-01-01\nBB\t2020-01-15\t2021-01-15\n", "universe", [["AA"]]),
        ('date,add,remove\n2020-01-15,"A,B,C",\n2021-01-15,D,A\n', "universe", [*map(list, "BCD")]),
        ("Symbol,Market Value\nAA,750\nCash,250\nTotal,1000\n", "previous_weights", [["AA", 0.75]]),
        (
            "date,AA,BB,cash\n2024-01-31,600,100,300\n",
            "previous_weights",
            [["AA", 0.6], ["BB", 0.1]],
        ),
        ("date,AA,BB\n2024-01-31,0.1,0.2\n", "expected_returns", [["AA", 0.1], ["BB", 0.2]]),
        ("asset,min,max\nAA,,5%\n", "bounds", [["AA", None, 0.05]]),
        ("asset,sector\nAA,oil\nBB,gas\n", "groups", [["AA", "oil"], ["BB", "gas"]]),
        ("id,SpecRisk%,Yield%\nAA,50,2\n", "specific_variance", [["AA", 0.25]]),
        (
            "Factor1,Factor2,VarCovar\nM,M,3\nM,S,1\nS,S,2\n",
            "factor_covariance",
            [["M", 3, 1], ["S", None, 2]],
        ),
    ],
)
def test_it_guesses_the_kind_and_the_names(text, kind, rows, tmp_path):
    found = inspect(text, tmp_path)
    assert (found["kind"], [list(row.values()) for row in found["rows"]]) == (kind, rows)


@pytest.mark.filterwarnings("ignore::mvdask.errors.MvdaskWarning")
def test_it_warns_and_refuses_as_a_run_would(tmp_path):
    (warning,) = inspect("asset,x\nAA,0.0003\n", tmp_path, "expected-returns")["warnings"]
    assert "look daily" in warning
    with pytest.raises(InputError, match="any of the columns 'x', 'y1'"):
        inspect("asset,x,y1\nAA,0.1,0.2\n", tmp_path, "expected_returns")
    with pytest.raises(InputError, match="the nearest that does is 'universe'"):
        inspect("AA\n", tmp_path, "univers")
