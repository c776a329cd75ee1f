import json

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from numpy.testing import assert_allclose
from truth import proves_empty, random_case, seeds

from bench.problems import application, points
from gpuproj import Polyhedron, Status, UnsolvedError, UnsolvedWarning, linprog
from gpuproj._cli import main
from gpuproj._linprog import proximal
from gpuproj._linprog.optimality import Checks


def highs(cost, P):
    rows = scipy.optimize.LinearConstraint(P.A, P.row_lower, P.row_upper)
    return scipy.optimize.milp(cost, constraints=rows, bounds=(P.lower, P.upper))


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
@given(seeds)
def test_agrees_with_highs(seed):
    _, P, C = random_case(seed, count=3)
    result = linprog(C, P)
    for k, cost in enumerate(C):
        expected = highs(cost, P)
        assert result.status[k] == (Status.SOLVED if expected.success else Status.UNBOUNDED)
        if expected.success:
            assert_allclose(result.fun[k], expected.fun, rtol=1e-7, atol=1e-7)
        else:
            ray = result.direction[k]
            assert cost @ ray < 0
            for rate, least, most in (
                (P.A @ ray, P.row_lower, P.row_upper),
                (ray, P.lower, P.upper),
            ):
                assert (rate[least > -np.inf] > -1e-9).all()
                assert (rate[most < np.inf] < 1e-9).all()


def test_a_barely_unbounded_program():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(10, 30))
    A[:, 1] = -A[:, 0]  # a free variable, split in two
    P = Polyhedron(A, *[A @ rng.random(30)] * 2, 0, np.r_[np.inf, np.inf, np.ones(28)])
    C = rng.normal(size=(20, 30))
    C[:, 1] = -C[:, 0] - np.geomspace(1e-3, 1e-6, 20)
    with pytest.warns(UnsolvedWarning, match="UNBOUNDED"):
        result = linprog(C, P)
    assert (result.status == Status.UNBOUNDED).all()
    assert_allclose(result.direction, np.tile(np.r_[1, 1, np.zeros(28)], (20, 1)), atol=1e-9)
    assert (result.iterations <= 4).sum() >= 6  # proved as soon as x runs off, not at a late round


def test_a_textbook_program_with_its_multipliers():
    P = Polyhedron([[1, 0], [0, 2], [3, 2]], row_upper=[4, 12, 18], lower=0)
    result = linprog([-3, -5], P)
    assert_allclose(result.x, [2, 6])
    assert_allclose(result.fun, -36)
    assert_allclose(result.multipliers, [0, -1.5, -1], atol=1e-9)


def test_batches_and_warm_starts():
    P = application("flow", 0.05)
    C = (points(P, 1) + 0.01 * points(P, 40, seed=1)).reshape(2, 20, -1)
    cold = linprog(C, P)
    assert_allclose(cold.fun[1], [highs(cost, P).fun for cost in C[1]], rtol=1e-8)
    warm = linprog(C, P, warm_start=cold)
    assert (warm.iterations == 1).all()
    assert_allclose(warm.fun, cold.fun, rtol=1e-8)


def test_zero_invalid_and_infeasible():
    simplex = Polyhedron(np.ones((1, 3)), 1, 1, 0)
    with pytest.warns(UnsolvedWarning):
        result = linprog([[np.nan, 0, 0], [0, 0, 0], [1, 2, 3]], simplex)
    assert result.status.tolist() == [Status.INVALID_INPUT, 0, 0]
    assert_allclose(result.fun[1:], [0, 1], atol=1e-9)
    with pytest.raises(UnsolvedError):
        result.raise_for_status()
    empty = Polyhedron([[1, 1, 0], [1, 1, 0]], [2, -np.inf], [np.inf, 1])
    with pytest.warns(UnsolvedWarning, match="2 INFEASIBLE"):
        result = linprog([[0, 0, 1], [1, 0, 0]], empty)
    assert all(proves_empty(empty, ray) for ray in result.certificate)


def test_the_check_rejects_what_is_not_optimal():
    checks = Checks(Polyhedron([[1, 1, 0]], 1, np.inf, 0))
    cases = {
        "optimal": ([1, 0, 0], 1),
        "infeasible": ([0.9, 0, 0], 1),
        "not optimal": ([0, 1, 0], 1),
        "wrong multiplier": ([1, 0, 0], 1.5),
        "far off": ([0.5, 0, 1e15], 1),
    }
    x, multipliers = (np.array(part, float) for part in zip(*cases.values(), strict=True))
    errors = checks.error(np.tile([1.0, 2, 0], (5, 1)), x, multipliers[:, None])
    assert errors[0] == 0
    assert (errors[1:] > 0.01).all()


