import numpy as np
import pytest

from mvdask.risk.decompositions import SMALL, cholesky, leading_pairs


@pytest.mark.parametrize("size", [1, 30, SMALL + 50])
def test_the_pairs_are_numpys_with_repeated_and_zero_eigenvalues(size):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    spectrum = np.append([9.0, 4.0, 4.0, 4.0, 0.5], np.zeros(size))[:size]
    matrix = basis * spectrum @ basis.T
    values, vectors = leading_pairs(matrix, lambda values: (values > 1).sum())
    np.testing.assert_allclose(values, spectrum[:4])
    np.testing.assert_allclose(vectors @ matrix, values[:, None] * vectors, atol=1e-12)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(values)), atol=1e-12)
    assert len(leading_pairs(matrix)[0]) == min(size, 5)


@pytest.mark.parametrize("size", [30, SMALL + 50])
def test_a_cholesky_factor_is_numpys_or_is_refused(size):
    matrix = np.cov(np.random.default_rng(0).normal(size=(size, 2 * size)))
    root, failed = cholesky(matrix)
    np.testing.assert_allclose(np.tril(root), np.linalg.cholesky(matrix), atol=1e-12)
    assert not failed and cholesky(matrix - np.eye(size))[1]
