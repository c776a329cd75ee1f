"""Projection in a dense metric for each point.

The kernel for small polyhedra takes metrics as they are. What it cannot do, or leaves, is whitened.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuproj._base.lazy import cached_property
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import round_within
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.result import Result, overwrite
from gpuproj._call.status import Status
from gpuproj._cpu.certificate import errors_of
from gpuproj._cuda import direct as on_device
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.metric import certify_in_own_metrics, on_host, with_verdicts
from gpuproj._cuda.model import STATUS, DeviceModel, Outputs
from gpuproj._derivatives.faces import LOST, Forces, Moves, Wanted
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix
from gpuproj._pipeline.engine import Engine, answers_for, result_of
from gpuproj._pipeline.lifted import SECOND_SHARE, aim_in_a_metric
from gpuproj._pipeline.whitening import Whitening, side_by_side
from gpuproj._prepare.reduction import Model

SLAB_VALUES = 2**22  # of the whitened matrices that exist at one time


class WhitenedEngine:
    def __init__(self, model: Model, precision: str) -> None:
        self.model, self.direct, self._precision = model, Engine(model, precision), precision
        self._inners: dict[bool, Engine] = {}

    def inner(self, with_bounds: bool) -> Engine:
        if with_bounds not in self._inners:
            (row_lower, row_upper, lower, upper), n = self.model.bounds, self.model.matrix.n
            if with_bounds:
                row_lower, row_upper = np.r_[row_lower, lower], np.r_[row_upper, upper]
            size, free = len(row_lower) * n, np.full(n, np.inf)
            pattern = Matrix(len(row_lower), n, *np.divmod(np.arange(size), n), np.ones(size))
            bounds = Bounds(row_lower, row_upper, -free, free)
            model = Model(pattern, bounds, None, size > 0, self.model.own - {"metric"})
            self._inners[with_bounds] = Engine(model, self._precision)
        return self._inners[with_bounds]

    @cached_property
    def _plain(self) -> Engine:
        model = self.model
        own = model.own - {"metric"}
        return Engine(
            Model(model.matrix, model.bounds, None, model.is_pattern, own), self._precision
        )

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> "WhitenedFaces":
        assert batch
        metrics = batch.shared("metric") if batch.is_shared("metric") else batch.table("metric")
        return WhitenedFaces(self, Whitening(metrics, batch.n, gpu))

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return batch.n**3 / 8 + self.direct.expected_cpu_work(batch, call)

    def project(
        self,
        batch: Batch,
        call: Call,
        gpu: Gpu | None,
        workers: int,
        advance: Callable[[int], None],
    ) -> Result:
        if is_small := self.is_small(batch, call, gpu):
            result = self.direct.project(batch, call, gpu, workers, advance)
            points = np.flatnonzero(result.status)
        else:
            device = f"cuda:{gpu.number}" if gpu else "cpu"
            result = result_of(batch, answers_for(batch, gpu), call, device, "whitened")
            points = np.arange(batch.count)
        step = 1 + SLAB_VALUES // ((batch.m + 2 * batch.n) * batch.n)
        for first in range(0, len(points), step):
            slab = points[first : first + step]
            overwrite(result, slab, self._solve(batch.subset(slab), call, gpu, workers), batch.xp)
            advance(0 if is_small else len(slab))
        return result

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        if self.is_small(batch, call, gpu):
            return self.direct.queue(batch, call, gpu)
        batch, where = batch.subset(slice(0, batch.count)), gpu.cupy.where
        inner, whitened = self._whiten(
            batch, whitening := Whitening(batch.given["metric"], batch.n, gpu)
        )
        found = inner.queue(whitened, replace(call, aim=aim_in_a_metric(call)), gpu)
        # A ray must hold on the caller's own matrix, so it is judged with the answers.
        duals = where(found.reports[:, :1] == int(Status.INFEASIBLE), found.rays, found.multipliers)
        answers = _unwhitened(batch, whitening, found.x, duals)
        judged = certify_in_own_metrics(gpu, self.model, batch, *answers, call.tol)
        is_empty = judged.reports[:, STATUS] == int(Status.INFEASIBLE)
        return with_verdicts(gpu, found, judged, judged.multipliers, is_empty)

    def is_small(self, batch: Batch, call: Call, gpu: Gpu | None) -> bool:
        """Whether the `direct` engine has the first try."""
        if gpu:
            with gpu.current():
                model = gpu.kept(self.model, DeviceModel, self.model)
                if not on_device.choose_direct(model, batch, call):
                    return False
        return self.direct.host.direct_for(batch, call) is not None

    def _solve(self, batch: Batch, call: Call, gpu: Gpu | None, workers: int) -> Result:
        """Of a flat batch."""
        holder = gpu if batch.is_on_device else None
        whitening = Whitening(batch.given["metric"], batch.n, holder)
        inner, whitened = self._whiten(batch, whitening)
        relaxed = replace(call, aim=aim_in_a_metric(call), counts_blur=False)
        found = inner.project(whitened, relaxed, gpu, workers, lambda _: None)
        result = self._restore(batch, whitening, found, holder, call.tol)
        if len(points := np.flatnonzero(result.status == Status.INACCURATE)):
            # The inverse's rounding grows with y, but from the last answer only with the step.
            rest = whitening.weigh(batch.given["Y"] - whitening.moves_out(found.x))
            nearer = batch.xp.where(
                found.x == found.x, found.x + whitening.forces_in(rest), whitened.given["Y"]
            )
            again = whitened.subset(slice(0, batch.count), Y=nearer, warm_start=found.multipliers)
            keener = replace(relaxed, tol=SECOND_SHARE * call.tol)
            part = inner.project(again.subset(points), keener, gpu, workers, lambda _: None)
            overwrite(found, points, part, batch.xp)
            result = self._restore(batch, whitening, found, holder, call.tol)
        self._find_empty_sets(batch, result, call, gpu, workers)
        return result

    def _restore(
        self, batch: Batch, whitening: Whitening, found: Result, holder: Gpu | None, tol: float
    ) -> Result:
        xp, m = batch.xp, batch.m
        x, multipliers = _unwhitened(batch, whitening, found.x, found.multipliers)
        if holder:
            judged = certify_in_own_metrics(holder, self.model, batch, x, multipliers.copy(), tol)
            x, error, is_within = on_host(holder, judged)
        else:
            chunk = batch.chunk(slice(0, batch.count)).select(slice(None))
            error = errors_of(self.model, chunk, x, multipliers).whole
            x = x if batch.dtype == float else round_within(x, chunk.bounds, np)
            is_within = error <= tol
        is_doubtful = np.isin(found.status, (Status.SOLVED, Status.INFEASIBLE))
        failure = np.where(is_doubtful, Status.INACCURATE, found.status)
        status, rays = np.where(is_within, Status.SOLVED, failure), xp.zeros((batch.count, m))
        return replace(
            found, x=x, multipliers=multipliers, error=error, status=status, certificate=rays
        )

    def _whiten(self, batch: Batch, whitening: Whitening) -> tuple[Engine, Batch]:
        own, xp, n = batch.given, batch.xp, batch.n
        with_bounds = bool(
            "lower" in own or "upper" in own or np.isfinite(self.model.bounds[2:]).any()
        )
        inner, extra = self.inner(with_bounds), with_bounds * n
        given = {"Y": whitening.forces_in(whitening.weigh(own["Y"]))}
        if inner.model.is_pattern:
            given["entries"] = whitening.entries(self.model.matrix, own.get("entries"), with_bounds)
        for side in ("lower", "upper"):
            if side in own or f"row_{side}" in own:
                parts = _side(batch, f"row_{side}"), _side(batch, side)[..., :extra]
                given[f"row_{side}"] = side_by_side(*parts, xp)
        for name, value in (("warm_start", 0.0), ("penalty", np.inf)):
            if name in own:
                given[name] = side_by_side(own[name], np.full(extra, value), xp)
        return inner, Batch(inner.model.matrix, inner.model.bounds, given, xp)

    def _find_empty_sets(
        self, batch: Batch, result: Result, call: Call, gpu: Gpu | None, workers: int
    ) -> None:
        """A ray must hold on the caller's own matrix, and needs no metric."""
        if len(points := np.flatnonzero(result.status == Status.INACCURATE)):
            plain = batch.subset(points, metric=None, warm_start=None)
            found = self._plain.project(plain, call, gpu, workers, lambda _: None)
            overwrite(result, points, found, batch.xp, found.status == Status.INFEASIBLE)


