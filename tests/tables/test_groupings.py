import pandas as pd
import pytest

from mvdask import Constraints, InputError, MvdaskWarning
from mvdask.tables.groupings import warn_of_spellings
from mvdask.tables.reader import Tables

pytestmark = pytest.mark.filterwarnings("error::mvdask.MvdaskWarning")
TABLES = Tables(pd.Index(["A", "B", "C"]), None)
LIST = """Constituents,March 2024

Name,Ticker,Sector,Style,Exchange,Added,Weight,Universe,Notes
Alpha,A,oil,value,NYSE,2001-02-01,50.5,large,ok
Beta,B,oil,growth,NYSE,2001-02-01,29.5,large,ok
Gamma,C,tech,growth,Nasdaq,2010-05-03,19.0,large,
Cash,-,cash,,,,0.5,,
Margin,-,other,,,,0.5,,
"""


def read(text, folder, **options):
    (path := folder / "groups.csv").write_text(text)
    return TABLES.groups(Constraints(groups=path, max_group_weight=0.6, **options))


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({}, ["Sector", "Style"]),
        ({"group_by": "sector"}, ["Sector"]),
        ({"group_by": ["Exchange,Style", "Added"]}, ["Exchange", "Style", "Added"]),
        ({"group_limits": {"Nasdaq": [0, 0.1]}}, ["Sector", "Style", "Exchange"]),
    ],
)
def test_a_constituents_list_gives_its_groupings(options, columns, tmp_path):
    found = read(LIST, tmp_path, **options)
    assert list(found) == columns
    right = pd.read_csv(tmp_path / "groups.csv", skiprows=2, index_col="Ticker")[columns][:3]
    assert found[:3].to_dict() == right.to_dict()


def test_a_plain_table_keeps_every_grouping(tmp_path):
    text = "asset,gics,currency,company\nA,10,USD,x\nB,10,EUR,x\nC,45,EUR,y\n"
    assert list(read(text, tmp_path)) == ["gics", "currency", "company"]


def test_serial_dates_sizes_and_addresses_are_no_groupings(tmp_path):
    text = "asset,sector,Date added,Market Cap,Headquarters\nA,x,36923,900,Ulm\nB,y,21919,80,Rom\n"
    assert list(read(text, tmp_path)) == ["sector"]


def test_the_column_of_assets_can_be_chosen(tmp_path):
    found = read("old,new,sector\nA,B,x\nB,A,y\n", tmp_path, group_asset_column="new")
    assert found["sector"].to_dict() == {"B": "x", "A": "y"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,asset,sector\n2024-01-31,A,x\n2024-02-29,A,y\n", "2 dates"),
        ("asset,sector\nA,x\nA,y\n", "'A' twice"),
        ("asset,sector\n", "no rows"),
        ("asset,name,weight\nA,Alpha,0.4\nB,Beta,0.6\n", "`group_by`"),
    ],
)
def test_doubtful_groups_are_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(text, tmp_path)


@pytest.mark.parametrize("other", ["Oil & Gas.", "Ｏil and gas", "Oil&Gas", "Öil-&-Gas"])
def test_two_spellings_of_a_group_are_warned_of(other):
    warn_of_spellings(pd.Index(["A", "A+", "A-", "1.1", "11", "<5y", ">5y", "Oil & Gas"]))
    with pytest.warns(MvdaskWarning, match="spell it one way"):
        warn_of_spellings(pd.Index(["Oil & Gas", other]))
