import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from truth import assert_certified, random_case, seeds

from gpuproj import Polyhedron, Projector, project
from gpuproj._cpu.host import Host
from gpuproj._prepare.reduction import Model

inf = np.inf
pytestmark = pytest.mark.usefixtures("routes_only")


def test_every_kind_of_row_is_removed_and_gets_its_multiplier_back():
    rows = [
        ([2, 0, 0, 0, 0, 0, 0], 1, inf),  # singleton
        ([0, 0, 0, 0, 0, 0, 0], -1, 1),  # empty
        ([0, 1, 1, 0, 0, 0, 0], -inf, 0),  # forcing
        ([0, 1, 0, 1, 0, 0, 1], 2.25, inf),  # a singleton, once the others are fixed
        ([1, 0, 0, 1, 0, 0, 0], -5, 5),  # redundant
        ([1, 0, 0, 1, 1, 2, 0], 3, inf),
        ([-2, 0, 0, -2, -2, -4, 0], -inf, -7),  # a tighter duplicate
    ]
    P = Polyhedron(*zip(*rows, strict=True), [0] * 6 + [2], [1] * 6 + [2])
    reduced = Host(Model(P._matrix, P._bounds, None)).plan.course_for(False, False).reduction
    assert reduced.problem.shape == (1, 4)
    y = np.array([-3, 1, 2, -3, 0, 0, 0])
    result = project(y, P, device="cpu")
    assert_certified(P, y, result)
    assert np.sign(result.multipliers).tolist() == [1, 0, -1, 1, 0, 0, -1]


@given(seeds)
def test_restored_answers_need_no_second_attempt(seed):
    rng, P, Y = random_case(seed, m=20, n=20, density=0.1)
    weights = rng.uniform(0.1, 10, 20)
    projector = Projector(P, "cpu", weights=weights)
    assert_certified(P, Y, projector.project(Y), weights=weights)
    assert projector._core.engines.usual(Y.shape).native_plan.courses_made == 1


@pytest.mark.parametrize("order", [1, -1])
def test_a_long_chain_of_implications(order):
    """Each row fixes the next variable. Backwards, the chain outlasts presolve's rounds."""
    n = 100
    A, steps = (np.eye(n) - np.eye(n, k=-1))[::order], np.linspace(0.1, 1, n)
    P, y = Polyhedron(A, steps[::order], steps[::order]), np.ones(n)
    result = project(y, P, device="cpu")
    assert_certified(P, y, result)
    assert_allclose(result.x, np.cumsum(steps))
    assert (result.stats.route == "box") == (order == 1)
