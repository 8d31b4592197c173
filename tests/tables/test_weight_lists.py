import logging

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import InputError, MvdaskWarning
from mvdask.tables.reader import Tables

pytestmark = pytest.mark.filterwarnings("error::mvdask.MvdaskWarning")
HELD = {"AA": 0.5, "BRK-B": 0.3, "000063": 0.15}
TABLES = Tables(pd.Index([*HELD, "FUND", "USD"]), None)
# Each holds HELD, and 5% of cash.
EXPORTS = {
    "sponsor": """Example Fund
Ticker Symbol:,FUND
Holdings as of,"Mar 1, 2024"

Name,Ticker,Sector,Asset Class,Market Value,Weight,Shares Held
Alpha,AA,Metals,Equity,"5,000.00",50.0,10
Berk,BRK.B,Finance,Equity,"3,000.00",30.0,10
Zed,63,Tech,Equity,"1,500.00",15.0,10
US Dollar,USD,-,Cash,400.00,4.0,400
Collateral,-,Cash and/or Derivatives,-,100.00,1.0,100
Index future,ESH4,Cash and/or Derivatives,Futures,0.00,0.0,1

Holdings are subject to change, and are not advice, at any time.
""",
    "broker": """"Positions for account 123 as of 03/01/2024"

"Symbol","Description","Qty","Price","Day Change %","Mkt Val (Market Value)","Cost Basis",
"AA","ALPHA","10","$500.00","1.2%","$5,000.00","$4,000.00",
"BRK/B","BERK","10","$300.00","-0.2%","$3,000.00","$10.00",
"000063","ZED","10","$150.00","0%","$1,500.00","N/A",
"Cash & Cash Investments","--","--","--","--","$500.00","--",
"Account Total","--","--","--","0.5%","$10,000.00","--",
""",
    "accounts": """Account Number,Symbol,Current Value,Percent Of Account,Type
1,MMF**,$500,20%,Cash
1,AA,$2000,80%,Cash
2,AA,$3000,40%,Margin
2,BRKB,$3000,40%,Cash
2,000063,$1500,20%,Cash
""",
    "index": """日期,指数代码,成分券代码,权重(%)
20240301,FUND,AA,50
20240301,FUND,BRK-B,30
20240301,FUND,000063,15
20240301,FUND,现金,5
""",
    "german": """Stand:;01.03.2024
Ticker;Kurs;Kurswert
AA;12,5;5.000 EUR
BRK-B;1,25;3.000 EUR
000063;7,1;1.500 EUR
Barmittel;;500 EUR
;;10.000 EUR
""",
    "cash by name": "Symbol,Quantity,Value $\nAA US Equity,1,50\nBRK/B UN,1,30\n000063,1,15\n"
    "USD,,5\nNet Asset Value,,100\n",
    "with trades": "Symbol,Bought,Total Value\nAA,2020-01-02,50\nBRK-B,2021-03-04,30\n"
    "000063,2021-05-06,15\nSweep,,5\n\nTrade Date,Transaction,Symbol,Shares\n2020-01-02,Buy,AA,9\n",
    "no values": "Symbol,Qty,Last Price,Cost Basis\naa,10,$50,3\nbrk.b,3,$100,3\n000063,15,$10,3\n"
    "Cash,50,,\nTotal,78,,9\n",
    "reuters": "RIC,Weight\nAA.N,50\nBRKb.N,30\n000063,15\nCash,5\n",
    "italian": "Simbolo;Quantità;Controvalore\nAA;1;500,00\nBRK-B;2;300,00\n000063;3;150,00\n"
    "Liquidità;;50,00\nTotale;;1.000,00\n",
    "two rows": ",Cost,Market\nSymbol,Value,Value\nAA,1,50\nBRK-B,1,30\n000063,1,15\nCash,1,5\n",
    "units": "asset,w\n,(%)\nAA,50\nBRK-B,30\n000063,15\nCASH,5\n",
    "sections": "Ticker,% of funds*\nUS\nAA,50%\nBRK-B,30%\nSubtotal,80%\n\nChina\n"
    "Ticker,% of funds*\n000063,15%\nTINY,<0.01%\nEUR,5%\nTotal,100%\nRows:,5\n",
}


