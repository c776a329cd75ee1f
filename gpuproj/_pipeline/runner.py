"""Runs a call's arrays through the engine that fits them, on the device that should be quicker."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpuproj import _native
from gpuproj._base.arrays import real_array
from gpuproj._base.blas import with_blas_limit
from gpuproj._base.types import AnyArray
from gpuproj._call import settings
from gpuproj._call.arguments import TERMS, by_place
from gpuproj._call.batch import Batch
from gpuproj._call.call import FIRST_AIM, Call
from gpuproj._call.packed import Packed, answers_in, timeline_of
from gpuproj._call.progress import progress_bar
from gpuproj._call.provenance import Provenance
from gpuproj._call.result import Result, keeping
from gpuproj._call.stats import Timeline
from gpuproj._call.status import Status
from gpuproj._call.terms import require_sound
from gpuproj._cuda.gpu import Gpu
from gpuproj._pipeline.choice import Choice
from gpuproj._pipeline.engine import FirstTry, Means
from gpuproj._pipeline.engines import Engines
from gpuproj._pipeline.request import Request
from gpuproj._pipeline.scheduler import chunk_limits


class Runner:
    """What all calls of one projector share."""

    def __init__(
        self, engines: Engines, choice: Choice, workers: int | None, provenance: Provenance
    ) -> None:
        self.engines, self.choice, self.provenance = engines, choice, provenance
        self._workers = workers
        self.whole_calls = _native.WholeCalls(
            tol=engines.tol,
            aim=FIRST_AIM,
            limits=chunk_limits(),
            limits_blas=workers is not None,
            **choice.cpu_allowance(self._threads())._asdict(),
        )

    def run_whole(
        self, given: dict[str, AnyArray], request: Request, finds_sides: bool
    ) -> Packed | None:
        """Run a call of NumPy's arrays in one crossing, and set up its plan if that is missing.

        It gives None for a call that must go a chunk at a time, or on which a GPU may have a say.
        """
        arguments = *by_place(given), request.seconds, finds_sides, request.is_last
        if packed := self.whole_calls.run(*arguments):
            return packed
        # Only a metric's set-up calls BLAS.
        workers = self._workers if "metric" in given else None
        plan = with_blas_limit(workers, self.engines.native_plan_for, given)
        return (
            self.whole_calls.run(*arguments) if plan and self.whole_calls.add(given, plan) else None
        )

    def run_on_host(
        self, given: dict[str, AnyArray], request: Request, packed: Packed | None, may_move: bool
    ) -> Result:
        """Solve NumPy's arrays, or the points that `packed` leaves. They `may_move` to a GPU."""
        call = request.call(self.engines.tol, timeline_of(packed) if packed else Timeline())
        if packed:
            return self.run(
                given, call, request, None, lambda _: FirstTry(answers_in(packed), packed[4])
            )
        return self.run(given, call, request, None, may_move=may_move)

    def run(
        self,
        given: dict[str, AnyArray],
        call: Call,
        request: Request,
        gpu: Gpu | None,
        first_try: Callable[[Batch], FirstTry] | None = None,
        may_move: bool = False,
    ) -> Result:
        """Solve arrays that are on `gpu`, or else on the host."""

        def solve(gpu: Gpu | None) -> Result:
            engine, batch = self.engines.batch_of(given, gpu.cupy if gpu else np)
            if may_move and self.choice.device != "cpu":
                work, kernel = engine.expected_cpu_work(batch, call), self.engines.kernel_for(given)
                gpu = self.choice.for_host_batch(batch, work, self._threads(), kernel, engine.model)

            def project() -> Result:
                with progress_bar(request.progress, batch.count) as advance:
                    means = Means(gpu, self._threads(), advance)
                    tried = first_try(batch) if first_try else None
                    result = engine.project(batch, call, means, tried)
                self.choice.learn(result)
                if batch.given.keys() & TERMS and result.status.any():
                    _require_sound_terms(batch, given, result)
                return result

            return _in_a_thread(project, call) if gpu and gpu.would_wake_another() else project()

        return keeping(with_blas_limit(self._workers, solve, gpu), given, self.provenance)

    def _threads(self) -> int:
        return self._workers or settings.available_cores()


def _in_a_thread(project: Callable[[], Result], call: Call) -> Result:
    """Run a call in a new thread, whose current GPU need not be restored. Ctrl-C still stops it."""
    with ThreadPoolExecutor(1, "gpuproj call") as pool:
        try:
            return pool.submit(contextvars.copy_context().run, project).result()
        except BaseException:
            call.stop.cancel()
            raise


def _require_sound_terms(batch: Batch, given: dict[str, AnyArray], result: Result) -> None:
    """Raise for a malformed weight, metric, penalty or cost."""
    if np.isin(result.status, (Status.INVALID_INPUT, Status.TIME_LIMIT)).any():
        for name in TERMS:
            if name in given and name in batch.given:
                require_sound(name, real_array(name, given[name]))
