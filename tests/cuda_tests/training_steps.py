"""Steps of a PyTorch layer, for the stand-in and for real hardware."""

import numpy as np
import torch

from bench.problems import application
from gpuproj import Polyhedron

COUNT = 6


def masked_simplex(rng):
    upper = 1.0 * (rng.random((COUNT, 40)) < 0.7)
    return application("simplex", 0.04), {"upper": upper}


def doubly_stochastic(rng):
    return application("birkhoff", 0.02), {"lower": -0.01 * rng.random()}


def own_matrices(rng):
    own = {"A": rng.normal(size=(COUNT, 12, 5)), "row_upper": rng.random((COUNT, 12))}
    return Polyhedron(np.ones((12, 5)), row_upper=1), own


def controller(rng):
    """A double integrator, which starts from each sample's own state."""
    steps, motion = 8, np.array([[1, 0.2, 0.02], [0, 1, 0.2]])
    A = np.kron(np.eye(steps), np.eye(2, 3)) - np.kron(np.eye(steps, k=-1), motion)
    start = np.c_[0.3 * rng.normal(size=(COUNT, 2)), np.zeros((COUNT, len(A) - 2))]
    limits = np.tile([5, 5, 0.5], steps)
    return Polyhedron(A, 0, 0, -limits, limits), {"row_lower": start, "row_upper": start}


CASES = masked_simplex, doubly_stochastic, own_matrices, controller


def draw(case, seed, device="cpu"):
    """The polyhedron, and the tensors of a call with "y" and a "cotangent" among them."""
    P, own = case(rng := np.random.default_rng(seed))
    own["y"], own["cotangent"] = rng.normal(size=(2, COUNT, P.shape[1]))
    options = {"dtype": torch.float32, "device": device, "requires_grad": True}
    return P, {name: torch.tensor(each, **options) for name, each in own.items()}


def step(layer, tensors, names=None):
    """x, the statuses, and the gradients of those tensors."""
    own = dict(tensors)
    cotangent = own.pop("cotangent").detach()
    inputs = [own[name] for name in names or own]
    own = {name: each if name in (names or own) else each.detach() for name, each in own.items()}
    x, status = layer(**own, return_status=True)
    return x, status, *torch.autograd.grad(x, inputs, cotangent)


def overwrite(tensors, others):
    for name, each in tensors.items():
        each.data.copy_(others[name])


def assert_alike(found, expected):
    for part, truth in zip(found, expected, strict=True):
        torch.testing.assert_close(part.cpu(), truth, atol=2e-5, rtol=1e-4)