def read(text, folder, what="previous_weights", columns=None):
    (path := folder / "holdings.csv").write_text(text, encoding="utf-8")
    return TABLES.weights(path, what, columns).to_dict()


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_reads_as_it_comes(export, tmp_path, caplog):
    caplog.set_level(logging.INFO, "mvdask")
    assert read(EXPORTS[export], tmp_path) == pytest.approx(HELD)
    assert "weights from" in caplog.text and "5.00% is cash" in caplog.text
    scaled = {name: weight / 0.95 for name, weight in HELD.items()}
    assert read(EXPORTS[export], tmp_path, "benchmark") == pytest.approx(scaled)


def test_frames_and_parquet_read_likewise(tmp_path):
    frame = pd.DataFrame({"date": pd.Timestamp("2024-03-01"), "code": list(HELD), "shares": 7})
    frame["weight (%)"] = [50, 30, 15]
    frame.to_parquet(tmp_path / "held")
    for form in (frame, frame.set_index(["date", "code"]), tmp_path / "held"):
        assert TABLES.weights(form, "previous_weights").to_dict() == pytest.approx(HELD)


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("Symbol,Side,Market Value\nAA,Long,150\nFUND,Short,50\n", {"AA": 1.5, "FUND": -0.5}),
        ("Ticker,Weight (%)\nAA,0.75\nFUND,0.25\n", {"AA": 0.75, "FUND": 0.25}),
        ("asset,value\nAA,0.25\nUSD,0.25\n", {"AA": 0.25, "USD": 0.25}),
        ("Symbol,Weight,Type\nAA,0.5,Cash\nGONE,0.5,Cash\n", {"AA": 0.5, "GONE": 0.5}),
        ("Ticker,Name,Weight\nAA,Alpha,0.5\n-,Private Co,0.5\n", {"AA": 0.5, "Private Co": 0.5}),
    ],
)
def test_what_is_neither_percent_nor_cash_is_left_so(text, weights, tmp_path):
    assert read(text, tmp_path) == weights


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,asset,weight\n2024-01-31,AA,0.5\n2024-02-29,FUND,0.5\n", "2 dates in 'date'"),
        ("Snapshot Date,asset,weight\n31/01/2024,AA,0.5\n29/02/2024,FUND,0.5\n", "2 dates"),
        ("As of Jan 31 2024\nasset,weight\nAA,0.5\nAs of Feb 29 2024\nFUND,0.5\n", "line 4"),
        ('// held\n{"AA": 0.5, "FUND": 0.5}\n', "nor JSON"),
        ("date,AA,FUND\n2024-01-31,0.5,0.5\n2024-02-29,0.4,0.6\n", "cannot tell"),
        ("asset,2024-01-31,2024-02-29\nAA,1,1\n", "cannot tell"),
        ("asset,Fund Weight,Index Weight\nAA,1,1\n", "`previous_columns`"),
        ("Symbol,Quantity\nAA,60\nFUND,40\n", "counts shares"),
        ("Symbol,Quantity,Price,Mult\nAA,60,1,1\nFUND,40,1,100\n", "cannot tell"),
        ("Symbol,Quantity,Price\nAA,60,1\nFUND,40,2\nBRK-B,5,\n", "no price for 'BRK-B'"),
        ("Symbol,Quantity,Price,Currency\nAA,60,1,USD\nFUND,40,1,JPY\n", "several currencies"),
        ("Symbol,Currency,Market Value\nAA,USD,60\nFUND,JPY,4000\n", "several currencies"),
        ("Ticker,Name,Weight\nAA,Alpha,0.5\nAA,Other,0.5\n", "'AA' twice"),
        ("Ticker,Name,Weight\nAA,Alpha,--\nFUND,Fund,0.5\n", "not a number"),
        ("asset,weight\nFUND,0.5\nAA;0.5\n", "line 3"),
    ],
)
def test_a_doubtful_list_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(text, tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("asset,weight\nAA,0.5\nTotal,1\n", "total of 100.00%"),
        (
            "asset,weight\nAA,0.5\n\nBond,Name,Weight\nT30,Bond,0.5\n",
            "second table starts at line 4",
        ),
    ],
)
def test_lost_rows_are_warned_of(text, cause, tmp_path):
    with pytest.warns(MvdaskWarning, match=cause):
        assert read(text, tmp_path) == {"AA": 0.5}


def test_dates_under_an_unknown_heading_are_warned_of(tmp_path):
    with pytest.warns(MvdaskWarning, match="2 dates in 'when'"):
        read("when,asset,weight\n2024-01-31,AA,0.5\n2024-02-29,FUND,0.5\n", tmp_path)


