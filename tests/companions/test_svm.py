import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.datasets
import sklearn.svm
from numpy.testing import assert_allclose
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

from bench.svm import dual_objective
from gpuproj.svm import SVC
from gpuproj.svm._kernel import Gram, Kernel

pytestmark = pytest.mark.xdist_group("sklearn")


def data(classes=2):
    X, y = make_classification(
        300, 8, n_informative=5, n_classes=classes, flip_y=0.1, random_state=0
    )
    return X * (np.abs(X) > 0.7), y


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    check_estimator(SVC())


@pytest.mark.parametrize("solver", ["asl", "gp"])
@pytest.mark.parametrize("kernel", ["linear", "rbf", "poly"])
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("C", [1e-3, 3])
def test_agrees_with_libsvm(solver, kernel, layout, C):
    (X, y), options = data(), {"C": C, "kernel": kernel, "tol": 1e-5, "coef0": 0.5}
    ours = SVC(**options, solver=solver, working_set_size=40, cache_size=0.05).fit(layout(X), y)
    theirs = sklearn.svm.SVC(**options).fit(X, y)
    assert_allclose(ours.dual_objective_, dual_objective(theirs, ours._kernel), rtol=1e-7)
    assert_allclose(ours.decision_function(layout(X)), theirs.decision_function(X), atol=2e-3)
    assert abs(len(ours.support_) - len(theirs.support_)) <= 2


def test_several_weighted_classes():
    X, y = data(4)
    y = np.array(list("dcba"))[y]
    options = {"kernel": "linear", "tol": 1e-6, "class_weight": {"a": 3}}
    ours, theirs = (kind(**options).fit(X, y) for kind in (SVC, sklearn.svm.SVC))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-3)
    assert np.mean(ours.predict(X) == theirs.predict(X)) > 0.95  # they break ties differently


def test_the_cache_is_bounded_and_right():
    rng, kernel = np.random.default_rng(0), Kernel("rbf", 0.1, 3, 0)
    X = sp.random_array((100, 400), density=0.01, rng=rng, format="csr")
    full = sklearn.metrics.pairwise.rbf_kernel(X, gamma=0.1)
    gram = Gram(kernel, X, cache_bytes=12_000)
    assert 0 < gram.cache.nbytes <= 12_000
    for _ in range(20):
        rows, weights = rng.permutation(40)[:20], rng.normal(size=20)
        assert_allclose(gram.combine(rows, weights), weights @ full[rows], atol=1e-12)


def test_limits_and_bad_parameters():
    with pytest.warns(ConvergenceWarning, match="ITERATION_LIMIT"):
        SVC(max_iter=1, working_set_size=10).fit(*data())
    for name, value in {"C": 0, "kernel": "sigmoid", "gamma": "big", "degree": -1}.items():
        with pytest.raises(ValueError, match=name):
            SVC(**{name: value}).fit(*data())


@pytest.mark.parametrize("load", [sklearn.datasets.load_wine, sklearn.datasets.load_breast_cancer])
def test_unscaled_data_closes_the_duality_gap_in_a_few_rounds(load):
    X, y = load(return_X_y=True)
    X, y = X[y < 2], y[y < 2]
    model = SVC(kernel="linear").fit(X, y)
    w, margins = model.coef_[0], (2 * y - 1) * model.decision_function(X)
    primal = w @ w / 2 + np.maximum(1 - margins, 0).sum()
    assert primal == pytest.approx(np.abs(model.dual_coef_).sum() - w @ w / 2, rel=1e-3)
    assert model.n_iter_.max() <= 20


def test_the_ends_of_the_parameters_ranges():
    X, y = np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) % 3 == 0
    found, expected = (
        each(gamma=0).fit(X, y).decision_function(X) for each in (SVC, sklearn.svm.SVC)
    )
    np.testing.assert_allclose(found, expected, atol=1e-2)
    with pytest.raises(ValueError, match="hard margin"):
        SVC(C=np.inf).fit(X, y)
