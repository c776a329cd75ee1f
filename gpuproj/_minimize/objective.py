"""The caller's function, which sees the batch in the shape, library and device of x0."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to, library_of
from gpuproj._base.types import AnyArray
from gpuproj._pipeline import as_array_of


class Objective:
    def __init__(self, fun: Callable[[Any], Any], xp: Any, x0: AnyArray, start: Any) -> None:
        self._fun, self._xp, self._shape, self._convert = fun, xp, start.shape, converter_to(x0)
        # These two do not promote float32 data to meet float64.
        is_narrow = library_of(x0) in ("torch", "jax") and start.dtype.char == "f"
        self.dtype: Any = np.dtype(np.float32 if is_narrow else np.float64)
        self.leading_shape = start.shape[:-1]
        self._error_handling = np.geterr()

    def to_caller(self, array: Any, dtype: Any = None) -> AnyArray:
        """A copy, with the batch's leading shape."""
        array = self._xp.asarray(array).astype(dtype or self.dtype)
        return self._convert(array.reshape(self._shape[:-1] + array.shape[1:]))

    def __call__(self, x: Any) -> tuple[Any, Any]:
        with np.errstate(**self._error_handling):
            returned = self._fun(self.to_caller(x))
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError("fun must return the pair (values, gradients)")
        values = as_array_of(self._xp, "fun's values", returned[0])
        gradients = as_array_of(self._xp, "fun's gradients", returned[1])
        if (values.shape, gradients.shape) != (self._shape[:-1], self._shape):
            raise ValueError(
                f"fun must return values of shape {self._shape[:-1]} and gradients of shape "
                f"{self._shape}, but they have {values.shape} and {gradients.shape}"
            )
        return values.astype(float).reshape(-1), gradients.astype(float).reshape(x.shape)