def test_a_workbook_is_read_past_its_cover_and_names_its_unread_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "held.xlsx") as book:
        pd.DataFrame({"About": ["Not advice"]}).to_excel(book, sheet_name="Cover", index=False)
        for sheet, asset in [("Jan", "AA"), ("Feb", "FUND")]:
            rows = pd.DataFrame({"Ticker": [asset], "Weight": [0.5]})
            rows.to_excel(book, sheet_name=sheet, index=False)
    with pytest.warns(MvdaskWarning, match="'Jan' is read, and not 'Feb'"):
        assert TABLES.weights(path, "previous_weights").to_dict() == {"AA": 0.5}


def test_a_benchmark_export_may_have_a_few_lines_that_the_panel_lacks(tmp_path):
    text = "Ticker,Name,Weight\nAA,Alpha,{}\nFUND,Fund,24\nNEW,Newco,{}\n"
    with pytest.warns(MvdaskWarning, match="'NEW', 4.00% of it"):
        found = read(text.format(72, 4), tmp_path, "benchmark")
    assert found == pytest.approx({"AA": 0.75, "FUND": 0.25})
    (path := tmp_path / "far.csv").write_text(text.format(46, 30))
    returns = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.01, (30, 2)), columns=["AA", "FUND"]
    )
    with pytest.raises(InputError, match="'NEW', not among"):
        mvdask.optimize(returns, periods_per_year=12, objective=mvdask.Objective(benchmark=path))


def test_columns_are_chosen_by_name(tmp_path):
    text = "old,new,Fund Weight,Index Weight,NAV\nAA,FUND,60,10,30\nFUND,AA,40,90,10\n"
    assert read(text, tmp_path, columns="index weight") == {"AA": 0.1, "FUND": 0.9}
    assert read(text, tmp_path, columns="new,NAV") == {"FUND": 0.75, "AA": 0.25}
    with pytest.raises(InputError, match=r"'w', which is not among .*'Fund Weight'"):
        read(text, tmp_path, columns=["w"])


def test_flags_and_job_keys_choose_columns_and_take_percent(cli, tmp_path):
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (60, 2)), columns=["A", "B"])
    returns.index = pd.bdate_range("2024-01-01", periods=60)
    mvdask.ingest(returns, store := tmp_path / "p.zarr")
    (held := tmp_path / "held.csv").write_text("asset,mine,yours\nA,100,0\nB,0,100\n")
    flags = ["--previous-weights", held, "--previous-columns", "mine", "--max-turnover", "14%"]
    found = cli("optimize", store, *flags, "--trading-cost", "0.1%", "--json").json
    assert found["weights"] == pytest.approx({"A": 0.93, "B": 0.07})
    assert found["cost"] == pytest.approx(0.14 * 0.001)
    (job := tmp_path / "job.toml").write_text(
        'store = "p.zarr"\n[optimize]\nprevious_weights = "held.csv"\nout = "w.csv"\n'
        'previous_columns = ["asset", "yours"]\nmax_turnover = "14%"\n'
    )
    assert cli("run", job).status == 0
    assert list(pd.read_csv(tmp_path / "w.csv").weight) == pytest.approx([0.93, 0.07])


@pytest.mark.parametrize(
    ("assets", "labels", "taken"),
    [
        ("7203.T 6758.T", "7203 JT Equity,6758", "7203.T,6758.T"),
        ("600000.SS 000001.SZ", "sh600000,000001.SH", "600000.SS,000001.SH"),
        ("AA GE MRK", "AA.N,NYSE:GE,MRK.DE", "AA,GE,MRK.DE"),
        ("HEI ABC CASH", "HEI.A,ABC.WS,CASH", "HEI.A,ABC.WS,CASH"),
        ("RIO.L RIO.AX", "RIO,RIO AU", "RIO,RIO.AX"),
    ],
)
def test_a_symbol_matches_only_within_its_market(assets, labels, taken):
    table = dict.fromkeys(labels.split(","), 0.1)
    frame = Tables(pd.Index(assets.split()), None).frame(table, "previous_weights")
    assert list(frame.index) == taken.split(",")


def test_a_row_with_no_ticker_is_not_the_fund_itself(tmp_path):
    text = "fund,company,ticker,weight\nFUND,Alpha,AA,0.6\nFUND,Berk,BRK-B,0.3\nFUND,Bills,,0.1\n"
    assert read(text, tmp_path) == {"AA": 0.6, "BRK-B": 0.3, "Bills": 0.1}
