import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from truth import SIDES, seeds

from bench.problems import APPLICATIONS, application, points
from gpuproj import Polyhedron, Projector, UnsolvedWarning, _native, project
from gpuproj._base.recent import Recent
from gpuproj._derivatives import faces, factor
from gpuproj._pipeline import RequestedOutputs, core_of, project_for_layer, solve_faces


@pytest.fixture(
    params=[
        "lanes",
        "by point",
        "conjugate gradients",
        "scikit-sparse",
        "scipy",
        "dense",
        "condensed",
    ]
)
def backend(request, monkeypatch):
    iterates = request.param == "conjugate gradients"
    monkeypatch.setattr(faces, "FEWEST_GRADIENT_STEPS", 0 if iterates else np.inf)
    if request.param == "by point":
        monkeypatch.setattr(faces, "FEWEST_DENSE_ROWS", 1)
        monkeypatch.setattr(faces, "LEAST_DENSITY", 0)
    elif iterates or request.param == "condensed":
        monkeypatch.setattr(_native, "Structure", priced(newton_step=1e9))
    elif request.param != "lanes":
        monkeypatch.setattr(faces, "ALL_METHODS", 0)
        monkeypatch.setattr(_native, "Structure", priced(fits_lanes=False))
        monkeypatch.setattr(factor, "DENSE_SHARE", 0 if request.param == "dense" else 2)
    if request.param == "scipy":
        monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)


def priced(make=_native.Structure, **prices):
    def structure(*arguments):
        found = make(*arguments)
        for name, price in prices.items():
            setattr(found.prices, name, price)
        return found

    return structure


@given(seeds)
def test_against_finite_differences(backend, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(5, 8)) * (rng.random((5, 8)) < 0.6)
    projector = Projector(Polyhedron(A), "cpu", 1e-13, weights=rng.uniform(0.3, 3, 8))
    at = {"Y": 2 * rng.normal(size=(6, 8))}
    at |= {
        name: sign * rng.uniform(0.2, 1, (6, k))
        for name, sign, k in zip(SIDES, (-1, 1) * 2, (5, 5, 8, 8), strict=True)
    }
    cotangent = rng.normal(size=(6, 8))
    gradients = projector.vjp(projector.project(**at), cotangent)
    for name, value in at.items():
        move = 1e-7 * rng.normal(size=value.shape)
        ahead, behind = (
            projector.project(**at | {name: value + sign * move}).x for sign in (1, -1)
        )
        predicted = (getattr(gradients, name.lower()) * move).sum(axis=1)
        assert_allclose(
            predicted, (cotangent * (ahead - behind)).sum(axis=1) / 2, rtol=1e-4, atol=1e-11
        )


@given(seeds)
def test_pooled_variables_agree_with_the_face_system(seed):
    rng = np.random.default_rng(seed)
    A = np.diff(np.eye(12), axis=0) * rng.normal(size=(11, 1))
    Y, cotangent = rng.normal(size=(2, 6, 12))
    found = []
    for order in (slice(None), slice(None, None, -1)):  # rows in reverse are no path
        P = Polyhedron(A[order], 0, 0.3, upper=1.5)
        projector = Projector(P, "cpu", weights=np.geomspace(0.1, 10, 12))
        gradients = projector.vjp(projector.project(Y), cotangent)
        rows = gradients.row_lower[:, order], gradients.row_upper[:, order]
        found.append(np.hstack([gradients.y, gradients.upper, *rows]))
    assert_allclose(*found, rtol=1e-7, atol=1e-9)


def test_dependent_rows_give_the_orthogonal_projector(backend):
    P = application("birkhoff", 0.025)
    projector, A = Projector(P, "cpu"), P.A.toarray()
    result, cotangent = projector.project(points(P, 9)), points(P, 9, seed=1)
    gradients = projector.vjp(result, cotangent)
    assert all(np.isfinite(part).all() for part in vars(gradients).values())
    for x, c, found in zip(result.x, cotangent, gradients.y, strict=True):
        face = A * (x > 0)
        assert_allclose(found, (x > 0) * c - np.linalg.pinv(face) @ face @ c, atol=1e-10)