def test_the_command_honours_sense_and_offset(tmp_path, capsys):
    model = tmp_path / "model.lp"
    model.write_text(
        "Maximize\n o: 3 x + 5 y + 7\nSubject To\n b: y <= 6\n c: 3 x + 2 y <= 18\nEnd\n"
    )
    assert main(["linprog", str(model), "--json", "-o", str(tmp_path / "x.npy")]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(43)
    assert_allclose(np.load(tmp_path / "x.npy"), [2, 6])
    model.write_text("Maximize\n o: x\nSubject To\n a: x - y <= 4\nEnd\n")
    assert main(["linprog", str(model)]) == 1
    assert "UNBOUNDED" in capsys.readouterr().out


@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e30])
def test_a_huge_cost_excuses_no_other(penalty):
    P = Polyhedron(np.ones((1, 4)), 1, 1, 0)
    result = linprog([[penalty, 3, 1, 2], [1, 3, penalty, 2]], P)
    assert_allclose(result.x, [[0, 0, 1, 0], [1, 0, 0, 0]], atol=1e-9)


@pytest.mark.parametrize("money", [1e-12, 1e12])
def test_a_block_in_other_units_changes_nothing(money):
    A = [[1, 0, 0, 0], [0, 2, 0, 0], [3, 2, 0, 0], [0, 0, 1, 1]]
    P = Polyhedron(A, row_upper=[4, 12, 18, money], lower=0)
    result = linprog([-3, -5, -1, -2], P)
    assert_allclose(result.x / [1, 1, money, money], [2, 6, 0, 1], atol=1e-8)


def test_a_stalled_round_is_taken_again_with_a_shorter_step(monkeypatch):
    step, reaches = proximal.ProximalSolver._step, []

    def stall_if_long(self, costs, x, guess, reach, **rules):
        result, found = step(self, costs, x, guess, reach, **rules)
        reaches.append(reach[0])
        if reach[0] > 10:
            result.status[:], result.x[:] = Status.ITERATION_LIMIT, 1e9
        return result, found

    monkeypatch.setattr(proximal.ProximalSolver, "_step", stall_if_long)
    monkeypatch.setattr(proximal, "COLD_REACH", 1e-2)
    monkeypatch.setattr(proximal, "LONG_REACH", 10)
    P = application("flow", 0.02)
    cost = points(P, 1)[0]
    assert_allclose(linprog(cost, P).fun, highs(cost, P).fun, rtol=1e-7)
    assert reaches.count(100) == 1
    assert reaches[reaches.index(100) + 1] == 10


def highs_value(c, A, row_lower, row_upper, lower, upper):
    from scipy.optimize import LinearConstraint, milp

    return milp(c, constraints=LinearConstraint(A, row_lower, row_upper), bounds=(lower, upper)).fun


@pytest.mark.parametrize("seed", range(5))
def test_columns_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, c, units = rng.normal(size=(30, 30)), rng.normal(size=30), 10 ** rng.uniform(-3, 3, 30)
    result = linprog(c * units, Polyhedron(A * units, -1, 1, -1 / units, 1 / units))
    assert result.solved
    assert result.fun == pytest.approx(highs_value(c, A, -1, 1, -1, 1), rel=1e-7)


def test_assignments_with_forbidden_pairs():
    from scipy.optimize import linear_sum_assignment

    rng, eye, ones = np.random.default_rng(0), np.eye(6), np.ones((1, 6))
    C = np.where((rng.random((20, 6, 6)) < 0.3) & (eye == 0), 1e9, rng.random((20, 6, 6)))
    P = Polyhedron(np.vstack([np.kron(eye, ones), np.kron(ones, eye)]), 1, 1, lower=0)
    result = linprog(C.reshape(20, 36), P)
    assert result.solved.all()
    np.testing.assert_allclose(result.fun, [c[linear_sum_assignment(c)].sum() for c in C], 1e-7)


def test_bounds_for_each_program():
    rng = np.random.default_rng(0)
    A, c, upper = rng.normal(size=(8, 12)), rng.normal(size=12), rng.uniform(0.1, 1, (2, 5, 8))
    result = linprog(c, Polyhedron(A, lower=-1), row_upper=upper, upper=2)
    known = [highs_value(c, A, -np.inf, own, -1, 2) for own in upper.reshape(10, 8)]
    assert result.x.shape == (2, 5, 12)
    np.testing.assert_allclose(result.fun.ravel(), known, rtol=1e-7)


def test_own_bounds_give_each_program_its_status():
    lower, upper = [[0, 0], [2, 0], [0, 0], [np.nan, 0]], [[9, 4], [9, 4], [9, np.inf], [9, 4]]
    with pytest.warns(UnsolvedWarning):
        result = linprog([-1, -1], Polyhedron([[1, 0]], 0, 1), lower=lower, upper=upper)
    assert result.status.tolist() == [0, Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT]
    np.testing.assert_allclose(result.fun, [-5, np.nan, -np.inf, np.nan])
    assert result.certificate[1, 0] < 0 < result.direction[2, 1]
