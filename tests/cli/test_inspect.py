"""`mvdask inspect` shows how a file would be read, and stores nothing."""

import json

import pytest

from tests.ingestion.helpers import as_long, files_of, make_prices, write

PRICES = make_prices(names=["AA", "BB"])


def test_prices_with_each_columns_role_and_what_is_passed_over(cli, tmp_path):
    write(tmp_path / "bars.csv", as_long(PRICES).assign(volume=7).to_csv(index=False))
    write(tmp_path / "AA_dividends.csv", "Date,Amount\n2024-03-08,0.4\n")
    before = files_of(tmp_path)
    found = json.loads(cli("inspect", tmp_path, "--json").out)
    assert [(c["name"], c["role"], c["unit"]) for c in found["columns"]] == [
        ("time", "time", None),
        ("ticker", "asset's name", None),
        ("close", "values", "price"),
        ("volume", "passed over", None),
    ]
    assert (found["kind"], found["dates"]["entries"]) == ("prices", len(PRICES) - 1)
    assert found["rows"][0]["BB"] == pytest.approx(PRICES["BB"].pct_change().iloc[1])
    assert "AA_dividends.csv" in found["passed_over"][-1] and "dividends" in found["warnings"][0]
    shown = cli("inspect", tmp_path, "--every", "1d")
    assert "dates: 3, 2024-03-08 to 2024-03-12" in shown.out and "warning" in shown.err
    assert files_of(tmp_path) == before


def test_a_table_is_guessed_or_named_and_matched_to_a_panel(cli, tmp_path):
    signal = write(tmp_path / "a.csv", "ticker,expected return\nAA,5%\nBB,7%\n")
    panel = write(tmp_path / "b.csv", PRICES.to_csv())
    for flags in ((), ("--as", "expected-returns", "--panel", panel)):
        found = json.loads(cli("inspect", signal, *flags, "--json").out)
        assert found["kind"] == "expected_returns"
        assert [row["value"] for row in found["rows"]] == pytest.approx([0.05, 0.07])


def test_prices_that_cannot_be_read_give_their_own_error(cli, tmp_path):
    quotes = as_long(PRICES).rename(columns={"close": "bid"}).assign(ask=lambda t: t["bid"] + 0.01)
    status, _, err = cli("inspect", write(tmp_path / "q.csv", quotes.to_csv(index=False)))
    assert status == 2 and "--value-column" in err
