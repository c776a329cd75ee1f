"""The structs of kernels/cuda/arguments.cuh. Their layouts are read from that file."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.lazy import cached_property
from gpuproj._cuda import sources

_NUMBERS = {
    "signed char": np.int8,
    "int": np.int32,
    "long long": np.int64,
    "float": np.float32,
    "double": np.float64,
}
_DECLARATION = re.compile(r"\s*(?:const )?(signed char|long long|\w+)(.*)", re.DOTALL)


class _Field(NamedTuple):
    name: str
    kind: str
    is_pointer: bool


class Struct:
    """A kernel's argument, whose fields are zero unless given.

    It keeps alive the device arrays that it points to.
    """

    def __init__(self, kind: str, /, **fields: Any) -> None:
        layout = _layouts()[kind]
        if unknown := fields.keys() - layout.keys():
            raise TypeError(f"{kind} has no field {unknown.pop()}")
        self.kind, self.fields = kind, fields
        self.values: tuple[Any, ...] = tuple(
            self._value(field, fields.get(name)) for name, field in layout.items()
        )

    @cached_property
    def packed(self) -> Any:
        """Pack the struct as a NumPy array of one element, which CuPy passes by value."""
        return np.array([self.values], _dtype(self.kind))

    def _value(self, field: _Field, value: Any) -> Any:
        if field.is_pointer:
            if value is not None and value.dtype != _NUMBERS.get(field.kind, value.dtype):
                raise TypeError(
                    f"{self.kind}.{field.name} points to {field.kind}, not {value.dtype}"
                )
            return 0 if value is None else value.data.ptr
        if field.kind in _NUMBERS:
            return value or 0
        return (value or _blank(field.kind)).values


@functools.cache
def _blank(kind: str) -> Struct:
    return Struct(kind)


@functools.cache
def _layouts() -> dict[str, dict[str, _Field]]:
    text = re.sub("//.*", "", (sources.FOLDER / "cuda" / "arguments.cuh").read_text())
    layouts: dict[str, dict[str, _Field]] = {}
    for struct, body in re.findall(r"struct (\w+) {(.*?)};", text, re.DOTALL):
        layouts[struct] = {}
        for kind, names in (_DECLARATION.findall(line)[0] for line in body.split(";")[:-1]):
            for star, name in re.findall(r"(\*?)\s*(\w+)", names):
                layouts[struct][name] = _Field(name, kind, bool(star))
    return layouts


@functools.cache
def _dtype(kind: str) -> np.dtype[Any]:
    if kind in _NUMBERS:
        return np.dtype(_NUMBERS[kind])
    fields = _layouts()[kind].values()
    parts = [(each.name, np.uint64 if each.is_pointer else _dtype(each.kind)) for each in fields]
    return np.dtype(parts, align=True)


@functools.cache
def pointer_places(kind: str) -> tuple[int, ...]:
    """List the offsets of a struct's pointers, in bytes."""
    found: list[int] = []
    for name, field in _layouts().get(kind, {}).items():
        offset = _dtype(kind).fields[name][1]  # type: ignore[index]
        found += [offset + k for k in ((0,) if field.is_pointer else pointer_places(field.kind))]
    return tuple(found)


def table(cupy: Any, array: Any) -> Struct | None:
    """Describe the caller's rows, or one vector for all.

    Only what kernels cannot read is copied.
    """
    if array is None or isinstance(array, Struct):
        return array
    is_real = array.dtype.char in "fd"
    if not is_real or (array.strides[-1] != array.dtype.itemsize and array.shape[-1] > 1):
        array = cupy.ascontiguousarray(array, array.dtype if is_real else np.float64)
    return Struct("Table", data=array, stride=_stride(array), is_single=array.dtype.char == "f")


def vectors(array: Any) -> Struct:
    """Describe doubles to a kernel: a table with a row for each point, or a vector for all."""
    return Struct("Vectors", data=array, stride=_stride(array))


def output(array: Any) -> Struct:
    return Struct("Output", data=array, is_single=array is not None and array.dtype.char == "f")


def _stride(array: Any) -> int:
    return array.strides[0] // array.dtype.itemsize if array.ndim == 2 and array.size else 0
