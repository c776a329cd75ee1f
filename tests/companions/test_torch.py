import copy
import io

import pytest
import torch

import gpuproj
from bench.problems import application

BIRKHOFF = application("birkhoff", 0.016)
pytestmark = pytest.mark.xdist_group("torch")


def draw(*shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(*shape, dtype=dtype, generator=generator).requires_grad_()


def test_gradcheck_on_the_birkhoff_polytope():
    assert torch.autograd.gradcheck(gpuproj.torch.Projection(BIRKHOFF, tol=1e-12), draw(2, 2, 16))


def test_gradcheck_of_bounds_in_several_shapes():
    layer = gpuproj.torch.Projection(gpuproj.Polyhedron(draw(3, 6).detach()), tol=1e-12)

    def project(y, row_lower, row_upper, lower, upper):
        return layer(y, -0.1 - row_lower**2, 0.1 + row_upper**2, -0.1 - lower**2, 0.1 + upper**2)

    assert torch.autograd.gradcheck(
        project, (draw(4, 6), draw(4, 3), draw(3), draw(4, 1), draw(1)[0])
    )


def test_gradcheck_of_an_equality_given_as_both_bounds():
    layer = gpuproj.torch.Projection(BIRKHOFF, tol=1e-12)
    total = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda y, b: layer(y, b, b), (draw(16), total))


def test_float32_has_the_gradients_of_float64():
    layer = gpuproj.torch.Projection(gpuproj.Polyhedron(BIRKHOFF.A, 1, 1, 0.03, 0.6))
    single = draw(5, 16, dtype=torch.float32)
    double = single.detach().double().requires_grad_()
    for y in (single, double):
        x = layer(y)
        assert x.dtype == y.dtype
        (x * torch.arange(16) ** 2).sum().backward()
    torch.testing.assert_close(single.grad, double.grad.float())


def test_warm_starts_and_copies():
    layer, y = gpuproj.torch.Projection(application("flow", 0.1), warm_start=True), draw(4, 144)
    first = layer(y)
    steps = layer.last_result.stats
    layer(y)
    again = layer.last_result.stats
    assert (again.iterations + again.sparsa_iterations).sum() < steps.iterations.sum() / 3
    torch.save(layer, file := io.BytesIO())
    for clone in (
        copy.deepcopy(layer),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        torch.testing.assert_close(clone(y), first)


def test_project_keeps_the_library():
    result = gpuproj.project(draw(3, 16, dtype=torch.float32), BIRKHOFF)
    assert result.x.dtype == torch.float32
    assert isinstance(result.multipliers, torch.Tensor)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch has no CUDA device")
def test_cuda_tensors():
    y = draw(2, 16).detach().cuda().requires_grad_()
    layer = gpuproj.torch.Projection(BIRKHOFF, tol=1e-12, device="cuda")
    assert layer(y).is_cuda
    assert torch.autograd.gradcheck(layer, y)
