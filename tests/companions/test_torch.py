import copy
import io
import itertools
import subprocess
import sys

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import gpuproj
from bench.problems import application
from gpuproj.torch import _handles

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


SIMPLEX = gpuproj.Polyhedron([[1, 1, 1]], 1, 1, 0)
FACE = torch.tensor([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
# PyTorch's own compiler uses parts of PyTorch that are deprecated. 2.6 and 2.14 also warn of
# their own steps.
compiles = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
    "ignore:.*get_attr:UserWarning",
    "ignore:.*does not reference an nn.Module:UserWarning",
    "ignore:The .grad attribute:UserWarning",
)


@pytest.fixture
def layer():
    return gpuproj.torch.Projection(SIMPLEX)


@pytest.fixture
def y():
    return torch.tensor([0.7, 0.5, -2])


def test_jvp_by_double_backward(layer, y):
    assert_close(torch.autograd.functional.jvp(layer, y, torch.eye(3)[0])[1], FACE[0])


@compiles
def test_hessians_and_a_gradient_penalty(layer, y):
    def energy(point):
        return layer(point).square().sum() / 2

    assert_close(torch.autograd.functional.hessian(energy, y), FACE)
    assert_close(torch.autograd.functional.hessian(energy, y, vectorize=True), FACE)
    for outer, inner in itertools.product((torch.func.jacfwd, torch.func.jacrev), repeat=2):
        assert_close(outer(inner(energy))(y), FACE)
    (gradient,) = torch.autograd.grad(energy(y.requires_grad_()), y, create_graph=True)
    (gradient.square().sum() / 2).backward()
    assert_close(y.grad, torch.tensor([0.1, -0.1, 0]))


@compiles
def test_function_transforms(layer, y):
    assert_close(torch.func.grad(lambda point: layer(point)[0])(y), FACE[0])
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(torch.func.vmap(jacobian(layer))(y.repeat(2, 1)), FACE.repeat(2, 1, 1))
    Y, uppers = draw(3, 4, 5).detach(), torch.linspace(0.4, 1, 6)
    assert_close(torch.func.vmap(layer, 1)(Y[:, :, 0]), layer(Y[:, :, 0].T))
    mapped = torch.func.vmap(lambda upper: layer(Y.movedim(0, -1), upper=upper))(uppers)
    assert_close(mapped, layer(Y.movedim(0, -1), upper=uppers[:, None, None, None]))


@compiles
@pytest.mark.parametrize(
    ("backend", "fullgraph"),
    [
        pytest.param("inductor", True, marks=pytest.mark.slow),
        ("aot_eager", True),
        ("aot_eager", False),
    ],
)
def test_compile(layer, backend, fullgraph):
    def step(function, count):
        y, A = draw(count, 3), (1 + draw(count, 1, 3).detach() / 9).requires_grad_()
        x, status = function(y, upper=0.8, A=A, return_status=True)
        return x, status, *torch.autograd.grad((x * torch.arange(3)).square().sum(), (y, A))

    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=fullgraph, backend=backend)
    for count in (4, 7):
        found = step(compiled, count)
        assert layer.last_result.status.shape == (count,)
        assert_close(found, step(layer, count))


@compiles
def test_traced_graphs_project_new_points(layer, y, tmp_path):
    other, expected = torch.tensor([[0, 3.0, 0]] * 5), torch.tensor([[0, 1.0, 0]] * 5)
    assert_close(make_fx(layer)(y)(other[0]), expected[0])
    program = torch.export.export(
        layer, (y.repeat(2, 1),), dynamic_shapes=[{0: torch.export.Dim("batch")}]
    )
    assert_close(program.run_decompositions().module()(other), expected)
    torch.export.save(program, tmp_path / "layer.pt2")
    _handles._live.clear()  # as in another process
    assert_close(torch.export.load(tmp_path / "layer.pt2").module()(other), expected)


@compiles
@pytest.mark.parametrize("kind", ["shared", "A", "entries"])
def test_opcheck(layer, kind):
    matrix = {"A": draw(2, 1, 3), "entries": draw(3)}.get(kind)
    matrix = None if matrix is None else (1 + matrix.detach() / 9).requires_grad_()
    head = layer._problem, 1
    shape = layer._pattern if kind == "entries" else None, matrix
    arguments = (
        *head,
        "",
        *shape,
        draw(2, 3),
        None,
        None,
        None,
        torch.ones(1).requires_grad_(),
        None,
    )
    torch.library.opcheck(torch.ops.gpuproj.project.default, arguments)
    sides = torch.ops.gpuproj.project(*arguments)[3]
    torch.library.opcheck(
        torch.ops.gpuproj.solve_faces.default,
        (*head, 15, *shape, sides, draw(2, 3), draw(3), draw(2, 1), None),
    )


