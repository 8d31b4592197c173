import json

import pandas as pd
import pytest

import mvdask
from tests.needs import shared_data

PANELS = [
    "ashare_15min.parquet",
    "us_daily.parquet",
    "crypto_1h.parquet",
    "us20_daily.csv",
    "ftse_weekly_returns.csv",
]
YEARS = dict(zip(PANELS, [3904, 252, 8760, 252, 1], strict=True))


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("name", PANELS)
def test_the_right_answers(name, tmp_path):
    data = shared_data()
    answers = json.loads((data / "expected_tradable.json").read_text())
    assert sorted(answers) == sorted(f"panels/{panel}" for panel in PANELS)
    source = data / "panels" / name
    mvdask.ingest(source, store := tmp_path / "panel.zarr")
    for right in answers[f"panels/{name}"]:
        # A sketch size makes even a narrow panel go through the screen.
        for compression in (None, mvdask.Compression(size=948)):
            best = mvdask.optimize(
                source, target_quantile=right["target_quantile"], compression=compression
            )
            source = store  # The file itself is read the first time only.
            assert (best.assets, best.periods) == (right["assets"], right["periods"])
            assert best.variance == pytest.approx(right["variance"], rel=1e-6, abs=0)
            assert best.certified and best.passes <= 5
            assert best.holdings[:3].to_dict() == pytest.approx(right["largest_weights"], abs=2e-5)
            assert best.periods_per_year == pytest.approx(YEARS[name], rel=0.03)


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
def test_the_blend_holds_a_long_short_book_no_worse_than_ledoit_wolf():
    prices = pd.read_parquet(shared_data() / "panels" / "ashare_15min.parquet")
    asked = {"window": "120d", "every": "60d", "min_weight": -0.05, "max_weight": 0.05}
    blend, shrunk = (
        mvdask.backtest(prices, estimates=mvdask.Estimates(**model), **asked).realised_risk
        for model in ({"risk_model": "blend"}, {"shrinkage": "ledoit-wolf"})
    )
    assert blend <= shrunk
