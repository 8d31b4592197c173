"""Loads the kernels, so that workers forked from this process need not."""

import dask

import mvdask
from tests.oracles import random_returns

with dask.config.set(num_workers=1):
    for method in ("exact", "sketch"):
        mvdask.optimize(random_returns(0, 40, 10).astype("float32"), method=method, device="cpu")