def _unwhitened(
    batch: Batch, whitening: Whitening, u: AnyArray, multipliers: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """x and the multipliers of its rows, from a whitened answer."""
    xp, x, holds = batch.xp, whitening.moves_out(u), multipliers[:, batch.m :]
    if holds.shape[1]:
        lower, upper = (constant(xp, _side(batch, name)) for name in ("lower", "upper"))
        x = xp.where(holds > 0, lower, xp.where(holds < 0, upper, xp.clip(x, lower, upper)))
    return xp.ascontiguousarray(x), xp.ascontiguousarray(multipliers[:, : batch.m])


def _side(batch: Batch, name: str) -> AnyArray:
    return batch.given[name] if name in batch.given else getattr(batch.default_bounds, name)


class WhitenedFaces:
    def __init__(self, engine: WhitenedEngine, whitening: Whitening) -> None:
        self._engine, self._whitening = engine, whitening

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        # The metric of a point with no answer may be NaN, and its zeros must stay zeros.
        xp, is_still = gpu.cupy if gpu else np, (moves == 0).all(axis=1, keepdims=True)
        return xp.where(is_still, 0, self._whitening.weigh(moves)).astype(moves.dtype)

    def solve(
        self,
        sides: AnyArray,
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None,
    ) -> Forces:
        xp, whitening, matrix = gpu.cupy if gpu else np, self._whitening, self._engine.model.matrix
        m, n, is_lost = matrix.m, matrix.n, sides[:, -1:] == LOST
        is_held = (sides[:, m:] != 0) & ~is_lost
        with_bounds = bool(gpu or is_held.any())  # on a GPU, to look costs a wait
        inner, height = self._engine.inner(with_bounds), m + with_bounds * n
        own_sides = side_by_side(sides[:, :height], np.zeros(n, np.int8), xp)
        row_move = None
        if given.row_move is not None or given.bound_move is not None:
            by_row = np.zeros(m) if given.row_move is None else given.row_move
            by_bound = np.zeros(n) if given.bound_move is None else given.bound_move
            row_move = side_by_side(by_row, by_bound, xp)[:, :height]
        force = None if given.force is None else whitening.forces_in(given.force)
        own = whitening.entries(matrix, entries, with_bounds) if inner.model.is_pattern else None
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
            move = xp.where(is_lost, 0, xp.where(is_held, held, whitening.moves_out(move)))
        bound_force = None
        if wanted[2]:
            bound_force = forces[:, m:] if with_bounds else xp.zeros((len(sides), n))
        return Forces(move, forces[:, :m] if wanted[1] else None, bound_force).like(given)
