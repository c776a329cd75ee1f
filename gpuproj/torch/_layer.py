"""The module that users call, which checks its arguments and picks eager mode or the operator."""

from typing import Any

import numpy as np

from gpuproj._base.arrays import real_array
from gpuproj._base.extras import requiring
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj._call.arguments import BOTH_MATRICES, BOTH_NORMS, by_name, by_place
from gpuproj._call.frames import in_model_order
from gpuproj._call.result import Result
from gpuproj._model.low_rank import LowRank
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Projector, core_of, is_inward

with requiring("torch"):
    import torch

from gpuproj.torch._autograd import Eager
from gpuproj.torch._calls import are_plain
from gpuproj.torch._handles import Handle
from gpuproj.torch._operators import project

_HALF_NAMES = {torch.float16: "float16", torch.bfloat16: "bfloat16"}
_UNLABELLED = {type(None), torch.Tensor, float, int}
# PyTorch 2.6 cannot tell an export from a compilation.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


@public("gpuproj.torch")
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
    wait : bool
        With False, neither pass waits for the GPU. See `gpuproj.Projector.project`.
    backward : {"exact", "inward"}
        "inward" gives y a gradient that lets x leave a limit. See docs/training.md.
    **options
        The keywords of `gpuproj.Projector`.
    """

    def __init__(
        self,
        P: Polyhedron,
        *,
        warm_start: bool = False,
        wait: bool = True,
        backward: str = "exact",
        **options: Any,
    ) -> None:
        super().__init__()
        self._projector, self._reuses_multipliers = Projector(P, **options), warm_start
        self._waits, self._is_inward = wait, is_inward(backward)
        self._prepare()

    def _prepare(self) -> None:
        """Set the layer up.

        Its tensors are no buffers, so they keep their dtypes and stay out of the state.
        """
        core = core_of(self._projector)
        self._handle = Handle(core, self._reuses_multipliers, self._waits)
        self._problem, matrix = self._handle.to_tensor(), core.parts.matrix
        pattern, usual = np.stack([matrix.rows, matrix.columns]), np.stack(matrix.entries())
        self._pattern, self._usual = torch.from_numpy(pattern), torch.from_numpy(usual)
        self._number, self._on_gpus = self._handle.number, dict[int, tuple[torch.Tensor, ...]]()
        self._rows, self._columns = matrix.m, None if core.parts.fits_any_length else matrix.n

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Move the tables with the module, since a compiled call cannot place them."""
        self._tables_for(fn(torch.empty(0)))
        return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]

    def _tables_for(self, y: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return the matrix's pattern and its entries, on y's GPU if that can be."""
        tables = self._pattern, self._usual
        if not y.is_cuda or _is_exporting():
            return tables
        if (number := y.get_device()) not in self._on_gpus and are_plain([y.new_empty(1)]):
            self._on_gpus[number] = tuple(each.to(y.device) for each in tables)
        return self._on_gpus.get(number, tables)

    @property
    def last_result(self) -> Result | None:
        """The result of the last call, with its statuses."""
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
        cost: AnyArray = None,
    ) -> Any:
        """Project `y`, of shape (..., n). The other arguments are those of `Projector.project`.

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
            raise ValueError(BOTH_MATRICES)
        overrides = row_lower, row_upper, lower, upper, A, entries, weights, metric, penalty, cost
        if not (torch.compiler.is_compiling() or {*map(type, overrides)} <= _UNLABELLED):
            given = in_model_order(by_name(y, overrides, None), core_of(self._projector).parts)
            row_lower, row_upper, lower, upper, A, entries, *terms = by_place(given)[1]
            weights, metric, penalty, cost = terms
        factor = None
        if isinstance(metric, LowRank):
            if weights is not None:
                raise ValueError(BOTH_NORMS)
            weights, metric, factor = metric.diagonal, None, metric.factor
        start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
        pattern = None if entries is None else self._tables_for(y)[0]
        problem = self._problem
        if y.is_cuda and torch.compiler.is_compiling() and not _is_exporting():
            problem = torch.empty((0, self._number), dtype=torch.uint8, device=y.device)
        fixed = problem, self._rows, _HALF_NAMES.get(y.dtype, ""), pattern
        tensors: tuple[torch.Tensor | None, ...] = (
            _operand("A", A, y) if entries is None else _operand("entries", entries, y),
            _operand("y", y, y),
            _operand("row_lower", row_lower, y),
            _operand("row_upper", row_upper, y),
            _operand("lower", lower, y),
            _operand("upper", upper, y),
            _operand("warm_start", start, y),
        )
        has_norm = weights is not None or metric is not None
        if has_norm or penalty is not None or cost is not None or self._is_inward:
            tensors = (
                *tensors,
                _operand("weights", weights, y),
                _operand("metric", metric, y),
                _operand("penalty", penalty, y),
                None if penalty is None else self._tables_for(y)[1],
                _operand("cost", cost, y),
                _operand("factor", factor, y),
                y.new_empty(1, dtype=torch.bool) if self._is_inward else None,
            )
        if are_plain(tensors):
            asked = bool(return_multipliers), bool(return_status)
            x, multipliers, status = Eager.apply(self._handle, asked, fixed, *tensors)  # type: ignore[no-untyped-call]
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
            "_number",
            "_on_gpus",
            "_rows",
            "_columns",
            "_compiled_call_impl",
        )
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name != "last_result"}  # of 0.1
        super().__setstate__({"_waits": True, "_is_inward": False} | state)  # type: ignore[no-untyped-call]
        self._prepare()


def _operand(name: str, value: AnyArray, y: torch.Tensor) -> torch.Tensor | None:
    """Convert an argument to a tensor of float32 or float64, with at least one axis."""
    if value is None:
        return None
    if isinstance(value, int | float):  # a copy from the host would make a GPU wait
        return torch.full((1,), value, dtype=torch.float64, device=y.device)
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


def forgetful(layer: Projection) -> Projection:
    """Make a layer keep no `last_result`, which nobody will read."""
    vars(layer)["_handle"].keeps_result = False
    return layer


def with_time_limit(layer: Projection, seconds: float | None) -> Projection:
    """Limit the time of each of a layer's projections."""
    core_of(vars(layer)["_projector"]).seconds = seconds
    return layer
