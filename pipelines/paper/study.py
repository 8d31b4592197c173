"""The settings and panels that the experiments share."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import mvdask

TARGET_QUANTILE = 0.6
TRAINING_SHARE = 48_374 / 66_412
# The paper's representative setting: η, and s/ℓ.
ENERGY, OVERSAMPLING = 0.98, 2
# Ours, where the paper gives none. γ/‖Σ‖ on synthetic panels:
RIDGE_SHARE = 1e-3
# The paper gives no tolerance for NPGA, but its full-scale runs took 121 to 126 iterations.
ITERATION_CAP = 125
PRINTED_NPGA = mvdask.SolverOptions.paper(max_iterations=ITERATION_CAP, check_every=5)


@dataclass(frozen=True)
class Size:
    market: tuple[int, int]
    synthetic_assets: int
    decay: float
    energies: tuple[float, ...]
    oversamplings: tuple[float, ...]
    seeds: int
    traced_iterations: int
    solver_assets: tuple[int, ...]
    subset_assets: tuple[int, ...]
    subsets: int
    sketch_size: int


SIZES = {
    "paper": Size(
        market=(5440, 66_412),
        synthetic_assets=600,
        decay=0.97,
        energies=(0.9, 0.95, 0.98, 0.995),
        oversamplings=(1, 1.5, 2, 3, 4),
        seeds=10,
        traced_iterations=1000,
        solver_assets=(500, 1000, 2000, 4000),
        subset_assets=(300, 600, 1000),
        subsets=3,
        sketch_size=948,
    ),
    "small": Size(
        market=(80, 1500),
        synthetic_assets=60,
        decay=0.85,
        energies=(0.98,),
        oversamplings=(2, 8),
        seeds=2,
        traced_iterations=100,
        solver_assets=(40, 80),
        subset_assets=(30,),
        subsets=2,
        sketch_size=40,
    ),
}


class Study:
    def __init__(self, size, scratch, panel=None, test_start=None):
        self.size = size
        self._scratch, self._panel, self._test_start = scratch, panel, test_start

    def simulated(self, assets, periods, model):
        store = self._scratch / f"{model}-{assets}-{periods}.zarr"
        if not store.exists():
            mvdask.synth(store, assets=assets, periods=periods, model=model, decay=self.size.decay)
        return mvdask.open_panel(store)

    def synthetic(self, assets=None):
        """Returns with a geometric spectrum, and four periods for each asset."""
        assets = assets or self.size.synthetic_assets
        return self.simulated(assets, 4 * assets, "geometric").to_numpy().astype(float)

    @cached_property
    def panel(self):
        if self._panel is None:
            return self.simulated(*self.size.market, "market")
        if self._panel.rstrip("/").endswith(".zarr"):
            return mvdask.open_panel(self._panel)
        mvdask.ingest(self._panel, self._scratch / "given.zarr")
        return mvdask.open_panel(self._scratch / "given.zarr")

    @cached_property
    def split(self):
        """How many bars train."""
        times = self.panel.get_index("time")
        split = round(TRAINING_SHARE * len(times))
        if self._test_start:
            try:
                split = int((times < pd.Timestamp(self._test_start, tz=times.tz)).sum())
            except (AttributeError, ValueError):
                raise mvdask.InputError(
                    "--test-start needs a date, such as 2024-01-01, and a panel with dates"
                ) from None
        if not 2 <= split <= len(times) - 2:
            raise mvdask.InputError(
                f"the split leaves {split:,} of {len(times):,} bars to train on: training and "
                "testing need two each, so move --test-start"
            )
        return split

    def optimize(self, **options):
        """On the training bars, read from the store."""
        end = self.panel.get_index("time")[self.split - 1]
        return mvdask.optimize(self.panel, end=end, target_quantile=TARGET_QUANTILE, **options)

    @cached_property
    def exact(self):
        return self.optimize()

    @cached_property
    def training(self):
        return self._returns(slice(self.split))

    @cached_property
    def testing(self):
        return self._returns(slice(self.split, None))

    def _returns(self, rows):
        """For the assets that the data rules keep, with missing returns as zero."""
        values = self.panel[rows].to_numpy()
        if self.exact.excluded:
            values = values[:, self.panel.get_index("asset").get_indexer(self.exact.weights.index)]
        values[np.isnan(values)] = 0
        return values

    def warm_up(self):
        """Load the kernels, so that no timing pays for that."""
        returns = self.simulated(20, 200, "market")
        for method in ("exact", "full", "sketch", "str"):
            mvdask.optimize(returns, method=method, solver=PRINTED_NPGA)


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def sketched_factor(returns, size, seed, kind):
    """The paper's L̃, with a row an asset."""
    return mvdask.sketch(returns, size=size, seed=seed, sketch_kind=kind).factor.to_numpy()


def truncated(factor, rank):
    basis, singular, _ = np.linalg.svd(factor, full_matrices=False)
    return basis[:, :rank] * singular[:rank]
