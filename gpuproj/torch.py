"""The projection as a PyTorch layer."""

from typing import Any

import numpy as np

from gpuproj._base.extras import requiring
from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Projector, core_of, vector_jacobian

with requiring("torch"):
    import torch

__all__ = ["Projection"]


class Projection(torch.nn.Module):
    """Projects its input onto `P`, with exact gradients for the input and for the bounds.

    Parameters
    ----------
    P : Polyhedron
    warm_start : bool
        Start each call from the last one's multipliers, where the shapes agree. That helps when
        the same samples come back in the same order.
    **options
        The keywords of `gpuproj.Projector`.

    Attributes
    ----------
    last_result : Result or None
        That of the last call, with its statuses.
    """

    def __init__(self, P: Polyhedron, *, warm_start: bool = False, **options: Any) -> None:
        super().__init__()
        self._projector, self._reuses_multipliers = Projector(P, **options), warm_start
        self.last_result: Result | None = None

    def forward(
        self,
        y: torch.Tensor,
        row_lower: AnyArray = None,
        row_upper: AnyArray = None,
        lower: AnyArray = None,
        upper: AnyArray = None,
        warm_start: Result | AnyArray = None,
    ) -> torch.Tensor:
        """`y` has shape (..., n). The rest is as in `gpuproj.Projector.project`."""
        if not isinstance(y, torch.Tensor):
            raise TypeError(f"y must be a tensor, not {type(y).__name__}")
        last = self.last_result
        if warm_start is None and self._reuses_multipliers and last and last.x.shape == y.shape:
            warm_start = last
        bounds = row_lower, row_upper, lower, upper
        self.last_result = self._projector.project(y, warm_start, None, False, *bounds)
        x = _Attach.apply(self._projector, self.last_result, y, *bounds)  # type: ignore[no-untyped-call]
        return x.to(y.dtype) if y.is_floating_point() else x

    def extra_repr(self) -> str:
        return repr(core_of(self._projector).polyhedron)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"last_result": None}


class _Attach(torch.autograd.Function):
    """Puts a finished projection into the graph."""

    @staticmethod
    def forward(context: Any, projector: Projector, result: Result, *inputs: Any) -> torch.Tensor:
        if any(context.needs_input_grad):
            core = core_of(projector)
            # Read now, since an optimizer may change the bounds in place before the backward pass.
            context.face = core.face_system(result.x.shape), core.sides_of(result), result.x
            context.shapes = [
                np.shape(each) if not torch.is_tensor(each) else each.shape for each in inputs
            ]
            context.devices = [getattr(each, "device", None) for each in inputs]
        return result.x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        system, sides, x = context.face
        gradients = vars(vector_jacobian(system, sides, x, cotangent)).values()
        wanted = zip(
            gradients, context.needs_input_grad[2:], context.shapes, context.devices, strict=True
        )
        return (
            None,
            None,
            *(
                gradient.sum_to_size(shape).to(device) if is_needed else None
                for gradient, is_needed, shape, device in wanted
            ),
        )
