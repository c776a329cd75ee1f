"""A call whose arrays are on a GPU, and whose results stay there."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import AnyArray
from gpuproj._call.arguments import TERMS
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.result import (
    Reading,
    Result,
    converted,
    device_result,
    keeping,
)
from gpuproj._call.stats import Stats, Timeline
from gpuproj._call.status import Status
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.device_batch import DeviceAnswers, Replay
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.leftovers import Tallies
from gpuproj._cuda.model import STATUS
from gpuproj._cuda.planned import flat_outputs
from gpuproj._cuda.runtime import described
from gpuproj._pipeline.engine import FirstTry
from gpuproj._pipeline.engines import Engines, is_lifted
from gpuproj._pipeline.request import Request, as_arguments_of
from gpuproj._pipeline.runner import Runner

_REAL_OUTPUTS = "x", "multipliers", "errors", "rays"


class Launched(NamedTuple):
    """A call's launches, with the `arrays` of `Outputs` and `RequestedOutputs` by name."""

    caller: Caller
    arrays: Mapping[str, AnyArray]
    factorizes: bool
    timeline: Timeline

    def wait_for_reports(self) -> Any:
        return self.caller.gpu.download(self.caller.as_cupy(self.arrays["reports"]))

    def first_try(self, reports: Any, batch: Batch) -> FirstTry:
        """Hand the answers so far to an engine, which finishes the rest on the CPU."""
        flat = flat_outputs(self.caller, self.arrays), reports.reshape(-1, reports.shape[-1])
        return FirstTry(DeviceAnswers(self.caller.gpu, batch, Replay(*flat, self.factorizes)))

    def result(self, reports: Any = None) -> Result:
        """Make the result. Without `reports` on the host, it fetches them when a status is read."""
        self.timeline.add("total", 0)
        arrays = [self.caller.adopt(name, self.arrays[name]) for name in _REAL_OUTPUTS]
        return device_result(arrays, _Reader(self, reports), reports is None)


class _Reader:
    def __init__(self, launched: Launched, reports: Any) -> None:
        self._caller, arrays, self._factorizes, self._timeline = launched
        self._on_device, self._on_host = arrays["reports"], reports
        self._reading: Reading | None = None

    def __call__(self) -> Reading:
        caller = self._caller
        if self._reading is None or caller.is_capturing:  # each replay writes them anew
            reports = caller.fetch(self._on_device) if self._on_host is None else self._on_host
            status, stages, counters, shortfall = Tallies.of(reports, self._factorizes)
            spans = [(total := self._timeline.spans[-1])._replace(name="device"), total]
            stats = Stats(f"cuda:{caller.gpu.number}", "device", counters, stages, spans)
            self._reading = status, stats, shortfall
        return self._reading


def project_on(
    runner: Runner,
    caller: Caller,
    given: dict[str, AnyArray],
    request: Request,
    requested: RequestedOutputs | None,
) -> tuple[Result, Mapping[str, AnyArray] | None]:
    """Project a batch within that caller's context.

    With the result come the arrays of its launches, unless the CPU has had to change some answers.
    """
    gpu, engines, call = caller.gpu, runner.engines, request.call(runner.engines.tol, Timeline())
    if not caller.waits:
        _require_no_need_to_wait(engines, given, request)
    is_plain = request.seconds == np.inf and request.fits_one_crossing()
    launched = _replay(engines, caller, given, requested, call) if is_plain else None
    reports = launched.wait_for_reports() if launched and caller.waits else None
    if not caller.waits:
        launched = launched or _queue(engines, caller, given, call)
    elif launched and _are_final(reports, given):
        runner.choice.learn_of_success()
    else:
        first_try = functools.partial(launched.first_try, reports) if launched else None
        result = runner.run(as_arguments_of(gpu.cupy, given), call, request, gpu, first_try)
        result = converted(result, lambda array: caller.adopt("result", array))
        return keeping(result, given, runner.provenance, caller.keep), None
    return keeping(launched.result(reports), given, runner.provenance, caller.keep), launched.arrays


def _are_final(reports: Any, given: Mapping[str, AnyArray]) -> bool:
    """Return whether no point needs the CPU. An invalid term may call for an error."""
    last = Status.INVALID_INPUT if given.keys().isdisjoint(TERMS) else Status.INFEASIBLE
    return bool(reports[..., STATUS].max(initial=0) <= last)


def _require_no_need_to_wait(
    engines: Engines, given: Mapping[str, AnyArray], request: Request
) -> None:
    Q = given.get("metric")
    if request.seconds < np.inf or request.progress:
        need = "time_limit and progress need"
    elif Q is not None and not sp.issparse(Q) and is_lifted(np.shape(Q)):
        need = "a call's large shared metric, unlike a projector's, needs"
    else:
        return
    raise ValueError(f"{need} a wait for the GPU, so neither wait=False nor a capture can serve")


def _replay(
    engines: Engines,
    caller: Caller,
    given: dict[str, AnyArray],
    requested: RequestedOutputs | None,
    call: Call,
) -> Launched | None:
    """Queue the launch plan for this kind of call, if there is one that suits the caller."""
    if sp.issparse(given.get("metric")):
        return None
    addresses, layouts, _copies = described(caller, given)
    plan = engines.projection_plan(caller.gpu, layouts, requested)
    if not plan or (caller.waits and not plan.is_brief):
        return None
    return Launched(caller, plan.run(caller, addresses), plan.factorizes, call.timeline)


def _queue(engines: Engines, caller: Caller, given: dict[str, AnyArray], call: Call) -> Launched:
    """Let CuPy bring the arrays into a form that has a launch plan, and queue that."""
    xp = caller.gpu.cupy
    engine, batch = engines.batch_of(as_arguments_of(xp, given), xp)
    found = engine.queue(batch, call, caller.gpu)._asdict().items()
    shaped = {name: each.reshape(batch.shape + each.shape[1:]) for name, each in found}
    return Launched(caller, shaped, True, call.timeline)
