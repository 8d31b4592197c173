from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvdask.backends import backend_for
from mvdask.panel import arrays
from mvdask.runtime.runner import Runner
from mvdask.stream import fold as folding
from mvdask.stream import shares
from mvdask.stream.gram import Gram
from mvdask.stream.hashing import buckets_and_signs, gaussian_rows
from mvdask.stream.moments import Moments
from mvdask.stream.product import Product
from mvdask.stream.sketch import Sketching
from tests.oracles import centred_factor, random_returns

seeded = settings(max_examples=20, deadline=None, derandomize=True, database=None)
cuts = st.tuples(st.integers(1, 40), st.integers(1, 5), st.integers(1, 5000))


def source_of(values):
    times = pd.date_range("2024-01-01", periods=len(values), freq="5min")
    return arrays.array_source(values, times, pd.RangeIndex(values.shape[1]))


def run(source, reduction, cut=(7, 2, 500)):
    block_rows, threads, task_bytes = cut
    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=threads):
        patch.setattr(arrays, "rows_per_block", lambda *_: block_rows)
        patch.setattr(shares, "LEAST_LANE_BYTES", 1)
        patch.setattr(shares, "TASK_BYTES", task_bytes)
        patch.setattr(shares, "BYTES_READ_PER_PARTIAL_BYTE", 0)
        with Runner("cpu") as runner:
            return runner.fetch(folding.fold(runner, "test", source, reduction))


@seeded
@given(st.integers(0, 999), cuts, st.sampled_from(["count", "gaussian"]), st.integers(1, 89))
def test_the_sketch_is_the_factor_times_phi_however_it_is_cut(seed, cut, kind, split):
    values = random_returns(seed, 90, 11, missing=0.1).astype(("f4", "f8")[seed % 2])
    source, sketching = source_of(values), Sketching(16, seed, kind)
    if kind == "count":
        buckets, signs = buckets_and_signs(source.keys(), seed, 16)
        phi = np.eye(16)[buckets] * signs[:, None]
    else:
        phi = gaussian_rows(source.keys(), seed, 16)
    later_first = run(source.rows(split, 90), sketching, cut) + run(
        source.rows(0, split), sketching
    )
    for sums in (run(source, sketching, cut), later_first):
        ours = sums.factor_rows(np.arange(11), 89, backend_for("cpu")).T
        np.testing.assert_allclose(ours, centred_factor(values)[0] @ phi, atol=1e-16)


def test_phi_is_spread_as_it_should_be():
    keys = source_of(np.zeros((60_000, 1))).keys()
    buckets, signs = buckets_and_signs(keys, 0, 300)
    chi_square = ((np.bincount(buckets) - 200) ** 2 / 200).sum()
    assert 220 < chi_square < 390
    assert abs(signs.mean()) < 0.02 and abs(signs[1:] @ signs[:-1]) < 1200
    assert (buckets != buckets_and_signs(keys, 1, 300)[0]).mean() > 0.99
    phi = gaussian_rows(keys[:50], 0, 20_000)
    np.testing.assert_allclose(phi @ phi.T, np.eye(50), atol=0.05)


@seeded
@given(st.integers(0, 999), cuts)
def test_moments_and_last_values(seed, cut):
    draws = np.random.default_rng(seed)
    values = draws.choice([np.nan, 0.01, 0.02], (30, 25), p=[0.85, 0.12, 0.03])
    moments = run(source_of(values), Moments(), cut)
    np.testing.assert_array_equal(moments.count, (~np.isnan(values)).sum(axis=0))
    np.testing.assert_allclose(moments.variances(29), np.nan_to_num(values).var(axis=0, ddof=1))
    for asset, column in pd.DataFrame(values).items():
        seen = column.dropna()
        other = seen[seen != seen.iloc[-1]] if len(seen) else seen
        assert moments.last.row[asset] == max(seen.index, default=-1)
        assert moments.last.changed_row[asset] == max(other.index, default=-1)


@seeded
@given(st.integers(0, 999), cuts, st.integers(0, 4), st.sampled_from([1, 2, 6]))
def test_gram_and_product_equal_numpys_weighted_covariance(seed, cut, known, count):
    draws = np.random.default_rng(seed)
    values, weights = random_returns(seed, 70, 9, missing=0.1), draws.uniform(0.1, 1, 70)
    source, filled = replace(source_of(values), weights=weights), np.nan_to_num(values)
    right, mean = np.cov(filled.T, aweights=weights), np.average(filled, 0, weights)
    columns = draws.permutation(9)[:5]
    gram = run(source, Gram(columns, known), cut)
    wanted = right[np.ix_(columns[known:], columns)]
    np.testing.assert_allclose(gram.cross / source.divisor, wanted, atol=1e-18)
    x = draws.normal(size=(count, 9)) * (draws.random(9) < 0.7)
    sums = run(source, Product(x, x @ mean, keep_series=True), cut)
    np.testing.assert_allclose(sums.covariance_times(mean, source.divisor), x @ right, atol=1e-17)
    np.testing.assert_allclose(sums.deviations(), x @ (filled - mean).T, atol=1e-15)


def test_a_large_mean_costs_the_gram_no_digits():
    values = 1e-3 + 1e-9 * np.random.default_rng(0).standard_normal((200, 3))
    gram = run(source_of(values), Gram(np.arange(3)))
    np.testing.assert_allclose(gram.cross / 199, np.cov(values.T), rtol=1e-7)


def test_tasks_follow_the_bytes_and_the_threads():
    source = replace(source_of(np.zeros((480_000, 1))), assets=pd.RangeIndex(5440), chunk_rows=512)
    with dask.config.set(num_workers=2), Runner("cpu") as runner:
        planned = shares.shares_of(runner, replace(source, itemsize=4), 41_000_000)
    spans = [span[:2] for share in planned for span in share.spans]
    assert len(spans) % 2 == 0 and len(spans) <= 8
    assert [start for start, _ in spans] == [0] + [stop for _, stop in spans[:-1]]
    assert all(start % 512 == 0 for start, _ in spans) and spans[-1][1] == 480_000
