"""Dense matrices on a GPU, one a point, in float64. They need no library of CUDA's but NVRTC."""

from typing import Any

from gpuproj._cuda.gpu import Gpu, threads_for
from gpuproj._cuda.structs import Struct, vectors


def multiply(gpu: Gpu, left: Any, right: Any, turns_right: bool) -> Any:
    """Multiply two stacks of matrices.

    A stack of one serves all points. With `turns_right`, the second is transposed.
    """
    count, (rows, inner) = max(len(left), len(right)), left.shape[1:]
    columns = right.shape[1 if turns_right else 2]
    products = gpu.cupy.empty((count, rows * columns))
    arguments = _stack(left, False), _stack(right, turns_right), rows, inner, columns
    threads = threads_for(rows * columns)
    gpu.launch("products", "multiply_stacks", count, threads, *arguments, vectors(products))
    return products.reshape(count, rows, columns)


def _stack(array: Any, is_turned: bool) -> Struct:
    point, *steps = (stride // array.dtype.itemsize for stride in array.strides)
    row, column = steps[:: -1 if is_turned else 1]
    step = point if len(array) > 1 else 0
    return Struct("Stack", data=array, point_step=step, row_step=row, column_step=column)
