"""The layer for PyTorch."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpuproj._base.public import public
from gpuproj._model.polyhedron import Polyhedron
from gpuproj.cvxpy._compiled import Compiled, Layers
from gpuproj.cvxpy._maps import Library
from gpuproj.torch._layer import Projection, with_time_limit

import torch  # isort: skip (the line above says what to install)


@public("gpuproj.cvxpy")
class TorchLayer(torch.nn.Module):
    """Solves a CVXPY problem for tensors of its `parameters`, and returns its `variables`.

    The `options` are those of `gpuproj.torch.Projection`. See docs/cvxpy.md.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        solver_args: Mapping[str, Any] | None = None,
        return_status: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        self._compiled, self._returns_status = (
            Compiled(problem, parameters, variables),
            return_status,
        )
        self._layers = Layers(self._compiled, solver_args, options, _layer_on)
        self._constants: dict[tuple[int, torch.device], torch.Tensor] = {}

    def forward(
        self,
        *values: torch.Tensor,
        solver_args: Mapping[str, Any] | None = None,
        return_status: bool | None = None,
    ) -> tuple[torch.Tensor, ...]:
        """Return the variables, and then the statuses if they are asked for."""
        values = tuple(map(torch.as_tensor, values))
        device = next((each.device for each in values if not each.is_cpu), torch.device("cpu"))
        dtypes = [each.dtype for each in values if each.is_floating_point()] or [torch.float64]
        dtype = dtypes[0]
        for each in dtypes:
            dtype = torch.promote_types(dtype, each)

        def constant(array: Any) -> torch.Tensor:
            if torch.compiler.is_compiling():
                return torch.as_tensor(array, device=device)
            if (key := (id(array), device)) not in self._constants:
                with torch.inference_mode(False):
                    self._constants[key] = torch.as_tensor(array, device=device)
            return self._constants[key]

        wants_status = self._returns_status if return_status is None else return_status
        wide = [each.to(device, torch.float64) for each in values]
        found, status = self._compiled.run(
            Library(torch, constant), wide, self._layers(solver_args), wants_status
        )
        return *(each.to(dtype) for each in found), *[status] * bool(wants_status)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_constants": {}}


def _layer_on(P: Polyhedron, seconds: float | None, **options: Any) -> Projection:
    return with_time_limit(Projection(P, **options), seconds)
