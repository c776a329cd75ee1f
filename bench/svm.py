"""SVC beside scikit-learn's on a LIBSVM file, and ASL's iterations beside gradient projection's."""

import argparse
import functools
import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_svmlight_file, load_wine
from sklearn.svm import SVC as ReferenceSVC

from bench.timing import best_seconds, geometric_mean, print_header, print_row
from gpuproj._cpu.knapsack import Knapsack
from gpuproj.svm import SVC
from gpuproj.svm._inner import solve_inner
from gpuproj.svm._kernel import Kernel

KERNELS = ("linear", "rbf", "poly")


def dual_objective(model: Any, kernel: Kernel) -> float:
    vectors, coefficients = (
        sp.csr_array(a).toarray() for a in (model.support_vectors_, model.dual_coef_)
    )
    return float(
        coefficients[0] @ kernel.times(vectors, vectors, coefficients[0]) / 2
        - np.abs(coefficients).sum()
    )


def compare(X: Any, y: Any, kernels: dict[str, Kernel]) -> None:
    print_header("kernel", "C", "gpuproj, s", "scikit-learn, s", "speed-up", "objectives differ by")
    ratios = []
    for name, kernel in kernels.items():
        for C in (1, 10):
            seconds, objectives = [], []
            for estimator in (SVC, ReferenceSVC):
                start = time.perf_counter()
                model = estimator(C=C, kernel=name, gamma=kernel.gamma).fit(X, y)
                seconds.append(time.perf_counter() - start)
                objectives.append(dual_objective(model, kernel))
            ratios.append(seconds[1] / seconds[0])
            print_row(name, C, *seconds, ratios[-1], abs(objectives[0] / objectives[1] - 1))
    print(f"{geometric_mean(ratios):.2f}x scikit-learn, as a geometric mean")


def cubic_product(X: Any, gamma: float) -> Any:
    """The product with the whole cubic kernel, through the products of each row's entries."""
    pairs = sp.csr_array(sp.vstack([sp.kron(row, row, format="csr") for row in X]))
    dense = X.toarray()
    return lambda v: gamma**3 * (dense * (pairs @ (pairs.T @ (v[:, None] * dense)))).sum(axis=1)


def count_iterations(X: Any, y: Any, kernels: dict[str, Kernel]) -> None:
    """On the whole space, as in the paper's Table 10.2. Its other rows would take hours."""
    print_header("kernel", "C", "ASL", "gradient projection")
    labels = np.where(y == y.max(), 1.0, -1.0)
    products = {
        "linear": functools.partial(kernels["linear"].times, X, X),
        "poly": cubic_product(X, kernels["poly"].gamma),
    }
    rules: Any = {"multiplier": 0, "tol": 1e-3, "unit_step": 1, "most_iterations": 10**6}
    for name, C in (("poly", 1), ("poly", 10), ("linear", 1), ("linear", 10)):
        knapsack = Knapsack(np.minimum(C * labels, 0), np.maximum(C * labels, 0), 0)
        problem = products[name], 0 * labels, -labels, knapsack
        print_row(name, C, *(solve_inner(*problem, s, **rules).iterations for s in ("asl", "gp")))


def compare_unscaled() -> None:
    print_header("unscaled data", "kernel", "gpuproj, s", "scikit-learn, s")
    for load in (load_wine, load_breast_cancer):
        for name in ("linear", "rbf"):
            fits = (each(kernel=name).fit for each in (SVC, ReferenceSVC))
            times = (best_seconds(functools.partial(fit, *load(return_X_y=True))) for fit in fits)
            print_row(load.__name__.removeprefix("load_"), name, *times)


def run(arguments: argparse.Namespace) -> None:
    compare_unscaled()
    if not arguments.data:
        print("For the rest, give --data, a file in LIBSVM's format.")
        return
    X, y = load_svmlight_file(str(arguments.data))
    X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    X, y = (X[:3000], y[:3000]) if arguments.quick else (X, y)
    kernels = {name: Kernel(name, 1 / X.shape[1], 3, 0) for name in KERNELS}
    compare(X, y, kernels)
    count_iterations(X, y, kernels)
