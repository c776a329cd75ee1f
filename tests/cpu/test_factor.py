import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from truth import seeds

from gpuproj import Polyhedron, _native
from gpuproj._prepare.reduction import Model


@pytest.mark.parametrize(("m", "dense"), [(12, 0), (50, 0), (50, 3), (450, 0)])
@settings(max_examples=8)
@given(seeds)
def test_an_updated_factor_equals_a_fresh_one(m, dense, seed):
    rng, n, shift = np.random.default_rng(seed), 2 * m, 1e-3
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 7 / m)
    A[:, :dense] = rng.normal(size=(m, dense))
    P = Polyhedron(A)
    analysis = _native.Analysis(Model(P._matrix, P._bounds, None).problem, np.arange(dense), True)
    updated, fresh = (_native.Factor(analysis, shift) for _ in range(2))
    rows, columns = rng.random(m) < 0.6, rng.random(n) < 0.6
    updated.refactorize(np.flatnonzero(rows), np.flatnonzero(columns))
    for _ in range(3):
        rows ^= rng.random(m) < 4 / m
        columns ^= (rng.random(n) < 6 / n) | (np.arange(n) == 0)
        assert updated.modify(np.flatnonzero(rows), np.flatnonzero(columns))
    fresh.refactorize(np.flatnonzero(rows), np.flatnonzero(columns))

    right, face, expected = rng.normal(size=m), A[rows][:, columns], np.zeros(m)
    expected[rows] = np.linalg.solve(face @ face.T + shift * np.eye(len(face)), right[rows])
    for factor in (updated, fresh):
        assert_allclose(factor.solve(right), expected, atol=1e-7 * np.abs(expected).max())
