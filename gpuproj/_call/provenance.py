"""What a result was computed for: its polyhedron, and its projector's norm."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.types import Floats
from gpuproj._model.low_rank import LowRank
from gpuproj._model.polyhedron import Polyhedron, parts_of

Norm = tuple[Floats | None, Any]  # the weights and the sparse or low-rank metric. One may be given


class Provenance(NamedTuple):
    polyhedron: Polyhedron
    norm: Norm


def fingerprint_of(P: Polyhedron) -> str:
    """Digest the matrix and the bounds. Pickles store the digest, so its recipe must not change."""
    parts, digest = parts_of(P), hashlib.sha256()
    for array in (P.shape, *parts.matrix.entries(), *parts.bounds):
        digest.update((np.asarray(array, float) + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def is_same_norm(first: Norm, second: Norm) -> bool:
    if first is second:
        return True
    (weights, Q), (other_weights, other_Q) = first, second
    if Q is None or other_Q is None:
        return Q is other_Q and np.array_equal(weights, other_weights)  # type: ignore[arg-type]
    if isinstance(Q, LowRank) or isinstance(other_Q, LowRank):
        pairs = zip(vars(Q).values(), vars(other_Q).values(), strict=False)
        return type(Q) is type(other_Q) and all(np.array_equal(*pair) for pair in pairs)
    return bool(Q.shape == other_Q.shape and not (other_Q != Q).nnz)