@compiles
@pytest.mark.parametrize("keyword", ["A", "entries"])
@pytest.mark.parametrize("leading", [(), (2,)])
@pytest.mark.parametrize("norm", [{}, {"weights": [1, 2, 3, 4]}, {"metric": torch.eye(4) + 0.4}])
def test_two_orders_for_y_the_bounds_and_the_matrix(keyword, leading, norm):
    P = gpuproj.Polyhedron([[1, 1, 0, 1], [0, 1, 1, 1]])
    layer = gpuproj.torch.Projection(P, tol=1e-13, **norm)

    def project(y, low, high, matrix):
        return layer(
            3 * y,
            -0.1 - low**2 / 9,
            0.1 + low**2 / 9,
            -1 - high**2,
            1 + high**2,
            **{keyword: matrix},
        )

    inputs = draw(2, 4), draw(2), draw(1, 4), draw(*leading, *((2, 4) if keyword == "A" else (6,)))
    assert torch.autograd.gradcheck(project, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(project, inputs, check_fwd_over_rev=True, fast_mode=True)


@compiles
def test_a_third_derivative_for_the_matrix():
    layer, y = gpuproj.torch.Projection(gpuproj.Polyhedron([[1, 1]], 1, 1)), draw(2).detach()

    def closed_form(a):
        return y + (1 - a @ y) * a / (a @ a)

    def third(function):
        return torch.func.jacfwd(torch.func.jacrev(torch.func.jacrev(function)))(y + 2)

    assert_close(third(lambda a: layer(y, A=a[None])), third(closed_form))


def test_an_infeasible_sample_adds_nothing(layer):
    def gradients(uppers):
        weights, A = draw(3, 3), torch.ones(1, 3, requires_grad=True)
        x, status = layer(
            draw(3, 3).detach()[: len(uppers)] @ weights, upper=uppers, A=A, return_status=True
        )
        return torch.autograd.grad(x.square().sum(1)[status == 0].sum(), (weights, A))

    uppers = torch.tensor([[0.8], [0.9], [0.1]])
    with pytest.warns(gpuproj.UnsolvedWarning, match="INFEASIBLE"):
        found = gradients(uppers)
    assert_close(found, gradients(uppers[:2]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_stays_within_its_bounds(dtype):
    layer = gpuproj.torch.Projection(gpuproj.Polyhedron([[1] * 8], 1, 1, 0.0333, 0.3001))
    y, exact = (
        draw(50, 8).detach().to(dtype).requires_grad_(),
        gpuproj.torch.Projection(layer._projector._core.polyhedron),
    )
    x, wide = layer(y), exact(single := y.detach().float().requires_grad_())
    assert x.dtype == dtype
    assert 0.0333 <= x.double().min() < x.double().max() <= 0.3001
    assert_close(x.float(), wide, rtol=torch.finfo(dtype).eps, atol=0)
    (x[:, 0].sum() + wide[:, 0].sum()).backward()
    assert_close(y.grad, single.grad.to(dtype))


@pytest.mark.parametrize("keyword", ["A", "row_lower", "upper"])
def test_a_parameter_in_a_polyhedron_gets_a_warning(keyword):
    given = {"A": torch.ones(1, 3), "row_lower": torch.ones(1), "upper": torch.ones(3)}
    with pytest.warns(UserWarning, match=f"`{keyword}=`") as caught:
        gpuproj.Polyhedron(**given | {keyword: torch.nn.Parameter(given[keyword])})
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="weights requires a gradient"):
        gpuproj.torch.Projection(SIMPLEX, weights=torch.nn.Parameter(torch.ones(3)))


def test_a_result_may_be_changed_in_place(layer, y):
    layer(y.requires_grad_()).mul_(2)[0].backward()
    assert_close(y.grad, 2 * FACE[0])
    assert_close(layer.last_result.x, torch.tensor([0.6, 0.4, 0]))
    assert not layer.state_dict()


def test_a_backward_pass_exits_in_silence():
    program = """import gpuproj, torch
layer = gpuproj.torch.Projection(gpuproj.Polyhedron([[1, 1, 1]], 1, 1, 0))
x = layer(torch.ones(3, requires_grad=True))
x[0].backward(retain_graph=True)"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stderr
        == b""
    )


def test_an_eager_step_plans_nothing_and_skips_the_dispatcher(monkeypatch):
    layer, y = gpuproj.torch.Projection(BIRKHOFF, device="cpu"), draw(8, 16, dtype=torch.float32)
    upper = torch.full((8, 16), 0.6, requires_grad=True)
    expected = torch.func.vjp(lambda y, upper: layer(y, upper=upper), y, upper)[1](y.detach())
    monkeypatch.setattr("gpuproj._pipeline.Core._project_on_host", None)
    with torch.profiler.profile() as profile:
        found = torch.autograd.grad(layer(y, upper=upper), (y, upper), y.detach())
    assert_close(found, expected)
    assert not [event for event in profile.events() if event.name.startswith("gpuproj::")]


def test_a_batch_of_cotangents(layer, y):
    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(layer, y, vectorize=True), jacobian(layer, y))


def with_terms(kind, **options):
    """A function of y and of free parameters for those terms, and its arguments."""
    P = gpuproj.Polyhedron(draw(3, 5).detach(), -0.1, [0.2, 0.2, -0.1], -0.9, 0.8)
    layer = gpuproj.torch.Projection(P, tol=1e-12)
    makers = {
        "weights": ((2, 5), torch.exp),
        "zeros": ((5,), lambda w: w.exp() * torch.tensor([1, 0, 1, 1, 1])),
        "metric": ((2, 5, 5), lambda B: B @ B.mT / 5 + 0.2 * torch.eye(5)),
        "shared_metric": ((5, 5), lambda B: B @ B.mT / 5 + 0.2 * torch.eye(5)),
        "penalty": ((2, 3), lambda p: 0.1 * p.exp()),
        "A": ((2, 3, 5), lambda A: A),
        "entries": ((15,), lambda entries: entries),
    }
    names = {"zeros": "weights", "shared_metric": "metric"}

    def function(y, *free):
        terms = zip(kind.split(), free, strict=True)
        return layer(y, **{names.get(k, k): makers[k][1](each) for k, each in terms}, **options)

    return function, (draw(1, 2, 5), *(draw(*makers[name][0]) for name in kind.split()))


@pytest.mark.parametrize(
    "kind",
    [
        "weights",
        "zeros",
        "metric",
        "shared_metric",
        "penalty",
        "weights penalty A",
        "metric penalty entries",
    ],
)
def test_gradcheck_of_terms_and_multipliers(kind):
    function, arguments = with_terms(kind, return_multipliers=True)
    assert torch.autograd.gradcheck(
        function, arguments, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(
        function, arguments, check_fwd_over_rev=True, fast_mode=True
    )


def test_gradcheck_of_helpers_that_are_not_unique():
    layer = gpuproj.torch.Projection(
        gpuproj.Polyhedron([[1, 1, 2, 0], [1, 0, 0, 1]], 1, 1), weights=[1, 0, 0, 2]
    )
    assert torch.autograd.gradcheck(layer, draw(3, 4), eps=1e-3, check_forward_ad=True)


@pytest.mark.parametrize("kind", ["weights penalty", "metric penalty A"])
def test_terms_under_transforms(kind):
    function, arguments = with_terms(kind)
    places = tuple(range(len(arguments)))
    known = torch.autograd.functional.jacobian(function, arguments)
    assert_close(torch.func.jacfwd(function, places)(*arguments), known)
    assert_close(torch.func.jacrev(function, places)(*arguments), known)
    unbatched = arguments[0][0], *arguments[1:]
    assert_close(torch.func.vmap(function)(*unbatched), function(*unbatched))
    torch.compiler.reset()
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    assert_close(
        *(
            torch.autograd.grad(each(*arguments).square().sum(), arguments)
            for each in (compiled, function)
        )
    )


@pytest.mark.parametrize("norm", ["weights", "metric"])
def test_a_sample_with_a_bad_norm_adds_nothing_to_shared_gradients(norm):
    layer = gpuproj.torch.Projection(gpuproj.Polyhedron([[1, 1, 1]], 1, 1, lower=0))
    y, penalty = draw(3), torch.tensor([0.05], dtype=torch.float64, requires_grad=True)
    own = torch.tensor([[1.0, 2, 3], [1, torch.nan, 3]])
    own = own if norm == "weights" else own.diag_embed()
    with pytest.warns(gpuproj.UnsolvedWarning):
        x, multipliers, status = layer(
            y, penalty=penalty, return_multipliers=True, return_status=True, **{norm: own}
        )
    assert (status.tolist(), multipliers.shape) == ([0, 2], (2, 1))
    alone = layer(y, penalty=penalty, **{norm: own[0]})
    assert_close(*(torch.autograd.grad(each.sum(), (y, penalty)) for each in (x[0], alone)))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_matrix(layout):
    dense, y = draw(3, 6).detach().relu(), draw(4, 6)
    A = dense.to_sparse(layout=layout).requires_grad_()
    P = gpuproj.Polyhedron(A.detach(), 0.5, 0.5)
    known = gpuproj.project(y, gpuproj.Polyhedron(dense, 0.5, 0.5)).x
    x = gpuproj.torch.Projection(P)(y, A=A)
    for found in (gpuproj.project(y, P).x, gpuproj.project(y, P, A=A).x, x):
        assert_close(found, known)
    x.sum().backward()
    gpuproj.torch.Projection(P)(y, A=dense.requires_grad_()).sum().backward()
    assert_close(A.grad.to_dense() * (dense > 0), dense.grad * (dense > 0))
