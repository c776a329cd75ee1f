"""The estimator: its checks, its pairs of classes and its votes."""

import itertools
import numbers
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.extras import requiring
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.settings import checked_count
from gpuproj._call.status import Status
from gpuproj.svm._decomposition import solve_dual
from gpuproj.svm._kernel import Gram, Kernel, squared_norms

with requiring("svm"):
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data


_INPUT = {"accept_sparse": "csr", "dtype": np.float64}


@public("gpuproj.svm")
class SVC(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A support vector classifier. Several classes are told apart one pair at a time.

    Parameters
    ----------
    C, kernel, degree, gamma, coef0, tol, cache_size, class_weight, max_iter
        As in ``sklearn.svm.SVC``. The kernels are "linear", "rbf" and "poly", and `max_iter`
        counts working sets.
    solver : {"asl", "gp"}
        The inner solver: affine scaling, or knapsack gradient projection.
    working_set_size : int

    Attributes
    ----------
    classes_, support_, support_vectors_, n_support_, dual_coef_, intercept_, coef_, n_iter_
        As in ``sklearn.svm.SVC``.
    dual_objective_ : ndarray
        The minimized value of the dual, for each pair of classes.
    """

    def __init__(
        self,
        C: float = 1.0,
        kernel: str = "rbf",
        *,
        degree: int = 3,
        gamma: float | str = "scale",
        coef0: float = 0.0,
        tol: float = 1e-3,
        cache_size: float = 200,
        class_weight: Any = None,
        max_iter: int = -1,
        solver: str = "asl",
        working_set_size: int = 450,
    ) -> None:
        self.C, self.kernel, self.degree, self.gamma, self.coef0 = C, kernel, degree, gamma, coef0
        self.tol, self.cache_size, self.class_weight = tol, cache_size, class_weight
        self.max_iter, self.solver, self.working_set_size = max_iter, solver, working_set_size

    def fit(self, X: AnyArray, y: AnyArray) -> "SVC":
        self._check_parameters()
        X, y = validate_data(self, X, y, **_INPUT)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y has only 1 class, and a classifier needs at least 2")
        self.class_weight_ = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not (self.class_weight_ > 0).all():
            raise ValueError("class_weight must be positive for every class")
        self._kernel = Kernel(self.kernel, self._gamma_for(X), self.degree, self.coef0)

        # scikit-learn's layout: a point's coefficient against each of the other classes.
        coefficients, duals = np.zeros((len(self.classes_) - 1, len(y))), []
        for first, second in self._pairs():
            rows = np.flatnonzero((codes == first) | (codes == second))
            is_first = codes[rows] == first
            gram = Gram(self._kernel, X[rows], self.cache_size * 2**20)
            labels, penalties = (
                np.where(is_first, 1.0, -1.0),
                self.C * self.class_weight_[codes[rows]],
            )
            rules = self.solver, self.working_set_size, self.tol, self.max_iter
            with np.errstate(over="ignore", invalid="ignore"):
                duals.append(solve_dual(gram, labels, penalties, *rules))
            coefficients[np.where(is_first, second - 1, first), rows] = duals[-1].coefficients
        if failures := {dual.status.name for dual in duals if dual.status != Status.SOLVED}:
            advice = "scale the features, or raise max_iter or tol"
            warnings.warn(f"SVC ended with {', '.join(failures)}: {advice}", ConvergenceWarning, 2)

        support = np.flatnonzero(coefficients.any(axis=0))
        self.support_ = support[np.argsort(codes[support], kind="stable")]
        self.support_vectors_ = X[self.support_]
        self.n_support_ = np.bincount(codes[support], minlength=len(self.classes_))
        sign = -1 if len(self.classes_) == 2 else 1  # of two classes, the second is positive
        self.dual_coef_ = sign * coefficients[:, self.support_]
        self.intercept_ = sign * np.array([dual.intercept for dual in duals])
        self.dual_objective_ = np.array([dual.objective for dual in duals])
        self.n_iter_ = np.array([dual.rounds for dual in duals])
        return self

    def decision_function(self, X: AnyArray) -> Floats:
        """Return the margins, or with several classes the votes, whose ties margins break."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_INPUT)
        vectors = self.support_vectors_
        if self._kernel.name == "rbf" and not (sp.issparse(X) or sp.issparse(vectors)):
            X, vectors = (each - vectors[:1].sum(axis=0) for each in (X, vectors))
        margins = self._kernel.times(X, vectors, self._by_pair()) + self.intercept_
        if len(self.classes_) == 2:
            return margins[:, 0]
        firsts, seconds = (
            np.eye(len(self.classes_))[list(side)] for side in zip(*self._pairs(), strict=True)
        )
        confidence = margins @ (firsts - seconds)
        votes = (margins >= 0) @ firsts + (margins < 0) @ seconds
        return votes + confidence / (3 * (np.abs(confidence) + 1))

    def predict(self, X: AnyArray) -> AnyArray:
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    @property
    def coef_(self) -> Floats:
        if self.kernel != "linear":
            raise AttributeError("coef_ exists only for the linear kernel")
        return np.asarray(self.support_vectors_.T @ self._by_pair()).T

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_kernel" in state:
            state["_kernel"] = vars(state["_kernel"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(kernel := state.get("_kernel"), dict):  # release 0.1 stored the object
            state = state | {"_kernel": Kernel(**kernel)}
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.classes_)), 2))

    def _by_pair(self) -> Floats:
        """Return the support vectors' coefficients, with a column for each pair of classes."""
        codes = np.repeat(np.arange(len(self.classes_)), self.n_support_)
        columns = [
            (codes == first) * self.dual_coef_[second - 1]
            + (codes == second) * self.dual_coef_[first]
            for first, second in self._pairs()
        ]
        return np.column_stack(columns)

    def _gamma_for(self, X: Any) -> float:
        if not isinstance(self.gamma, str):
            return self.gamma
        variance = (
            squared_norms(X).mean() / X.shape[1] - X.mean() ** 2 if sp.issparse(X) else X.var()
        )
        return 1 / (X.shape[1] * (variance if self.gamma == "scale" and variance > 0 else 1))

    def _check_parameters(self) -> None:
        for name, choices in (("kernel", ("linear", "rbf", "poly")), ("solver", ("asl", "gp"))):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        for name in ("C", "tol", "cache_size", *["gamma"] * (self.gamma not in ("scale", "auto"))):
            value = getattr(self, name)
            if name == "C" and value == np.inf:
                raise ValueError("C must be finite. For a hard margin, give one such as 1e6")
            is_flat = name == "gamma" and value == 0
            if not (is_flat or (isinstance(value, numbers.Real) and 0 < float(value) < np.inf)):
                raise ValueError(f"{name} must be a positive number, not {value!r}")
        for name, least in (("degree", 0), ("max_iter", -1), ("working_set_size", 2)):
            checked_count(name, getattr(self, name), least)
