"""The caller's function, which sees the batch in the shape, library and device of x0."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to, library_of
from gpuproj._base.types import AnyArray
from gpuproj._pipeline import as_array_of

Function = Callable[[Any], Any]


class Objective:
    def __init__(
        self,
        fun: Function,
        hess_diagonal: Function | None,
        xp: Any,
        x0: AnyArray,
        shape: tuple[int, ...],
        is_single: bool,
    ) -> None:
        self._fun, self._hess_diagonal, self._xp = fun, hess_diagonal, xp
        self._shape, self._library = shape, library_of(x0)
        self._convert = np.asarray if type(x0) is np.ndarray else converter_to(x0)
        # These two do not promote float32 data to meet float64.
        is_narrow = self._library in _DIFFERENTIATORS and is_single
        self.dtype: Any = np.dtype(np.float32 if is_narrow else np.float64)
        self.leading_shape, self.evaluations = shape[:-1], 0
        self._error_handling = np.geterr()

    def to_caller(self, array: Any, dtype: Any = None) -> AnyArray:
        """Copy an array for the caller's function, in the batch's leading shape."""
        array = self._xp.asarray(array).astype(dtype or self.dtype, order="C")
        return self._convert(array.reshape(self._shape[:-1] + array.shape[1:]))

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """Evaluate the objective, and return a column of values and the gradients."""
        self.evaluations += 1
        returned = self._call(self._fun, x)
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if (
            not is_pair
            and self.evaluations == 1
            and library_of(returned) == self._library in _DIFFERENTIATORS
        ):
            self._fun = _DIFFERENTIATORS[self._library](self._fun)
            return self(x)
        if not is_pair:
            raise TypeError(
                "fun must return the pair (values, gradients), or with PyTorch or JAX the "
                "values alone"
            )
        values, gradients = (
            self._own("fun's values", returned[0]),
            self._own("fun's gradients", returned[1]),
        )
        if (values.shape, gradients.shape) != (self._shape[:-1], self._shape):
            raise ValueError(
                f"fun must return values of shape {self._shape[:-1]} and gradients of shape "
                f"{self._shape}, but they have {values.shape} and {gradients.shape}"
            )
        return values.reshape(len(x), 1), gradients.reshape(x.shape)

    def curvatures(self, x: Any) -> Any:
        if self._hess_diagonal is None:
            return None
        found = self._own("hess_diagonal's result", self._call(self._hess_diagonal, x))
        if found.shape != self._shape:
            try:
                found = self._xp.broadcast_to(found, self._shape)
            except ValueError:
                raise ValueError(
                    f"hess_diagonal must return the shape {self._shape}, not {found.shape}"
                ) from None
        return found.reshape(x.shape)

    def _call(self, function: Function, x: Any) -> Any:
        with np.errstate(**self._error_handling):
            return function(self.to_caller(x))

    def _own(self, name: str, value: AnyArray) -> Any:
        is_ready = type(value) is np.ndarray and self._xp is np and value.dtype.kind == "f"
        return value if is_ready else as_array_of(self._xp, name, value)


def _with_torch_gradients(fun: Function) -> Function:
    torch = sys.modules["torch"]

    def both(x: Any) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            values = fun(x := x.clone().requires_grad_())
            if not values.requires_grad:
                raise TypeError(
                    "fun's values do not depend on X through autograd; return the pair "
                    "(values, gradients)"
                )
            # The function's own data may have a graph, which the next call needs again.
            return values.detach(), torch.autograd.grad(
                values.sum(), x, retain_graph=True, materialize_grads=True
            )[0]

    return both


def _with_jax_gradients(fun: Function) -> Function:
    jax = sys.modules["jax"]

    def both(x: Any) -> Any:
        values, pull_back = jax.vjp(fun, x)
        return values, pull_back(jax.numpy.ones_like(values))[0]

    return both


_DIFFERENTIATORS = {"torch": _with_torch_gradients, "jax": _with_jax_gradients}
