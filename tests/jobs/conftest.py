import json

import numpy as np
import pandas as pd
import pytest

from tests.oracles import random_returns

NIGHTLY = """
store = "data/panel.zarr"

[ingest]
sources = "vendor"

[sketch]
out = "data/panel.sketch"
size = 40

[optimize]
max_weight = 0.2
out = "out/{date}.csv"
"""


class Desk:
    """A folder with a job file, to which a vendor delivers prices."""

    def __init__(self, folder, cli):
        self.folder, self.job, self._cli = folder, folder / "nightly.toml", cli
        prices = 50 * np.cumprod(1 + random_returns(2, 140, 15), axis=0)
        dates = pd.bdate_range("2024-01-01", periods=140, name="date")
        self.prices = pd.DataFrame(prices, dates).add_prefix("A")
        self.returns = self.prices.pct_change().astype(np.float32)
        (folder / "vendor").mkdir()
        self.deliver(0, 100)
        self.write(NIGHTLY)

    def deliver(self, start, stop):
        self.prices[start:stop].to_csv(self.folder / "vendor" / f"prices-{start}.csv")

    def write(self, text):
        self.job.write_text(text)

    def edit(self, old, new):
        assert old in self.job.read_text()
        self.write(self.job.read_text().replace(old, new))

    def add(self, text):
        self.write(self.job.read_text() + text + "\n")

    def run(self, *flags):
        return self._cli("run", self.job, *flags)

    def statuses(self, *flags):
        outcome = self.run("--json", *flags)
        assert outcome.status == 0, outcome.err
        return [step["status"] for step in outcome.json["steps"]]

    def records(self):
        return [json.loads(p.read_text()) for p in sorted(self.folder.glob("records/nightly-*"))]

    def files(self):
        return {path: path.read_bytes() for path in self.folder.rglob("*") if path.is_file()}

    def weights(self, name):
        table = pd.read_csv(name if "://" in str(name) else self.folder / name, index_col="asset")
        return table["weight"].reindex(self.prices.columns, fill_value=0.0)


@pytest.fixture
def desk(tmp_path, cli):
    return Desk(tmp_path, cli)
