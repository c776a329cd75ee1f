"""The projection as a PyTorch layer."""

from typing import Any

import numpy as np

from gpuproj._base.arrays import real_array
from gpuproj._base.extras import requiring
from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Projector, core_of

with requiring("torch"):
    import torch

from gpuproj.torch._autograd import Eager
from gpuproj.torch._calls import are_plain, status_of
from gpuproj.torch._handles import Handle
from gpuproj.torch._operators import project

__all__ = ["Projection"]

_HALF_NAMES = {torch.float16: "float16", torch.bfloat16: "bfloat16"}


class Projection(torch.nn.Module):
    """Projects its input onto `P`, with exact derivatives for it and all else in the call.

    It works under ``torch.compile``, ``torch.export`` and ``torch.func``, in both modes of
    differentiation and to any order.

    Parameters
    ----------
    P : Polyhedron
    warm_start : bool
        Start each call from the last one's multipliers, where the shapes agree. That helps when
        the same samples come back in the same order.
    **options
        The keywords of `gpuproj.Projector`.
    """

    def __init__(self, P: Polyhedron, *, warm_start: bool = False, **options: Any) -> None:
        super().__init__()
        self._projector, self._reuses_multipliers = Projector(P, **options), warm_start
        self._prepare()

    def _prepare(self) -> None:
        """The tensors are no buffers, so that they stay on the host and out of the state dict."""
        core = core_of(self._projector)
        self._handle = Handle(core, self._reuses_multipliers)
        self._problem, matrix = self._handle.to_tensor(), core.parts.matrix
        self._pattern = torch.from_numpy(np.stack([matrix.rows, matrix.columns]))
        self._usual = torch.from_numpy(np.stack(matrix.entries()))
        self._rows, self._columns = matrix.m, None if core.parts.fits_any_length else matrix.n

    @property
    def last_result(self) -> Result | None:
        """That of the last call, with its statuses."""
        return self._handle.result_in_tensors()

    @last_result.setter
    def last_result(self, result: Result | None) -> None:
        self._handle.result = result

    def forward(
        self,
        y: torch.Tensor,
        row_lower: AnyArray = None,
        row_upper: AnyArray = None,
        lower: AnyArray = None,
        upper: AnyArray = None,
        warm_start: Result | AnyArray = None,
        A: AnyArray = None,
        entries: AnyArray = None,
        return_status: bool = False,
        weights: AnyArray = None,
        metric: AnyArray = None,
        penalty: AnyArray = None,
        return_multipliers: bool = False,
    ) -> Any:
        """`y` has shape (..., n). The rest is as in `gpuproj.Projector.project`.

        Returns x, or a tuple: x, then the multipliers, then the statuses, of those asked for.
        """
        if not isinstance(y, torch.Tensor):
            raise TypeError(f"y must be a tensor, not {type(y).__name__}")
        if y.dim() == 0 or (self._columns is not None and y.shape[-1] != self._columns):
            raise ValueError(
                f"y must have shape (..., {self._columns or 'n'}), but its shape is "
                f"{tuple(y.shape)}"
            )
        if A is not None and entries is not None:
            raise ValueError("A and entries both replace the matrix, so give only one of them")
        start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
        pattern = None if entries is None else self._pattern
        fixed = self._problem, self._rows, _HALF_NAMES.get(y.dtype, ""), pattern
        tensors: tuple[torch.Tensor | None, ...] = (
            _operand("A", A) if entries is None else _operand("entries", entries),
            _operand("y", y),
            _operand("row_lower", row_lower),
            _operand("row_upper", row_upper),
            _operand("lower", lower),
            _operand("upper", upper),
            _operand("warm_start", start),
        )
        if weights is not None or metric is not None or penalty is not None:
            terms = (
                _operand("weights", weights),
                _operand("metric", metric),
                _operand("penalty", penalty),
            )
            tensors = (*tensors, *terms, None if penalty is None else self._usual)
        if are_plain(tensors):
            x, multipliers, result = Eager.apply(self._handle, return_multipliers, fixed, *tensors)  # type: ignore[no-untyped-call]
            status = status_of(result, x) if return_status else None
        else:
            x, multipliers, status, _ = project(*fixed, *tensors)
        found = [x, multipliers] if return_multipliers else [x]
        if x.dtype != y.dtype and y.is_floating_point():
            found = [each.to(y.dtype) for each in found]
        found += [status] if return_status else []
        return tuple(found) if len(found) > 1 else found[0]

    def extra_repr(self) -> str:
        return repr(core_of(self._projector).polyhedron)

    def __getstate__(self) -> dict[str, Any]:
        derived = (
            "_handle",
            "_problem",
            "_pattern",
            "_usual",
            "_rows",
            "_columns",
            "_compiled_call_impl",
        )
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name != "last_result"}  # of 0.1
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._prepare()


def _operand(name: str, value: AnyArray) -> torch.Tensor | None:
    """In float32 or float64, and with at least one axis."""
    if value is None:
        return None
    if not isinstance(value, torch.Tensor):
        if not torch.compiler.is_compiling():
            value = np.array(real_array(name, value), float)
        value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.dtype not in (torch.float32, torch.float64):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}")
        value = value.float() if value.is_floating_point() else value.double()
    return value if value.dim() else value[None]
