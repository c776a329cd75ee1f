"""Calls that do not wait, and what the device must therefore do alone."""

import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from cuda_tests import training_steps
from numpy.testing import assert_allclose, assert_array_equal
from truth import proves_empty

from bench.problems import APPLICATIONS, application, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, project
from gpuproj._cuda import recording

COUNT = 5
SIMPLEX, TALL = application("simplex", 0.04), application("tall", 0.1)
BIRKHOFF, FLOW = application("birkhoff", 0.03), application("flow", 0.02)


def metrics(rng, n, *leading):
    roots = rng.normal(size=(*leading, n, n))
    return roots @ roots.swapaxes(-1, -2) / n + np.eye(n)


# Each gives the projector's options and the call's own arrays.
KINDS = {
    "plain": lambda P, rng: ({}, {}),
    "bounds": lambda P, rng: ({}, {"lower": -rng.random((COUNT, P.shape[1]))}),
    "weights": lambda P, rng: ({}, {"weights": rng.uniform(0.2, 5, (COUNT, P.shape[1]))}),
    "shared weights": lambda P, rng: ({}, {"weights": rng.uniform(0.2, 5, P.shape[1])}),
    "penalty": lambda P, rng: ({}, {"penalty": rng.random((COUNT, P.shape[0]))}),
    "entries": lambda P, rng: ({}, {"entries": P.A.data * rng.uniform(1, 1.1, (COUNT, 1))}),
    "shared A": lambda P, rng: ({}, {"A": P.A.toarray() * rng.uniform(1, 1.1)}),
    "metrics": lambda P, rng: ({}, {"metric": metrics(rng, P.shape[1], COUNT)}),
    "a projector's metric": lambda P, rng: (
        {"metric": metrics(np.random.default_rng(0), P.shape[1])},
        {"lower": -rng.random((COUNT, P.shape[1]))},
    ),
}


def on_device(arrays):
    import cupy

    return {name: cupy.asarray(each) for name, each in arrays.items()}


@pytest.mark.parametrize("P", [SIMPLEX, TALL, BIRKHOFF], ids=["disjoint", "small", "general"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_captured_step_replays_on_new_data(gpu, P, kind):
    import cupy

    def draw(seed):
        options, own = KINDS[kind](P, rng := np.random.default_rng(seed))
        return options, own | {"Y": rng.normal(size=(COUNT, P.shape[1]))}

    options, arrays = draw(0)
    projector, on_cpu = Projector(P, "cuda", **options), Projector(P, "cpu", **options)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        given = on_device(arrays)
        projector.vjp(projector.project(**given, wait=False), given["Y"])
        stream.begin_capture()
        gradients = projector.vjp(result := projector.project(**given), given["Y"])
        graph = stream.end_capture()
        for name, each in (arrays := draw(1)[1]).items():
            given[name][...] = cupy.asarray(each)
        graph.launch(stream)
        assert result.solved.all()
        assert_allclose(result.x.get(), (expected := on_cpu.project(**arrays)).x, atol=1e-7)
        for name, truth in vars(on_cpu.vjp(expected, arrays["Y"])).items():
            # Where rows are dependent, the forces on them are not unique.
            if name in ("y", "weights", "metric") or P is not BIRKHOFF:
                assert_allclose(getattr(gradients, name).get(), truth, atol=1e-5, err_msg=name)


def test_nothing_waits_until_a_status_is_read(emulated):
    projector, given = Projector(FLOW, "cuda"), on_device({"Y": points(FLOW, 3)})
    projector.vjp(projector.project(**given), given["Y"])
    emulated.counts.clear(), emulated.downloads.clear()
    projector.vjp(result := projector.project(**given, wait=False), given["Y"])
    assert not emulated.counts["wait"]
    assert not emulated.downloads
    assert result.solved.all()
    assert result.stats.iterations.all()
    assert emulated.downloads == [(3, 4)]


def test_what_the_device_cannot_finish_says_so(gpu, without_factors):
    P = Polyhedron(np.diff(np.eye(40), 3, axis=0), 0)
    Y = np.vstack([points(P, 2), np.zeros(40)])
    result = project(on_device({"Y": Y})["Y"], P, device="cuda", wait=False)
    assert result.status.tolist() == [Status.ITERATION_LIMIT] * 2 + [Status.SOLVED]
    assert (result.error.get()[:2] > 1e-9).all()
    with pytest.raises(RuntimeError, match="wait=False"):
        result.raise_for_status()


def test_on_the_host_it_changes_nothing():
    result = project(Y := points(FLOW, 3), FLOW, wait=False)
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, project(Y, FLOW).x)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time_limit": 5}, "time_limit"),
        ({"progress": True}, "progress"),
    ],
)
def test_what_needs_a_wait_is_refused(gpu, options, cause):
    with pytest.raises(ValueError, match=f"{cause}.* a wait"):
        project(on_device({"Y": np.zeros(40)})["Y"], SIMPLEX, device="cuda", wait=False, **options)


