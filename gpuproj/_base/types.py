"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Selection: TypeAlias = slice | Indices
AnyArray: TypeAlias = Any  # of NumPy, CuPy, PyTorch or JAX, or what converts to one
