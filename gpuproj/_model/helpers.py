"""Helper variables: those with a weight of zero."""

import numpy as np

from gpuproj._base.types import Floats, Mask
from gpuproj._model.matrix import Products


def are_helpers(weights: Floats) -> Mask:
    return (weights >= 0) & (weights < np.finfo(float).tiny)


def natural_weights(A: Products, weights: Floats) -> Floats:
    """Find for each point the weight that its helpers would naturally have, as a column.

    At that weight, each helper yields to its rows at least as readily as their other variables do.
    So it follows their units.
    """
    is_helper, squares = are_helpers(weights), A.squared()
    with np.errstate(all="ignore"):
        others = squares.activity(np.where(is_helper, 0, 1 / weights))
        each = squares.pull(np.where(others > 0, 1 / others, 0))
    least = np.where(is_helper & (each > 0), each, np.inf).min(axis=1, keepdims=True)
    return np.where(least < np.inf, np.maximum(least, 1e-250), 1.0)