@pytest.mark.parametrize("kind", ["plain", "weights", "entries", "metrics", "a projector's metric"])
@pytest.mark.parametrize("name", ["simplex", "birkhoff", "flow", "portfolio", "tall"])
def test_an_empty_sample_is_proved_on_the_device(gpu, name, kind):
    P = application(name, {"tall": 0.1, "portfolio": 0.06}.get(name, 0.02))
    options, own = KINDS[kind](P, np.random.default_rng(0))
    lower, upper = (np.tile(side, (COUNT, 1)) for side in (P.lower, P.upper))
    lower[2], upper[2] = 50 + np.arange(P.shape[1]), 51 + np.arange(P.shape[1])
    given = on_device(own | {"Y": points(P, COUNT), "lower": lower, "upper": upper})
    result = Projector(P, "cuda", **options).project(**given, wait=False)
    assert result.status.tolist() == [0, 0, Status.INFEASIBLE, 0, 0]
    assert result.stats.factorizations[2] <= 30
    rays, x = result.certificate.get(), result.x.get()
    assert kind == "entries" or proves_empty(P, rays[2], lower=lower[2], upper=upper[2])
    assert np.isnan(x[2]).all()
    assert np.isnan(result.multipliers.get()[2]).all()
    assert not np.delete(rays, 2, axis=0).any()


@pytest.mark.parametrize("is_expanded", [False, True])
def test_a_shared_matrix_gets_sparsa(gpu, without_factors, is_expanded):
    import cupy

    rng = np.random.default_rng(0)
    A, Y = rng.normal(size=(20, 200)), rng.normal(size=(4, 200))
    shared = cupy.broadcast_to(cupy.asarray(A), (4, 20, 200) if is_expanded else A.shape)
    P = Polyhedron(np.ones_like(A), row_upper=1, lower=-1)
    result = Projector(P, "cuda").project(cupy.asarray(Y), A=shared)
    assert result.stats.route == "device"
    assert result.stats.sparsa_iterations.all()
    assert_allclose(result.x.get(), project(Y, Polyhedron(A, row_upper=1, lower=-1)).x, atol=1e-7)


@pytest.mark.parametrize("name", APPLICATIONS)
def test_without_shared_memory_and_in_many_chunks(gpu, monkeypatch, name):
    monkeypatch.setattr("gpuproj._cuda.gpu.MOST_SHARED_BYTES", 0)
    monkeypatch.setattr("gpuproj._cuda.iterative.Iterative._shared_bytes", lambda self, real: 0)
    monkeypatch.setattr(recording, "MOST_SCRATCH", 1)
    P = application(name, 0.1 if name == "tall" else 0.02)
    projector, Y = Projector(P, "cuda"), points(P, 6).reshape(2, 3, -1)
    turned = on_device({"Y": Y.T.copy()})["Y"].T
    result, expected = projector.project(turned, wait=False), project(Y, P, device="cpu")
    assert result.solved.all()
    assert_allclose(result.x.get(), expected.x, atol=1e-7)
    gradient = Projector(P, "cpu").vjp(expected, Y).y
    assert_allclose(projector.vjp(result, turned).y.get(), gradient, atol=1e-5)


def test_answers_that_do_not_fit_get_our_own_error(emulated):
    projector, given = Projector(FLOW, "cuda"), on_device({"Y": points(FLOW, 50)})
    projector.project(given["Y"][:1])
    emulated.memory = emulated.used + 1000
    for options in ({}, {"wait": False}, {"time_limit": 100}):
        with pytest.raises(MemoryError, match="fewer points"):
            projector.project(**given, **options)


