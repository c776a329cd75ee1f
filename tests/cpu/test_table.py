"""The CPU's kernels for tables, against the KKT check and the general route."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from tables import irregular, sums_of, transport
from truth import SIDES, assert_certified

from gpuproj import Polyhedron, Projector, Status, project

CASES = {
    "transport": lambda rng: transport(40, 12),
    "turned": lambda rng: transport(9, 70),
    "irregular": lambda rng: irregular(rng, 30, 9),
}


@pytest.mark.parametrize("size", [1e-3, 1, 10])
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_the_general_route(monkeypatch, name, size):
    rng = np.random.default_rng(0)
    P = CASES[name](rng)
    Y, cotangent = rng.normal(size=(2, 3, P.shape[1])) * [[[size]], [[1]]]
    own = {"upper": np.where(rng.random(Y.shape) < 0.05, 0.0, 2.0)} if size == 1 else {}
    result = (projector := Projector(P, "cpu")).project(Y, **own)
    assert_certified(P, Y, result, **own)
    assert (result.stats.stage == "table").all()
    found = projector.vjp(result, cotangent)
    monkeypatch.setattr("gpuproj._native.switches.table", False)
    monkeypatch.setattr("gpuproj._native.find_table", lambda _: None)
    other = Projector(P, "cpu")
    assert_allclose(result.x, other.project(Y, **own).x, atol=1e-8)
    expected = other.vjp(result, cotangent)
    for part in ("y", *SIDES):
        assert_allclose(
            getattr(found, part), getattr(expected, part), atol=1e-4 if part != "y" else 1e-9
        )


@pytest.mark.parametrize(
    "A",
    [
        np.eye(131) + np.roll(np.eye(131), 1, axis=1),  # an odd cycle
        np.ones((2, 200)),  # many variables in one cell
        sp.block_diag([sums_of(10, 10)] * 2),
    ],
)
def test_what_is_no_table(A):
    P, y = Polyhedron(A, 1, 1, 0), np.random.default_rng(0).normal(size=(1, A.shape[1]))
    assert_certified(P, y, result := project(y, P, device="cpu"))
    assert result.stats.route != "table"


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
def test_what_it_leaves_goes_on():
    P, Y = transport(50, 48), np.random.default_rng(0).normal(size=(6, 2400))
    upper = np.ones(Y.shape)
    Y[1, 3], upper[2], Y[3, ::5], Y[4, 5] = np.nan, 0.01, -1e9, 1e100
    Y[5] += 1e8
    result = project(Y, P, upper=upper, device="cpu")
    assert result.status.tolist() == [0, Status.INVALID_INPUT, Status.INFEASIBLE, 0, 0, 0]
    assert result.stats.stage[3] == "table"
    assert_allclose(result.x[5], project(Y[5] - 1e8, P, device="cpu").x, atol=1e-9)


def test_a_warm_start_spares_the_steps():
    projector, y = Projector(transport(40, 12), "cpu"), np.random.default_rng(0).normal(size=480)
    cold = projector.project(y)
    assert projector.project(y, warm_start=cold).stats.iterations == 1 < cold.stats.iterations
