"""Names and labels on every path, and the conflicts that are told in them."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch
from hypothesis import given
from numpy.testing import assert_allclose
from truth import SIDES, random_case, seeds

import gpuproj
import gpuproj.dask
import gpuproj.jax
from gpuproj import Polyhedron, Projector, Status, project
from gpuproj._cli import main
from gpuproj.torch import Projection

pytestmark = pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")

NAMES, RULES = ["stocks", "bonds", "cash"], ["total", "balance"]
DATA = [[1, 1, 1], [1, -1, 0]], [1, None], [1, 0.2], 0
NAMED, PLAIN = Polyhedron(*DATA, variable_names=NAMES, row_names=RULES), Polyhedron(*DATA)
Y = pd.DataFrame([[0.9, 0.3, 0.1], [0.1, 0.2, 0.9]], ["north", "south"], NAMES)
CAPS = pd.DataFrame([[0.3, 1, 1], [1, 1, 0.4]], Y.index, NAMES)
WEIGHTS = pd.Series([1.0, 5, 20], NAMES)


def test_a_polyhedron_takes_names(tmp_path):
    NAMED.save(tmp_path / "p.npz")
    for P in (pickle.loads(pickle.dumps(NAMED)), Polyhedron.load(tmp_path / "p.npz")):
        assert (P.variable_names, P.row_names) == (tuple(NAMES), tuple(RULES))
    A = pd.DataFrame(DATA[0], RULES, NAMES).iloc[::-1, ::-1]
    P = Polyhedron(A, upper=WEIGHTS[::-1], variable_names=NAMES, row_names=RULES)
    assert (P.A.toarray().tolist(), P.upper.tolist()) == (DATA[0], [1, 5, 20])
    assert Polyhedron(None, lower=0, variable_names=NAMES).shape == (0, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable_names": NAMES[:2]}, "variable_names has 2 names"),
        ({"variable_names": ["a", "b", "a"]}, "'a' more than once"),
        ({"variable_names": "abc"}, "sequence of strings"),
        ({"row_names": ["a", 1]}, r"row_names\[1\] must be a string"),
        ({"variable_names": NAMES, "upper": [1, -1, 1]}, "its name is 'bonds'"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Polyhedron(*DATA, **options)


def test_none_is_no_bound_within_a_list():
    box = Polyhedron(None, lower=[0, None], upper=[None, 1])
    assert project([-5, -5], box).x.tolist() == [0, -5]
    assert project([[-5, -5]], box, lower=[[None, 0]]).x.tolist() == [[-5, 0]]


def by_dask(points, P, **own):
    return gpuproj.dask.project(dd.from_pandas(points, 2), P, **own).x.compute()


def by_projector(points, P, weights=None, metric=None, **own):
    return (
        pickle.loads(pickle.dumps(Projector(P, weights=weights, metric=metric)))
        .project(points, **own)
        .x
    )


PATHS = {
    "project": lambda points, P, **own: project(points, P, **own).x,
    "projector": by_projector,
    "dask": by_dask,
}
OWN = {
    "a bound": {"upper": CAPS.iloc[0]},
    "bounds by point": {"upper": CAPS},
    "weights": {"weights": WEIGHTS},
    "a metric": {"metric": pd.DataFrame(np.diag(WEIGHTS) + 0.5, NAMES, NAMES)},
}


@pytest.mark.parametrize("P", [NAMED, PLAIN], ids=["named", "plain"])
@pytest.mark.parametrize("own", OWN)
@pytest.mark.parametrize("path", PATHS)
def test_labels_count_on_every_path(path, own, P):
    ((name, value),) = OWN[own].items()
    turned = value.iloc[::-1, ::-1] if value.ndim == 2 else value.iloc[::-1]
    expected = project(Y.to_numpy(), P, **{name: value.to_numpy()}).x
    assert_allclose(PATHS[path](Y, P, **{name: turned}), expected, atol=1e-8)


def test_labels_count_in_arrow_and_in_the_layers():
    upper = CAPS.iloc[0]
    expected = project(Y.to_numpy(), NAMED, upper=upper.to_numpy()).x
    table = pa.table(Y.iloc[:, ::-1].reset_index(drop=True))
    assert_allclose(project(table, NAMED, upper=upper).x, expected[:, ::-1], atol=1e-8)
    assert_allclose(
        Projection(NAMED)(torch.tensor(Y.to_numpy()), upper=upper[::-1]), expected, atol=1e-8
    )
    assert_allclose(
        gpuproj.jax.projection(NAMED)(Y.to_numpy(), upper=upper[::-1]), expected, atol=1e-6
    )


def test_labels_that_fit_in_part_are_refused():
    with pytest.raises(ValueError, match="some of Y's labels"):
        project(Y, NAMED, upper=CAPS.rename({"south": "west"}))
    with pytest.raises(ValueError, match="nearly names the variable 'cash'"):
        project(Y.set_axis(["cash held", "b", "c"], axis=1), NAMED)


def test_a_conflict_is_told_in_names(device):
    result = project(Y.to_numpy(), NAMED, device=device, upper=[[1, 1, 1], [1, 0.1, 0.3]])
    conflict = pickle.loads(pickle.dumps(result)).conflict()
    assert conflict.point == result.conflict(1).point == (1,)
    assert str(conflict).splitlines() == [
        "These 4 limits cannot all hold. To ease any one ends this conflict:",
        "  total >= 1       would have to be 0.7",
        "  balance <= 0.2   would have to be 0.5",
        "  bonds <= 0.1     would have to be 0.25",
        "  cash <= 0.3      would have to be 0.6",
    ]
    with pytest.raises(ValueError, match="is SOLVED"):
        result.conflict(0)
    with pytest.raises(ValueError, match="no point is INFEASIBLE"):
        project(Y, NAMED).conflict()


def is_feasible(A, limits):
    m, n = A.shape
    sides = dict(zip(SIDES, np.repeat([[-np.inf], [np.inf]] * 2, max(m, n), axis=1), strict=True))
    for limit in limits:
        sides[limit.side][limit.place] = limit.value
    rows = scipy.optimize.LinearConstraint(A, sides["row_lower"][:m], sides["row_upper"][:m])
    bounds = scipy.optimize.Bounds(sides["lower"][:n], sides["upper"][:n])
    return scipy.optimize.milp(np.zeros(n), constraints=rows, bounds=bounds).success


@given(seeds)
def test_a_conflict_needs_each_of_its_limits(seed):
    rng, P, points = random_case(seed, count=1)
    A, middle = P.A.toarray() * rng.uniform(1, 2, P.shape), 5 * rng.normal(size=P.shape[0])
    result = project(points, P, A=A, row_lower=middle - 0.1, row_upper=middle + 0.1)
    if result.status[0] != Status.INFEASIBLE:
        return
    limits = result.conflict().limits
    assert not is_feasible(A, limits)
    for k, limit in enumerate(limits[:4]):
        others, way = limits[:k] + limits[k + 1 :], limit.needed - limit.value
        assert is_feasible(A, [*others, limit._replace(value=limit.value + 1.01 * way)])
        assert not is_feasible(A, [*others, limit._replace(value=limit.value + 0.9 * way)])


def test_the_commands_print_the_conflict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.lp").write_text(
        "min x\nst\n need: x + y >= 5\n cap: x + y <= 3\n idle: x <= 9\nend\n"
    )
    np.save("y.npy", [[0.0, 0]])
    for command in (["project", "m.lp", "y.npy", "-o", "x.npy"], ["linprog", "m.lp"]):
        assert main(command) == 1
        assert "need >= 5   would have to be 3" in capsys.readouterr().out
        main([*command, "--json"])
        assert [each["name"] for each in json.loads(capsys.readouterr().out)["conflict"]] == [
            "need",
            "cap",
        ]


def test_sizes_are_checked_before_anything_is_allocated():
    with pytest.raises(MemoryError, match="C has 1000000000000 points"):
        gpuproj.linprog(np.broadcast_to(1.0, (10**12, 3)), PLAIN)
    with pytest.raises(ValueError, match="32 bits"):
        Polyhedron.from_qp(sp.coo_array((10**11, 3)), 0)
