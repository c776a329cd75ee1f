"""Projection in a dense metric for each point.

The kernel for small polyhedra takes metrics as they are. What it cannot do, or leaves, is whitened.
"""

import functools

import numpy as np

from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.result import Result
from gpuproj._cpu.certificate import errors_of
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.metric import certify_in_own_metrics
from gpuproj._cuda.model import Outputs
from gpuproj._derivatives.faces import LOST, Forces, Moves, Wanted
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix
from gpuproj._pipeline.engine import PlainEngine
from gpuproj._pipeline.transforms.engine import Transformed
from gpuproj._pipeline.transforms.factors import MetricFactors, side_by_side
from gpuproj._prepare.reduction import Model

SLAB_VALUES = 2**22  # of the whitened matrices that exist at one time


class Whitening:
    """The `Transform` for a dense metric that a call brings, which may differ by point."""

    route_name: str | None = "whitened"
    keeps_rays = retries_blur = False

    def __init__(self, direct: PlainEngine) -> None:
        self.model, self._direct = direct.model, direct
        self.direct: PlainEngine | None = direct
        self._inners: dict[bool, PlainEngine] = {}

    def inner(self, with_bounds: bool) -> PlainEngine:
        if with_bounds not in self._inners:
            (row_lower, row_upper, lower, upper), n = self.model.bounds, self.model.matrix.n
            if with_bounds:
                row_lower, row_upper = np.r_[row_lower, lower], np.r_[row_upper, upper]
            size, free = len(row_lower) * n, np.full(n, np.inf)
            pattern = Matrix(len(row_lower), n, *np.divmod(np.arange(size), n), np.ones(size))
            bounds = Bounds(row_lower, row_upper, -free, free)
            model = Model(pattern, bounds, None, size > 0, self.model.terms - {"metric"})
            self._inners[with_bounds] = self._direct.on_model(model)
        return self._inners[with_bounds]

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> "WhitenedFaces":
        assert batch
        metrics = batch.shared("metric") if batch.is_shared("metric") else batch.table("metric")
        return WhitenedFaces(self, MetricFactors(metrics, batch.n, gpu))

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return batch.n**3 / 8 + self._direct.expected_cpu_work(batch, call)

    def most_points(self, batch: Batch) -> int:
        return 1 + SLAB_VALUES // ((batch.m + 2 * batch.n) * batch.n)

    def forward(self, batch: Batch, gpu: Gpu | None) -> Transformed:
        factors = MetricFactors(batch.given["metric"], batch.n, gpu)
        inner, whitened = self._whiten(batch, factors)

        def refine(found: Result) -> Batch:
            # The inverse's rounding grows with y, but from the last answer only with the step.
            rest = factors.weigh(batch.given["Y"] - factors.moves_out(found.x))
            nearer = found.x + factors.forces_in(rest)
            nearer = batch.xp.where(found.x == found.x, nearer, whitened.given["Y"])
            return whitened.subset(slice(0, batch.count), Y=nearer, warm_start=found.multipliers)

        return Transformed(inner, whitened, functools.partial(_unwhitened, batch, factors), refine)

    def errors_of(self, chunk: Chunk, x: Floats, multipliers: Floats) -> Floats:
        return errors_of(self.model, chunk, x, multipliers).whole

    def certify_on(
        self, gpu: Gpu, batch: Batch, x: AnyArray, multipliers: AnyArray, tol: float
    ) -> Outputs:
        return certify_in_own_metrics(gpu, self.model, batch, x, multipliers, tol)

    def _whiten(self, batch: Batch, factors: MetricFactors) -> tuple[PlainEngine, Batch]:
        own, xp, n = batch.given, batch.xp, batch.n
        with_bounds = bool(
            "lower" in own or "upper" in own or np.isfinite(self.model.bounds[2:]).any()
        )
        inner, extra = self.inner(with_bounds), with_bounds * n
        given = {"Y": factors.forces_in(factors.weigh(own["Y"]))}
        if inner.model.is_pattern:
            given["entries"] = factors.entries(self.model.matrix, own.get("entries"), with_bounds)
        for side in ("lower", "upper"):
            if side in own or f"row_{side}" in own:
                parts = _side(batch, f"row_{side}"), _side(batch, side)[..., :extra]
                given[f"row_{side}"] = side_by_side(*parts, xp)
        for name, value in (("warm_start", 0.0), ("penalty", np.inf)):
            if name in own:
                given[name] = side_by_side(own[name], np.full(extra, value), xp)
        return inner, Batch(inner.model.matrix, inner.model.bounds, given, xp)


def _unwhitened(
    batch: Batch, factors: MetricFactors, u: AnyArray, multipliers: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Recover x and the multipliers of its rows from a whitened answer."""
    xp, x, holds = batch.xp, factors.moves_out(u), multipliers[:, batch.m :]
    if holds.shape[1]:
        lower, upper = (constant(xp, _side(batch, name)) for name in ("lower", "upper"))
        x = xp.where(holds > 0, lower, xp.where(holds < 0, upper, xp.clip(x, lower, upper)))
    return xp.ascontiguousarray(x), xp.ascontiguousarray(multipliers[:, : batch.m])


def _side(batch: Batch, name: str) -> AnyArray:
    return batch.given[name] if name in batch.given else getattr(batch.default_bounds, name)


class WhitenedFaces:
    def __init__(self, transform: Whitening, factors: MetricFactors) -> None:
        self._transform, self._factors = transform, factors

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        # The metric of a point with no answer may be NaN, and its zeros must stay zeros.
        xp, is_still = gpu.cupy if gpu else np, (moves == 0).all(axis=1, keepdims=True)
        return xp.where(is_still, 0, self._factors.weigh(moves)).astype(moves.dtype)

    def solve(
        self,
        sides: AnyArray,
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None,
    ) -> Forces:
        xp, factors, matrix = gpu.cupy if gpu else np, self._factors, self._transform.model.matrix
        m, n, is_lost = matrix.m, matrix.n, sides[:, -1:] == LOST
        is_held = (sides[:, m:] != 0) & ~is_lost
        with_bounds = bool(gpu or is_held.any())  # on a GPU, to look costs a wait
        inner, height = self._transform.inner(with_bounds), m + with_bounds * n
        own_sides = side_by_side(sides[:, :height], np.zeros(n, np.int8), xp)
        row_move = None
        if given.row_move is not None or given.bound_move is not None:
            by_row = np.zeros(m) if given.row_move is None else given.row_move
            by_bound = np.zeros(n) if given.bound_move is None else given.bound_move
            row_move = side_by_side(by_row, by_bound, xp)[:, :height]
        force = None if given.force is None else factors.forces_in(given.force)
        own = factors.entries(matrix, entries, with_bounds) if inner.model.is_pattern else None
        move, forces, _ = inner.face_system.solve(
            xp.where(is_lost, np.int8(LOST), own_sides),
            Moves(force, row_move),
            None if own is None else xp.broadcast_to(own, (len(sides), height * n)),
            (wanted[0], wanted[1] or wanted[2], False),
            workers,
            gpu,
        )
        if move is not None:
            held = 0 if given.bound_move is None else given.bound_move
            move = xp.where(is_lost, 0, xp.where(is_held, held, factors.moves_out(move)))
        bound_force = None
        if wanted[2]:
            bound_force = forces[:, m:] if with_bounds else xp.zeros((len(sides), n))
        return Forces(move, forces[:, :m] if wanted[1] else None, bound_force).like(given)
