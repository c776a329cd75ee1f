"""Smooth objectives from practice, each a batch over one polyhedron."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bench.problems import application
from gpuproj import Polyhedron


class Objective(NamedTuple):
    """Its functions take X, and the rows of `data` that go with it."""

    P: Polyhedron
    data: Any
    fun: Callable[[Any, Any], tuple[Any, Any]]
    curvatures: Callable[[Any, Any], Any]


def _quadratic(P: Polyhedron, H: Any, costs: Any) -> Objective:
    def fun(X: Any, cost: Any) -> tuple[Any, Any]:
        slopes = X @ H
        return (X * (slopes / 2 + cost)).sum(axis=-1), slopes + cost

    return Objective(P, costs, fun, lambda X, _: np.diag(H))


def portfolios(rng: Generator, count: int) -> Objective:
    """Mean and variance of 100 assets under five factors."""
    exposures = rng.normal(0, 0.1, (100, 5))
    covariance = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, 100))
    return _quadratic(
        application("portfolio", 0.2), covariance, -rng.normal(0.01, 0.005, (count, 100))
    )


def mixtures(rng: Generator, count: int) -> Objective:
    """The shares of 30 overlapping peaks in a spectrum."""
    peaks = np.exp(-0.5 * ((np.arange(150)[:, None] - 5 * np.arange(30)) / 6) ** 2)
    spectra = rng.dirichlet(np.ones(30), count) @ peaks.T + rng.normal(0, 1e-3, (count, 150))
    return _quadratic(application("simplex", 0.03), peaks.T @ peaks, -spectra @ peaks)


def smoothing(rng: Generator, count: int) -> Objective:
    """A smooth, rising curve through 100 noisy readings."""
    bends = np.diff(np.eye(100), 2, axis=0)
    readings = np.sqrt(np.linspace(0, 4, 100)) + rng.normal(0, 0.2, (count, 100))
    return _quadratic(application("isotonic", 0.1), np.eye(100) + 200 * bends.T @ bends, -readings)


def transport(rng: Generator, count: int) -> Objective:
    """Between 10 sources and 10 sinks, with an entropy."""

    def fun(X: Any, cost: Any) -> tuple[Any, Any]:
        logarithms = np.log(X + 1e-9)
        return (X * cost + 0.2 * (X + 1e-9) * logarithms).sum(-1), cost + 0.2 * (logarithms + 1)

    return Objective(
        application("birkhoff", 0.1), rng.random((count, 100)), fun, lambda X, _: 0.2 / (X + 1e-9)
    )


def congestion(rng: Generator, count: int) -> Objective:
    """Flows on a grid of 144 links, with quartic costs."""

    def fun(X: Any, tolls: Any) -> tuple[Any, Any]:
        return (X * (tolls + X * X * X)).sum(-1), tolls + 4 * X * X * X

    return Objective(
        application("flow", 0.1), rng.random((count, 144)), fun, lambda X, _: 12 * X * X
    )


OBJECTIVES = (portfolios, mixtures, smoothing, transport, congestion)