@given(seeds)
def test_a_dense_matrix_gives_the_orthogonal_projector(seed):
    rng = np.random.default_rng(seed)
    m, n, box = rng.integers(24, 70), rng.integers(5, 70), rng.choice([0.02, 0.3, np.inf])
    A = rng.normal(size=(m, n))
    A[0] = A[1]
    projector = Projector(Polyhedron(A, row_upper=0.1, lower=-box, upper=box), "cpu")
    result, cotangent = projector.project(rng.normal(size=(3, n))), rng.normal(size=(3, n))
    found = projector.vjp(result, cotangent).y
    for x, multipliers, c, own in zip(result.x, result.multipliers, cotangent, found, strict=True):
        face = A[multipliers != 0] * (free := abs(x) < box)
        assert_allclose(own, free * c - np.linalg.pinv(face, 1e-10) @ face @ c, atol=1e-8)


@given(seeds)
def test_one_factor_serves_faces_that_differ(monkeypatch, seed):
    monkeypatch.setattr(faces, "FEWEST_GRADIENT_STEPS", np.inf)
    monkeypatch.setattr(_native, "Structure", priced(newton_step=1e12, fits_lanes=False))
    monkeypatch.setattr(faces, "solve_on_large_face", None)
    rng = np.random.default_rng(seed)
    m, count, is_dependent = rng.integers(3, 20), rng.integers(3, 20), rng.random() < 0.5
    A = np.c_[3 * np.eye(m), rng.normal(size=(m, 2 * m)) * (rng.random((m, 2 * m)) < 0.3)]
    A[:, -1], weights = rng.normal(size=m), rng.uniform(0.3, 3, 3 * m)
    is_held = rng.random((count, 4 * m)) < rng.choice([0, 0.5, 1], 4 * m)
    if is_dependent:
        A[0] = A[1]
    else:
        is_held[:, m : 2 * m] = False
    core = core_of(Projector(Polyhedron(A, 0, 0), "cpu", weights=weights))
    force, wanted = rng.normal(size=(count, 3 * m)), (True, not is_dependent, False)
    system = faces.FaceSystem(core.engines.usual((3 * m,)).model, Recent(1))
    found = system.solve(is_held.astype(np.int8), faces.Moves(force), None, wanted, 1)
    for k, held in enumerate(is_held):
        face = A * held[:m, None] * (scale := ~held[m:] / np.sqrt(weights))
        row_force = np.linalg.pinv(face.T, 1e-10) @ (scale * force[k])
        assert_allclose(found.move[k], scale * (scale * force[k] - row_force @ face), atol=1e-8)
        if not is_dependent:
            assert_allclose(found.row_force[k], row_force, atol=1e-8)


def test_points_on_one_face_share_a_factor(monkeypatch):
    monkeypatch.setattr(faces, "ALL_METHODS", 0)
    P, rows, factorize = application("birkhoff", 0.025), [], factor.factorize_gram
    monkeypatch.setattr(_native, "Structure", priced(fits_lanes=False))
    monkeypatch.setattr(
        factor, "factorize_gram", lambda B, *rest: rows.append(B.shape[0]) or factorize(B, *rest)
    )
    projector, Y = Projector(P, "cpu"), np.repeat(points(P, 3), [1, 20, 21], axis=0)
    cotangent = points(P, 42, seed=1)
    together = projector.vjp(projector.project(Y), cotangent).y
    assert sum(rows) == 3 * P.shape[0]
    for k in (0, 7, 41):
        assert_allclose(
            projector.vjp(projector.project(Y[k]), cotangent[k]).y, together[k], atol=1e-10
        )


def test_kinks_and_failed_points():
    projector = Projector(Polyhedron([[0, 1, 1]], row_upper=2, lower=0))
    with pytest.warns(UnsolvedWarning):
        result = projector.project([[0, 1, 1], [np.nan, 0, 0]])
    gradients = projector.vjp(result, np.ones((2, 3)))
    assert gradients.y[0].tolist() == [0, 1, 1]
    assert gradients.lower[0].tolist() == [1, 0, 0]
    assert np.isnan(gradients.y[1]).all()
    with pytest.raises(ValueError, match="cotangent must have"):
        projector.vjp(result, np.ones(3))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", APPLICATIONS)
