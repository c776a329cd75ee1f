"""Polyhedra from nine kinds of application. `size` scales each from its benchmark size of 1."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from gpuproj import Polyhedron


def _scaled(count: int, size: float, least: int = 2) -> int:
    return max(least, round(count * size))


def simplex(rng: Generator, size: float) -> Polyhedron:
    return Polyhedron(np.ones((1, _scaled(1000, size))), 1, 1, lower=0)


def birkhoff(rng: Generator, size: float) -> Polyhedron:
    side = _scaled(32, size**0.5)
    cells = np.arange(side * side)
    lines = np.concatenate([cells // side, side + cells % side])
    return Polyhedron(sp.coo_array((np.ones(len(lines)), (lines, np.tile(cells, 2)))), 1, 1, 0)


def flow(rng: Generator, size: float) -> Polyhedron:
    side = _scaled(30, size**0.5)
    path = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1)
    incidence = sp.hstack([sp.kron(sp.eye_array(side), path), sp.kron(path, sp.eye_array(side))])
    supplies = incidence @ rng.random(incidence.shape[1])
    return Polyhedron(incidence, supplies, supplies, lower=0, upper=1)


def dense(rng: Generator, size: float) -> Polyhedron:
    half = _scaled(50, size**0.5)
    A, G = rng.standard_normal((2, half, 2 * half))
    inside = rng.uniform(-1, 1, 2 * half)
    return Polyhedron.from_qp(G, G @ inside + 3 * rng.random(half), A, A @ inside)


def tall(rng: Generator, size: float) -> Polyhedron:
    normals = rng.standard_normal((_scaled(200, size), 10))
    distances = rng.uniform(0.3, 0.6, len(normals))
    return Polyhedron(normals, row_upper=distances * np.linalg.norm(normals, axis=1))


def portfolio(rng: Generator, size: float) -> Polyhedron:
    assets, sectors, factors = _scaled(500, size, 30), _scaled(20, size), _scaled(5, size)
    membership = rng.permutation(assets) % sectors == np.arange(sectors)[:, None]
    A = np.vstack([np.ones(assets), membership, rng.standard_normal((factors, assets))])
    centre = np.repeat([1, 1 / sectors, 0], [1, sectors, factors])
    leeway = np.repeat([0, 0.5 / sectors, 0.05], [1, sectors, factors])
    return Polyhedron(A, centre - leeway, centre + leeway, lower=0, upper=10 / assets)


def trajectory(rng: Generator, size: float) -> Polyhedron:
    horizon, states, inputs = _scaled(30, size), 12, 4
    dynamics = 0.98 * np.linalg.svd(rng.standard_normal((states, states)))[0]
    control = 0.3 * rng.standard_normal((states, inputs))
    now = np.hstack([np.eye(states), -control])
    before = np.hstack([-dynamics, np.zeros((states, inputs))])
    A = sp.kron(sp.eye_array(horizon), now) + sp.kron(sp.eye_array(horizon, k=-1), before)
    start = np.zeros(horizon * states)
    start[:states] = dynamics @ rng.uniform(-0.2, 0.2, states)
    limits = np.tile(np.repeat([0.6, 0.3], [states, inputs]), horizon)
    return Polyhedron(A, start, start, -limits, limits)


def isotonic(rng: Generator, size: float) -> Polyhedron:
    n = _scaled(1000, size)
    return Polyhedron(sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), row_lower=0)


def scattered(rng: Generator, size: float) -> Polyhedron:
    m = _scaled(1000, size)
    rows, columns = rng.integers(m, size=12 * m), np.arange(12 * m) // 4
    A = sp.coo_array((rng.standard_normal(12 * m), (rows, columns)), shape=(m, 3 * m))
    activity = A @ rng.random(3 * m)
    is_inequality = np.arange(m) % 2 == 1
    row_lower = np.where(is_inequality, -np.inf, activity)
    return Polyhedron(A, row_lower, activity + 0.1 * is_inequality, lower=0, upper=1)


APPLICATIONS: dict[str, Callable[[Generator, float], Polyhedron]] = {
    family.__name__: family
    for family in (simplex, birkhoff, flow, dense, tall, portfolio, trajectory, isotonic, scattered)
}


def application(name: str, size: float = 1.0) -> Polyhedron:
    return APPLICATIONS[name](np.random.default_rng(7), size)


def block_diagonal(block: Polyhedron, copies: int) -> Polyhedron:
    sides = (block.row_lower, block.row_upper, block.lower, block.upper)
    A = sp.kron(sp.eye_array(copies), block.A, format="csr")
    return Polyhedron(A, *(np.tile(side, copies) for side in sides))


def points(P: Polyhedron, count: int, seed: int = 0) -> Any:
    return np.random.default_rng(seed).uniform(-1, 1, (count, P.shape[1]))


def model_files(folder: Path | None, most_bytes: float = np.inf) -> dict[str, Path]:
    files = sorted(folder.glob("*.mps*")) if folder else []
    return {path.name.partition(".")[0]: path for path in files if path.stat().st_size < most_bytes}
