import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from truth import kkt_error

import gpuproj
from bench.problems import application, points

P = application("birkhoff", 0.05)
Y = points(P, 240)
pytestmark = [
    pytest.mark.xdist_group("dask"),
    # The sockets of a killed worker are closed by the collector.
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]


def test_it_is_lazy_and_keeps_shapes():
    def fail(block):
        raise AssertionError("computed")

    batch = da.from_array(Y.reshape(4, 60, -1).astype(np.float32), chunks=(2, 25, 10))
    lazy = gpuproj.dask.project(batch.map_blocks(fail, meta=batch._meta), P)
    assert (lazy.x.shape, lazy.x.dtype, lazy.status.shape) == (batch.shape, np.float32, (4, 60))
    upper = np.linspace(0.3, 1, 60)[:, None]
    result = gpuproj.dask.project(batch, P, upper=upper, lower=0)
    x, solved = dask.compute(result.x, result.solved)
    assert solved.all()
    assert_allclose(x, gpuproj.project(batch.compute(), P, upper=upper).x, atol=1e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="Y must have shape"):
        gpuproj.dask.project(da.ones((5, 3)), P)
    with pytest.warns(gpuproj.UnsolvedWarning):
        status = gpuproj.dask.project(da.full((2, P.shape[1]), np.nan), P).status.compute()
    assert (status == gpuproj.Status.INVALID_INPUT).all()


def test_a_killed_worker_loses_no_point(tmp_path):
    def count_preparations():
        plan, gpuproj._native.plans = gpuproj._native.Plan, []
        gpuproj._native.Plan = lambda *a, **k: gpuproj._native.plans.append(1) or plan(*a, **k)

    def die_once(block, block_id=None):
        if block_id[0] == 9 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        batch = da.from_array(Y, chunks=(12, -1))
        client.run(count_preparations)
        gpuproj.dask.project(batch, P).status.compute()
        assert max(client.run(lambda: len(gpuproj._native.plans)).values()) == 1

        result = gpuproj.dask.project(batch.map_blocks(die_once, meta=batch._meta), P)
        x, multipliers, status = dask.compute(result.x, result.multipliers, result.status)
    assert (tmp_path / "died").exists()
    assert not status.any()
    assert kkt_error(P, Y, x, multipliers).max() <= 1e-9


def test_own_matrices_a_metric_and_starts():
    rng = np.random.default_rng(0)
    P, Q = gpuproj.Polyhedron(np.ones((2, 4)), -1, 1), np.eye(4) + 0.3
    Y, A = rng.normal(size=(10, 4)), rng.normal(size=(10, 2, 4))
    batch, expected = da.from_array(Y, (3, 4)), gpuproj.project(Y, P, metric=Q, A=A)
    first = gpuproj.dask.project(batch, P, metric=Q, A=da.from_array(A, (5, 1, 2)))
    second = gpuproj.dask.project(batch, P, metric=Q, entries=A.reshape(10, 8), warm_start=first)
    for result in (first, second):
        assert np.allclose(result.x.compute(), expected.x)
    shared = gpuproj.dask.project(batch, P, A=da.from_array(A[0], 2))
    assert np.allclose(shared.x.compute(), gpuproj.project(Y, P, A=A[0]).x)


def test_terms_for_each_point_and_lazy_shared_ones():
    rng, (m, n) = np.random.default_rng(0), P.shape
    weights, penalty = rng.uniform(0.5, 2, Y.shape), rng.random((len(Y), m))
    metric = weights[..., None] * np.eye(n) + 0.01
    for terms in (
        {"weights": weights, "penalty": penalty},
        {"metric": metric},
        {"weights": weights[0]},
        {"metric": metric[0], "penalty": penalty[0]},
    ):
        known = gpuproj.project(Y, P, **terms).x
        for convert in (np.asarray, da.from_array):
            own = {name: convert(each) for name, each in terms.items()}
            assert_allclose(
                gpuproj.dask.project(da.from_array(Y, (100, -1)), P, **own).x, known, atol=1e-7
            )
