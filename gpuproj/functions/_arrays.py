"""The few operations that the functions need, in each array library."""

import operator
import sys
from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj.functions._sets import layer_on

TOL = 1e-9


class Arrays:
    """The library of one call's points `y`, which are real. This class serves NumPy and CuPy."""

    def __init__(self, y: AnyArray, xp: Any) -> None:
        self.xp, self.library = xp, xp.__name__.partition(".")[0]
        self.y = self._real(y)

    @property
    def has_doubles(self) -> bool:
        return True

    def along(self, axis: int, array: AnyArray = None) -> AnyArray:
        """Move an axis of y, or of an array of its shape, to the end."""
        array, axis = self.y if array is None else array, operator.index(axis)
        if not -array.ndim <= axis < array.ndim:
            raise ValueError(f"y has no axis {axis}: its shape is {tuple(array.shape)}")
        return array if axis in (-1, array.ndim - 1) else self.xp.moveaxis(array, axis, -1)

    def restored(self, x: AnyArray, axis: int) -> AnyArray:
        """Give a result y's dtype, and move its last axis back."""
        x = x if x.dtype == self.y.dtype else self.cast(x, self.y.dtype)
        return x if axis in (-1, x.ndim - 1) else self.xp.moveaxis(x, -1, axis)

    def wide(self, value: AnyArray) -> AnyArray:
        """Convert a number or an array to the library's widest real type, on y's device."""
        return self.xp.asarray(value, dtype=float)

    def widened(self, array: AnyArray) -> AnyArray:
        """Take a half format to float32, which can count far enough."""
        return array if array.dtype.itemsize >= 4 else self.cast(array, self.xp.float32)

    def cast(self, array: AnyArray, dtype: Any) -> AnyArray:
        return array.astype(dtype)

    def take(self, array: AnyArray, places: AnyArray) -> AnyArray:
        return self.xp.take_along_axis(array, places, -1)

    def put(self, array: AnyArray, places: AnyArray) -> AnyArray:
        """Undo `take` with the same permutation."""
        return self.take(array, self.xp.argsort(places, -1))

    def fixed(self, array: AnyArray) -> AnyArray:
        """Return the same values, with no gradient."""
        return array

    def at_least(self, array: AnyArray, least: float) -> AnyArray:
        """Raise the entries below `least`, which must get no gradient anyway."""
        return self.xp.maximum(array, least)

    def is_readable(self, array: AnyArray) -> bool:
        """Tell whether its values can be looked at, with no wait and no break in a trace."""
        return self.xp is np

    def may_have_masks(self, y: AnyArray) -> bool:
        return not self.is_readable(y) or not self.fixed(y).min() > -np.inf

    def project(
        self,
        name: str,
        sizes: tuple[int, ...],
        backward: str,
        y: AnyArray,
        tol: float = TOL,
        **own: Any,
    ) -> AnyArray:
        return layer_on(self.library, name, sizes, backward, tol)(y, **own)

    def _real(self, y: AnyArray) -> AnyArray:
        if y.dtype.kind == "c":
            raise TypeError(f"y must hold real numbers, but its dtype is {y.dtype}")
        return y.astype(float) if y.dtype.kind in "biu" else y


class JaxArrays(Arrays):
    @property
    def has_doubles(self) -> bool:
        return bool(self.xp.result_type(float) == np.float64)

    def fixed(self, array: AnyArray) -> AnyArray:
        return sys.modules["jax"].lax.stop_gradient(array)

    def is_readable(self, array: AnyArray) -> bool:
        is_traced = isinstance(self.fixed(array), sys.modules["jax"].core.Tracer)
        return not is_traced and all(each.platform == "cpu" for each in self.fixed(array).devices())
