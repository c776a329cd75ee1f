"""The two public searches, with their checks and their verdicts."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gpuproj._base.lazy import cached_property
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.settings import checked_count, checked_tol
from gpuproj._call.status import Status, UnsolvedWarning
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Core
from gpuproj.sets import _iterations as iterations
from gpuproj.sets._active_set import ActiveSet, Certificate, Contradiction
from gpuproj.sets._polyhedra import Polyhedra
from gpuproj.sets._shapes import Faces, cutter_for, finite_vector, fitted

MOST_ROUNDING = 1e4  # times |x|: a distant x0 excuses no more than this times `tol`

_ADVICE = {
    Status.INFEASIBLE: "the intersection is empty, as `certificate` proves",
    Status.INACCURATE: "the sets touch or miss by no more than rounding; loosen `tol`",
    Status.ITERATION_LIMIT: "raise `maxiter`, or loosen `tol`",
}


@public("gpuproj.sets")
@dataclass(frozen=True, eq=False)
class Result:
    """What `nearest_point` and `find_point` return."""

    x: Floats
    iterations: int
    status: Status
    certificate: Certificate | None = None

    @property
    def solved(self) -> bool:
        return self.status == Status.SOLVED


@public("gpuproj.sets")
def nearest_point(
    x0: AnyArray,
    sets: Sequence[Any],
    *,
    tol: float = 1e-14,
    maxiter: int = 100_000,
    max_halfspaces: int = 1000,
    callback: Callable[[Floats], object] | None = None,
) -> Result:
    """The point of the intersection that is nearest to the vector `x0`.

    Parameters
    ----------
    sets : sequence
        Of `Ball`, `Box`, `Halfspace`, `gpuproj.Polyhedron`, or functions that project a vector.
    tol : float
        How far outside a set the answer may be, relative to its norm.
    max_halfspaces : int
        Beyond so many stored half-spaces, the oldest are merged.
    callback : callable, optional
        Gets each iterate.

    Returns
    -------
    An object with ``x``, ``iterations``, ``status``, ``solved`` and ``certificate``.
    """
    run = _Run(x0, sets, tol, maxiter, max_halfspaces)
    return run.follow(run.or_exactly(run.approximations()), callback)


@public("gpuproj.sets")
def find_point(
    x0: AnyArray,
    sets: Sequence[Any],
    method: str = "qp",
    *,
    tol: float = 1e-14,
    maxiter: int = 100_000,
    max_halfspaces: int = 1000,
    callback: Callable[[Floats], object] | None = None,
) -> Result:
    """Find some point of the intersection, starting from `x0`.

    `method` is "qp" for any sets, or "art3" or "extended-art" for slabs: the rows and bounds of
    polyhedra, boxes and half-spaces.
    """
    if method not in ("qp", "art3", "extended-art"):
        raise ValueError(f"method must be 'qp', 'art3' or 'extended-art', not {method!r}")
    run = _Run(x0, sets, tol, maxiter, max_halfspaces)
    if method == "qp":
        cutters = [cutter_for(shape, name, np.inf) for name, shape in run.shapes.items()]
        boxes = (s for s in run.shapes.values() if isinstance(s, Polyhedron) and not s.shape[0])
        points = iterations.set_intersection(cutters, next(boxes, None), run.active, run.allowed)
    elif method == "art3":
        points = iterations.art3(run.slabs(method), run.active.x, run.allowed)
    else:
        points = iterations.extended_art(run.slabs(method), run.active, run.allowed)
    return run.follow(run.or_exactly(points), callback)


class _Run:
    """The checked arguments of one call, and the way from its iterates to its result."""

    def __init__(
        self, x0: AnyArray, sets: Sequence[Any], tol: float, maxiter: int, capacity: int
    ) -> None:
        self._x0, self._tol = finite_vector("x0", x0), checked_tol(tol)
        self._maxiter = checked_count("maxiter", maxiter)
        if not isinstance(sets, Sequence):
            raise TypeError(f"sets must be a list of sets, not {type(sets).__name__}")
        self.shapes = {
            f"sets[{k}]": fitted(s, f"sets[{k}]", len(self._x0)) for k, s in enumerate(sets)
        }
        self._polyhedra = Polyhedra(self.shapes.values(), len(self._x0))
        self.active = ActiveSet(self._x0, checked_count("max_halfspaces", capacity, least=1))
        # Near the origin the answer's own size means nothing, and rounding follows that of x0.
        self._least_size = 0.05 * scipy.linalg.norm(self._x0)

    def allowed(self, x: Floats) -> float:
        size = scipy.linalg.norm(x, check_finite=False)
        if size <= self._tol * self._least_size and self._holds_origin:
            return np.inf  # `follow` takes such an x for zero
        return self._tol * max(size, min(self._least_size, MOST_ROUNDING * size))

    @cached_property
    def _holds_origin(self) -> bool:
        origin = np.zeros_like(self._x0)
        cuts = [cutter_for(shape, name, 0)(origin) for name, shape in self.shapes.items()]
        return all(cut is None for cut in cuts)

    def approximations(self) -> Iterator[Floats]:
        """Yield approximations. Masks are cut down, and restored if a variable leaves its bound."""
        tamed = self._polyhedra.tamed(self._x0)
        for start in (tamed, self._x0):
            self.active.restart(start)
            cutters = [cutter_for(shape, name, 1) for name, shape in self.shapes.items()]
            yield from iterations.best_approximation(cutters, self.active, self.allowed)
            x = self.active.x
            off = np.abs(x - self._polyhedra.clip(self._x0))[tamed != self._x0]
            if (off <= self.allowed(x)).all():
                return

    def or_exactly(self, points: Iterator[Floats]) -> Iterator[Floats]:
        """Yield the points, or the exact projection if only polyhedra of mixed scales are given."""
        if len(self._polyhedra.given) == len(self.shapes) and self._polyhedra.mix_scales(self._x0):
            result = Core(self._polyhedra.whole, "cpu", max(self._tol, 1e-12)).project(self._x0)
            if result.solved:
                return iter([result.x])
        return points

    def slabs(self, method: str) -> Faces:
        n, blocks = len(self._x0), list[Any]()
        for name, P in self.shapes.items():
            if not isinstance(P, Polyhedron):
                raise ValueError(f"method {method!r} needs slabs, and {name} is none. 'qp' fits it")
            bounded = np.flatnonzero(np.isfinite(P.lower) | np.isfinite(P.upper))
            bounds = sp.eye_array(n, format="csr")[bounded], P.lower[bounded], P.upper[bounded]
            blocks += [(P.A, P.row_lower, P.row_upper), bounds]
        matrices, *sides = zip(*blocks or [(sp.csr_array((0, n)), [], [])], strict=True)
        return Faces(Polyhedron(sp.vstack(matrices), *map(np.concatenate, sides)))

    def follow(
        self, points: Iterator[Floats], callback: Callable[[Floats], object] | None
    ) -> Result:
        x, count, status, certificate = self._x0, 0, Status.SOLVED, None
        try:
            for point in points:
                if count == self._maxiter:
                    status = Status.ITERATION_LIMIT
                    break
                x, count = point, count + 1
                if callback:
                    callback(x.copy())
                if not np.abs(x).max() < 1e150:
                    status = Status.INACCURATE
                    break
        except Contradiction as found:
            status = Status.INACCURATE
            if self._proves_empty(found.certificate):
                x, status, certificate = (
                    np.full_like(x, np.nan),
                    Status.INFEASIBLE,
                    found.certificate,
                )
        if status == Status.SOLVED and self.allowed(x) == np.inf:
            x = np.zeros_like(x)
        if status != Status.SOLVED:
            warnings.warn(f"{status.name}: {_ADVICE[status]}", UnsolvedWarning, stacklevel=3)
        return Result(x, count, status, certificate)

    def _proves_empty(self, certificate: Certificate) -> bool:
        """Check a certificate, whose residual must not matter at a million times the data."""
        normals, offsets, weights = certificate
        size = max(np.abs(offsets).max(), np.abs(self._x0).max())
        leak = np.linalg.norm(weights @ normals) + 1e-17 * weights.sum()
        return bool(weights @ offsets > 1e6 * leak * size or not normals[-1].any())
