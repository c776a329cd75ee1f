"""The functions' operations in PyTorch."""

import operator
from typing import Any

import torch

from gpuproj._base.types import AnyArray
from gpuproj.functions._arrays import TOL, Arrays
from gpuproj.functions._sets import layer_on
from gpuproj.torch._calls import are_plain


class _Traced:
    """The layers that compiled code uses, as attributes. They last as long as that code may."""


_traced = _Traced()


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _set_up_for_trace(name: str, backward: str, tol: float, *sizes: int) -> str:
    """Return the layer's attribute. The compiler runs this function, and does not trace it."""
    attribute = "_".join(map(str, (name.replace(" ", "_"), backward, hash(tol), *sizes)))
    if not hasattr(_traced, attribute):
        setattr(_traced, attribute, layer_on("torch", name, sizes, backward, tol))
    return attribute


class Tensors(Arrays):
    def __init__(self, y: torch.Tensor) -> None:
        if y.is_complex():
            raise TypeError(f"y must hold real numbers, but its dtype is {y.dtype}")
        self.xp, self.y = torch, y if y.is_floating_point() else y.to(torch.get_default_dtype())

    def wide(self, value: AnyArray) -> AnyArray:
        if isinstance(value, int | float):  # a copy from the host would make a GPU wait
            return torch.full((), value, dtype=torch.float64, device=self.y.device)
        return torch.as_tensor(value, dtype=torch.float64, device=self.y.device)

    def cast(self, array: AnyArray, dtype: Any) -> AnyArray:
        return array.to(dtype)

    def take(self, array: AnyArray, places: AnyArray) -> AnyArray:
        return array.gather(-1, places)

    def put(self, array: AnyArray, places: AnyArray) -> AnyArray:
        return torch.zeros_like(array).scatter(-1, places, array)

    def fixed(self, array: AnyArray) -> AnyArray:
        return array.detach()

    def at_least(self, array: AnyArray, least: float) -> AnyArray:
        if not self.is_readable(array):
            return array.clamp(least)
        (found := array.clone()).detach().clamp_(least)  # whose backward pass costs nothing
        return found

    def is_readable(self, array: AnyArray) -> bool:
        return bool(array.is_cpu) and are_plain([array])

    def project(
        self,
        name: str,
        sizes: tuple[int, ...],
        backward: str,
        y: AnyArray,
        tol: float = TOL,
        **own: Any,
    ) -> AnyArray:
        if not torch.compiler.is_dynamo_compiling():
            return layer_on("torch", name, tuple(map(int, sizes)), backward, tol)(y, **own)
        attribute = _set_up_for_trace(name, backward, tol, *[operator.index(k) for k in sizes])
        return getattr(_traced, attribute)(y, **own)
