from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from truth import sides_of

from gpuproj import Polyhedron, Status, UnsolvedWarning, project

inf = np.inf


@pytest.mark.parametrize(
    "P",
    [
        Polyhedron.from_qp(sp.csc_array([[1, 2], [3, 4]]), [5, 6], [1, 1], 1, lb=0),
        Polyhedron.from_scipy(
            [LinearConstraint([[1, 2], [3, 4]], ub=[5, 6]), LinearConstraint([1, 1], 1, 1)],
            Bounds(0),
        ),
        Polyhedron.from_scipy(
            LinearConstraint([[1, 2], [3, 4], [1, 1]], [-inf, -inf, 1], [5, 6, 1]), [(0, None)] * 2
        ),
    ],
)
def test_descriptions_of_one_polyhedron(P):
    assert_array_equal(P.A.toarray(), [[1, 2], [3, 4], [1, 1]])
    assert [side.tolist() for side in sides_of(P)] == [
        [-inf, -inf, 1],
        [5, 6, 1],
        [0, 0],
        [inf, inf],
    ]


def test_bounds_alone_and_bad_descriptions():
    assert project([2, -1], Polyhedron.from_scipy(bounds=Bounds(0, 1))).x.tolist() == [1, 0]
    with pytest.raises(ValueError, match="G and h"):
        Polyhedron.from_qp(G=[[1]])
    with pytest.raises(TypeError, match="must be a LinearConstraint"):
        Polyhedron.from_scipy(NonlinearConstraint(np.sum, 0, 1))


def test_a_frame_keeps_its_labels_and_is_matched_by_name():
    P = Polyhedron.from_mps(Path(__file__).parent.parent / "data" / "small.mps")
    frame = pd.DataFrame({"barley": [1, 2], "wheat": [9.5, 0], "maize": [3, 4]}, ["a", "b"])
    x, ordered = project(frame, P).x, ["wheat", "maize", "barley"]
    assert (list(x.index), list(x.columns)) == (["a", "b"], list(frame.columns))
    assert_allclose(x[ordered], project(frame[ordered].to_numpy(), P).x)
    with pytest.raises(ValueError, match="not 'maize'"):
        project(frame.rename(columns={"maize": "rye"}), P)


@pytest.mark.parametrize(
    "Y",
    [
        pd.DataFrame({"a": [None, 1], "b": [2, 3]}, dtype="Int64"),
        np.ma.masked_equal([[9, 2], [1, 3]], 9),
    ],
)
def test_a_missing_value_is_invalid(Y):
    with pytest.warns(UnsolvedWarning):
        assert project(Y, Polyhedron(None, upper=1)).status.tolist() == [Status.INVALID_INPUT, 0]
