"""Helper variables: those with a weight of zero."""

import numpy as np

from gpuproj._base.types import Floats, Mask
from gpuproj._model.matrix import Products

# Of a helper's natural weight. The bias grows with it, and the rounding with its inverse.
HELPER_SHARE = 1e-8


def are_helpers(weights: Floats) -> Mask:
    return (weights >= 0) & (weights < np.finfo(float).tiny)


def with_slight_helpers(A: Products, weights: Floats) -> Floats:
    """Give each point's helpers the slight weight that their derivatives are taken with."""
    return np.where(are_helpers(weights), HELPER_SHARE * natural_weights(A, weights), weights)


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
