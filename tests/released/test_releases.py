"""What each release stored still opens and works, and what it offered is still offered."""

import importlib
import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from released import record
from truth import assert_certified

import gpuproj

pytestmark = pytest.mark.xdist_group("torch")
FOLDERS = sorted(record.DATA.glob("release-*"))
by_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def assert_working(stored):
    P, Y, result, upper = stored["polyhedron"], record.Y, stored["result"], np.array([3, 9, 9])
    again = stored["projector"].project(Y, warm_start=result, upper=upper)
    for each in (result, again):
        assert_certified(P, Y, each, 1e-10, weights=np.array([1, 2, 3]), upper=upper)
    assert result.stats.seconds["total"] > 0
    assert result.stats.iterations.shape == result.stats.stage.shape == (2,)
    for side in ("y", "row_lower", "upper"):
        found = getattr(stored["projector"].vjp(result, Y), side)
        assert_allclose(found, getattr(stored["gradients"], side), atol=1e-9)
    assert repr(stored["gradients"]).startswith("Gradients(")
    assert_certified(P, Y, stored["function"](Y))
    assert stored["functions"][:2] == [gpuproj.linprog, gpuproj.minimize]
    program = gpuproj.linprog([1, 2, 0], P, warm_start=stored["linprog"])
    assert_allclose(program.fun, stored["linprog"].fun)
    assert_allclose(stored["minimize"].x, gpuproj.project(np.zeros(3), P).x, atol=1e-5)
    assert stored["svc"].predict(record.FEATURES + 0.1).tolist() == [0, 0, 0, 1, 1, 1]
    assert_allclose(gpuproj.sets.nearest_point([5, 5], stored["shapes"]).x, [0.5, 0.5])
    if "conflict" in stored:  # from 0.3 on
        for limits in zip(
            stored["empty"].conflict().limits, stored["conflict"].limits, strict=True
        ):
            assert limits[0][:-1] == limits[1][:-1]
            assert limits[0].needed == pytest.approx(limits[1].needed, rel=1e-14)
        assert list(map(str, stored["conflict"].limits)) == ["sum >= 3", "u <= 1", "v <= 1"]
    assert stored["apart"].status is stored["statuses"][0] is gpuproj.Status.INFEASIBLE
    assert stored["apart"].certificate.weights @ stored["apart"].certificate.offsets > 0


@by_release
def test_stored_objects_work_and_can_be_stored_again(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    assert_working(stored)
    assert_working(pickle.loads(pickle.dumps(stored)))


@by_release
def test_stored_objects_open_before_gpuproj_is_imported(folder):
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    stored = (folder / "objects.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", program], input=stored, check=True)


@by_release
def test_a_stored_network_works(folder):
    network = torch.load(folder / "network.pt", weights_only=False)
    y = torch.tensor([0.7, 0.5, -2], requires_grad=True)
    (x := network(y))[0].backward()
    torch.testing.assert_close(x, torch.tensor([0.6, 0.4, 0]))
    torch.testing.assert_close(y.grad, torch.tensor([0.5, -0.5, 0]))
    assert network[1].last_result.solved


@pytest.mark.parametrize("path", sorted(record.DATA.glob("release-*/graph.pt2")))
@pytest.mark.skipif(torch.__version__ < "2.8", reason="PyTorch cannot read its later format")
def test_an_exported_graph_works(path):
    importlib.import_module("gpuproj.torch")
    x = torch.export.load(path).module()(torch.ones(2))
    torch.testing.assert_close(x, torch.tensor([0.25, 0.75]))


def test_new_pickles_name_public_paths_only():
    torch.save(record.network(), file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        network = archive.read("archive/data.pkl")
    for data in (pickle.dumps(record.objects(), protocol=2), network):
        paths = {name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"}
        ours = [path.split() for path in paths if path.startswith("gpuproj")]
        assert ours
        assert all(name in sys.modules[module].__all__ for module, name in ours)
        assert all("._" not in module for module, _ in ours)


@by_release
def test_released_signatures_still_hold(folder):
    def positional(parameters):
        return [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]

    today = record.signatures()
    for name, released in json.loads((folder / "signatures.json").read_text()).items():
        assert name in today
        if released is None:
            continue
        if name.endswith("minimize"):  # its default method gave way to a faster one
            released = [[*each[:2], "'auto'"] if each[0] == "method" else each for each in released]
        assert positional(today[name])[: len(positional(released))] == positional(released), name
        assert all(each in today[name] for each in released), name
        assert all(each in released or each[2] is not None for each in today[name]), name