def test_scratch_that_does_not_fit_makes_smaller_chunks(emulated, launches):
    projector, given = Projector(FLOW, "cuda"), on_device({"Y": (Y := points(FLOW, 16))})
    projector.project(given["Y"][:1])
    emulated.memory = emulated.used + 6 * Y.nbytes
    result = projector.project(**given, wait=False)
    assert result.solved.all()
    assert_allclose(result.x.get(), project(Y, FLOW, device="cpu").x, atol=1e-7)
    assert launches.count("certify") > 3


def test_a_ray_reaches_a_host_batch_too(gpu):
    upper = np.array([[1.0], [0.001]])
    with pytest.warns(UnsolvedWarning):
        result = project(points(BIRKHOFF, 2), BIRKHOFF, device="cuda", upper=upper)
    assert result.stats.route == "device"
    assert proves_empty(BIRKHOFF, result.certificate[1], upper=np.full(BIRKHOFF.shape[1], 0.001))


@pytest.mark.parametrize("waits", [True, False])
def test_xla_may_record_a_layer_that_does_not_wait(emulated, monkeypatch, waits):
    import jax

    from gpuproj.jax import projection

    monkeypatch.setattr(
        jax, "local_devices", lambda backend: [SimpleNamespace(local_hardware_id=0)]
    )
    layer = projection(FLOW, device="cuda", wait=waits)
    traced = jax.jit(jax.grad(lambda y: (layer(y) ** 2).sum())).trace(np.float32(points(FLOW, 4)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("_cmd_buffer") == 2 * (not waits)
    assert len(re.findall(r"custom_call.*-> .*tensor<\d{3,}xui8>", text)) == 2  # the scratch


def test_the_compiler_gives_the_operator_no_tensor_of_the_host():
    import torch
    from torch._subclasses import FakeTensorMode

    from gpuproj.torch import Projection

    def inspect(graph, inputs):
        devices.update(each.device.type for each in inputs)
        values = [node.meta.get("example_value") for node in graph.graph.nodes]
        devices.update(each.device.type for each in values if isinstance(each, torch.Tensor))
        return graph

    torch.compiler.reset()  # or shapes that earlier tests compiled would make these symbolic
    layer, devices = Projection(SIMPLEX), set()
    with FakeTensorMode(allow_non_fake_inputs=True):
        y = torch.empty(3, 40, device="cuda")
        torch.compile(layer, backend=inspect, fullgraph=True)(y, upper=0.5)
    assert devices == {"cuda"}


@pytest.mark.gpu
@pytest.mark.parametrize("way", ["graph", "reduce-overhead"])
@pytest.mark.parametrize("case", training_steps.CASES)
def test_the_layer_in_pytorchs_graphs(case, way):
    import torch

    from gpuproj.torch import Projection

    if not torch.cuda.is_available():
        pytest.skip("PyTorch sees no GPU")
    P, tensors = training_steps.draw(case, 0, "cuda")
    layer = Projection(P, wait=False).cuda()
    layer = layer if way == "graph" else torch.compile(layer, mode=way, fullgraph=True)
    with torch.cuda.stream(torch.cuda.Stream()):
        for _ in range(3):
            training_steps.step(layer, tensors)
    torch.cuda.synchronize()
    if way == "graph":
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            found = training_steps.step(layer, tensors)
    training_steps.overwrite(tensors, others := training_steps.draw(case, 1)[1])
    if way == "graph":
        graph.replay()
    else:
        found = training_steps.step(layer, tensors)
    training_steps.assert_alike(found, training_steps.step(Projection(P, device="cpu"), others))


@pytest.mark.gpu
@pytest.mark.parametrize("waits", [True, False])
def test_the_layer_in_xlas_graphs(waits):
    import jax

    from gpuproj.jax import projection

    if jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU")
    layer, on_cpu = projection(FLOW, wait=waits), Projector(FLOW, "cpu")
    gradient = jax.jit(jax.grad(lambda y: (layer(y) ** 2).sum() / 2))
    for Y in points(FLOW, 12).astype(np.float32).reshape(3, 4, -1):
        result = on_cpu.project(Y)
        assert_allclose(gradient(Y), on_cpu.vjp(result, result.x).y, atol=1e-4)
