"""pandas objects are matched by label."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuproj
from gpuproj import Polyhedron, project

P = Polyhedron.from_mps(Path(__file__).parent.parent / "data" / "small.mps")
Y = pd.DataFrame([[1.5, -2.25, 9], [3, 4, 1]], columns=P.variable_names)
TURNED = ["barley", "wheat", "maize"]


def test_names():
    assert (P.variable_names, P.row_names) == (
        ("wheat", "maize", "barley"),
        ("total", "cap", "floor", "band"),
    )
    assert Polyhedron([[1]]).variable_names is Polyhedron([[1]]).row_names is None


def test_a_series_as_a_point():
    y, expected = Y.loc[0], project(Y.to_numpy()[0], P).x
    x = project(y[TURNED], P).x
    assert list(x.index) == TURNED
    assert_array_equal(x[y.index], expected)
    for in_order in (y, y.reset_index(drop=True), y.rename(str.upper), y.set_axis(list("abc"))):
        assert project(in_order, P).x[0] == expected[0]
    with pytest.raises(ValueError, match="but not 'maize'"):
        project(y.rename({"maize": "corn"}), P)


@pytest.mark.parametrize("name", ["upper", "row_upper", "weights", "metric", "A"])
def test_other_arguments(name):
    variables, rows = list(P.variable_names), list(P.row_names)
    value = {
        "upper": pd.Series([2.0, 3, 9], variables),
        "row_upper": pd.DataFrame([[10, 9, 20, 0]] * 2, columns=rows),
        "weights": pd.Series([1, 5, 20], variables),
        "metric": pd.DataFrame(np.diag([1, 5, 20]) + 1, variables, variables),
        "A": pd.DataFrame(1.1 * P.A.toarray(), rows, variables),
    }[name]
    turned = value.iloc[::-1, ::-1] if value.ndim == 2 else value.iloc[::-1]
    expected = project(Y.to_numpy(), P, **{name: value.to_numpy()}).x
    assert_allclose(project(Y[TURNED], P, **{name: turned}).x[variables], expected, atol=1e-9)


def test_without_names_bounds_follow_the_points_or_the_matrix():
    upper = pd.Series({"barley": 3, "maize": 2, "wheat": 1})
    assert project(Y + 9, Polyhedron(None), upper=upper).x.loc[0].tolist() == [1, 2, 3]
    assert Polyhedron(Y, upper=upper, row_upper=pd.Series({1: 7, 0: 6})).row_upper.tolist() == [
        6,
        7,
    ]
    assert Polyhedron(Y, upper=upper).upper.tolist() == [1, 2, 3]


def test_costs():
    cost = pd.Series([1.0, 2, 0], P.variable_names)
    assert gpuproj.linprog(cost[TURNED], P).fun == gpuproj.linprog(cost.to_numpy(), P).fun


@pytest.mark.parametrize("is_lazy", [False, True])
def test_dask_takes_a_frame(is_lazy):
    import dask.dataframe as dd

    def frame(values):
        return dd.from_pandas(values, 2) if is_lazy else values

    for own in (
        {},
        {"upper": pd.Series([9.0, 2, 3], TURNED)},
        {"upper": (Y.abs() + 5)[TURNED[::-1]]},
    ):
        lazy = {name: frame(each) if each.ndim == 2 else each for name, each in own.items()}
        x = gpuproj.dask.project(frame(Y[TURNED].astype("Float64")), P, **lazy).x.compute()
        assert_allclose(x, project(Y[TURNED], P, **own).x, atol=1e-9)
