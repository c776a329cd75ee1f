"""Records what the installed release stores and offers: python tests/released/record.py

Run it once for each release, and commit the folder that it writes. It uses public names only.
"""

import functools
import importlib
import inspect
import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import torch

import gpuproj

DATA = Path(__file__).parent.parent / "data"
MODULES = ("", ".dask", ".jax", ".sets", ".svm", ".torch")
Y = np.array([[1.5, -2.25, 9], [0, 4, 3]])
FEATURES = np.array([[0.0, 0], [0, 1], [1, 0], [2, 2], [2, 3], [3, 2]])


def objects():
    P = gpuproj.Polyhedron.from_mps(DATA / "small.mps")
    projector = gpuproj.Projector(P, "cpu", 1e-10, 1, [1, 2, 3])
    result, sets = projector.project(Y, upper=[3, 9, 9]), gpuproj.sets
    with warnings.catch_warnings(action="ignore"):
        apart = sets.find_point([0, 0], [sets.Halfspace([1, 0], -1), sets.Box(lower=1)])
        named = gpuproj.Polyhedron(
            [[1, 1]], 3, upper=1, variable_names=["u", "v"], row_names=["sum"]
        )
        empty = gpuproj.project([0, 0], named)
    return {
        "empty": empty,
        "conflict": empty.conflict(),
        "polyhedron": P,
        "projector": projector,
        "result": result,
        "gradients": projector.vjp(result, Y),
        "function": functools.partial(gpuproj.project, P=P),
        "functions": [gpuproj.linprog, gpuproj.minimize, sets.find_point, gpuproj.dask.project],
        "linprog": gpuproj.linprog([1, 2, 0], P),
        "minimize": gpuproj.minimize(lambda x: (x @ x / 2, x), Y[0], P),
        "svc": gpuproj.svm.SVC(C=10).fit(FEATURES, [0, 0, 0, 1, 1, 1]),
        "shapes": [sets.Ball([0, 0], 2), sets.Box(-1, 1), sets.Halfspace([1, 1], 1)],
        "apart": apart,
        "statuses": [gpuproj.Status.INFEASIBLE, gpuproj.UnsolvedError(), gpuproj.UnsolvedWarning()],
    }


def network():
    linear = torch.nn.Linear(3, 3, bias=False)
    torch.nn.init.eye_(linear.weight)
    simplex = gpuproj.Polyhedron(np.ones((1, 3)), 1, 1, 0)
    model = torch.nn.Sequential(linear, gpuproj.torch.Projection(simplex, warm_start=True))
    model(torch.ones(3))
    return model


def exported():
    """A graph that carries a polyhedron and a metric."""
    P = gpuproj.Polyhedron([[1, 1]], row_upper=1)
    layer = gpuproj.torch.Projection(P, metric=[[2, 1], [1, 4]], wait=False)
    program = torch.export.export(layer, (torch.ones(2),))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names the checkout's folder
    return program


def signatures():
    """The parameters of every public function and method, and the names of the properties."""
    found = {}

    def add(name, thing):
        found[name] = None
        if inspect.isroutine(thing):
            parameters = inspect.signature(thing).parameters.values()
            found[name] = [
                [
                    each.name,
                    each.kind.name,
                    None if each.default is each.empty else repr(each.default),
                ]
                for each in parameters
                if not each.name.startswith("_")
            ]

    for suffix in MODULES:
        module = importlib.import_module(f"gpuproj{suffix}")
        for name in module.__all__:
            add(path := f"{module.__name__}.{name}", thing := getattr(module, name))
            for member in vars(thing) if inspect.isclass(thing) else ():
                if member == "__init__" or not member.startswith(("_", "set_")):  # scikit-learn's
                    add(f"{path}.{member}", getattr(thing, member))
    add("gpuproj.jax.projection()", gpuproj.jax.projection(gpuproj.Polyhedron(None)))
    results = r"(Status|Result|Stats|Gradients|Conflict)\.__init__"  # only gpuproj makes these
    return {name: value for name, value in found.items() if not re.search(results, name)}


if __name__ == "__main__":
    folder = DATA / f"release-{gpuproj.__version__}"
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
    torch.save(network(), folder / "network.pt")
    torch.export.save(exported(), folder / "graph.pt2")
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