def test_device_arrays_never_leave_the_device(model, name, dtype):
    import cupy

    P = application(name, 0.03)
    projector, Y = Projector(P, "cuda"), points(P, 4).astype(dtype)
    Y[1, 0], upper = np.nan, np.minimum(P.upper, [[0.97], [0.98], [0.99], [1e20]])
    with pytest.warns(UnsolvedWarning):
        result = projector.project(cupy.asarray(Y), upper=cupy.asarray(upper))
    found = projector.vjp(result, cupy.asarray(Y))
    assert not model or all(shape[1:] in ((), (4,)) for shape in model.downloads)
    on_host = replace(result, x=result.x.get(), multipliers=result.multipliers.get())
    expected = projector.vjp(on_host, Y)
    for part, truth in zip(vars(found).values(), vars(expected).values(), strict=True):
        assert part.dtype == dtype
        assert_allclose(part.get(), truth, atol=1e-5)


def test_the_layers_operators_on_device_arrays(gpu):
    import cupy

    P, rng = application("flow", 0.02), np.random.default_rng(0)
    (m, n), core = P.shape, core_of(Projector(P, "cuda", weights=rng.uniform(1, 2, P.shape[1])))
    Y, moves = points(P, 3).astype(np.float32), [rng.normal(size=(2, 1, k)) for k in (n, n, m, n)]
    moves[2:] = np.zeros(m), None  # these rows are dependent, so they cannot move freely

    def run(there):
        _, handed = project_for_layer(
            core, there(Y), None, (), RequestedOutputs(True, True, True, "bfloat16")
        )
        given = [each if each is None else there(each) for each in moves]
        return *handed, *solve_faces(core, handed[-1], given, {}, [True] * 4)

    for part, truth in zip(run(cupy.asarray), run(np.asarray), strict=True):
        assert_allclose(part.get(), truth, atol=1e-5)


SIMPLEX = Polyhedron(np.ones((1, 3)), 1, 1, 0)
NORMS = {}, {"weights": [1, 2, 5]}, {"metric": [[2, 1, 0], [1, 3, 0], [0, 0, 1]]}


@pytest.mark.parametrize("made_in", NORMS)
@pytest.mark.parametrize("asked_in", NORMS)
def test_a_result_knows_its_own_norm(made_in, asked_in):
    y, maker = np.array([0.4, 0.3, 0.35]), Projector(SIMPLEX, **made_in)
    inverse = np.linalg.inv(made_in.get("metric", np.diag(made_in.get("weights", [1, 1, 1]))))
    expected = np.eye(3)[0] - inverse[0].sum() / inverse.sum()
    results = project(y, SIMPLEX, **made_in), maker.project(y), maker.project(y)
    for result in (*results, pickle.loads(pickle.dumps(results[2]))):
        assert_allclose(Projector(SIMPLEX, **asked_in).vjp(result, [1, 0, 0]).y, expected)


def test_a_result_of_another_polyhedron_is_refused():
    y, maker = np.array([0.4, 0.3, 0.35]), Projector(SIMPLEX)
    for result in (
        maker.project(y),
        maker.project(y),
        pickle.loads(pickle.dumps(maker.project(y))),
    ):
        for other in (Polyhedron([[1, 2, 1]], 1, 1, 0), Polyhedron(np.ones((1, 3)), 1, 1, -1)):
            with pytest.raises(ValueError, match="another polyhedron"):
                Projector(other).vjp(result, y)
        same = Polyhedron(np.ones((1, 3)), 1, 1, -0.0)
        assert_allclose(Projector(same).vjp(result, y).y, y - y.mean(), atol=1e-15)


def test_a_multiplier_that_is_not_unique_stays_where_it_is():
    import torch

    from gpuproj.torch import Projection

    y = torch.tensor([3, 0.2, 0.1], dtype=torch.float64, requires_grad=True)
    x, multipliers = Projection(SIMPLEX)(y, upper=1, return_multipliers=True)
    multipliers.sum().backward()
    assert x.tolist() == [1, 0, 0]
    assert -2 <= multipliers.item() <= -0.2  # each of these is right
    assert y.grad.tolist() == [0, 0, 0]
