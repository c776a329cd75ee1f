"""A call whose arrays are on a GPU, and whose results stay there."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import AnyArray
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.packed import kept_of
from gpuproj._call.provenance import Provenance
from gpuproj._call.result import (
    Reading,
    Result,
    converted,
    device_result,
    keeping,
    with_copied_limits,
)
from gpuproj._call.stats import Stats, Timeline
from gpuproj._call.status import Status
from gpuproj._call.terms import TERMS
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import Handing
from gpuproj._cuda.in_place import HeadStart
from gpuproj._cuda.leftovers import Tallies
from gpuproj._cuda.model import STATUS
from gpuproj._cuda.planned import flat_outputs
from gpuproj._cuda.runtime import described
from gpuproj._pipeline.choice import Choice
from gpuproj._pipeline.engines import AnyEngine, is_lifted
from gpuproj._pipeline.plans import Plans
from gpuproj._pipeline.request import USUAL_REQUEST, Request, as_arguments_of, in_places

_REAL_OUTPUTS = "x", "multipliers", "errors", "rays"


class Core(Protocol):
    """What such a call needs of the class in core.py."""

    provenance: Provenance
    tol: float
    choice: Choice
    plans: Plans

    def brings_helpers(self, names: Collection[str]) -> bool: ...

    def batch_of(self, given: Mapping[str, AnyArray], xp: Any) -> tuple[AnyEngine, Batch]: ...

    def run(self, given: dict[str, AnyArray], call: Call, request: Request, gpu: Gpu) -> Result: ...


class Launched(NamedTuple):
    """The launches of a call. The `arrays` are those of `Outputs` and a `Handing`, by name."""

    caller: Caller
    arrays: Mapping[str, AnyArray]
    factorizes: bool
    timeline: Timeline

    def wait_for_reports(self) -> Any:
        return self.caller.gpu.download(self.caller.as_cupy(self.arrays["reports"]))

    def result(self, reports: Any = None) -> Result:
        """Without the `reports` on the host, it fetches them when it is asked for a status."""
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
    core: Core,
    caller: Caller,
    given: dict[str, AnyArray],
    request: Request = USUAL_REQUEST,
    handing: Handing | None = None,
) -> tuple[Result, Mapping[str, AnyArray] | None]:
    """Within that caller. With the result comes what launches have made, if it still holds."""
    gpu, call = caller.gpu, request.call(core.tol, Timeline())
    if not caller.waits:
        _require_no_need_to_wait(core, given, request)
    launched = _launch(core, caller, given, handing, call) if request.fits_a_plan() else None
    if launched and caller.waits:
        reports = launched.wait_for_reports()
        has_terms = not given.keys().isdisjoint(TERMS)
        last = Status.INFEASIBLE if has_terms else Status.INVALID_INPUT
        if reports[..., STATUS].max(initial=0) <= last:
            core.choice.learn_of_success()
            return _keeping_own(core, launched.result(reports), caller, given), launched.arrays
        flat = flat_outputs(caller, launched.arrays), reports.reshape(-1, reports.shape[-1])
        call.head_start = HeadStart(*flat, launched.factorizes)
    if caller.waits:
        arrays = as_arguments_of(gpu.cupy, given)
        result = core.run(arrays, call, request, gpu)
        result = converted(result, lambda array: caller.adopt("result", array))
        return _keeping_own(core, result, caller, given), None
    launched = launched or _queue(core, caller, given, call)
    return _keeping_own(core, launched.result(), caller, given), launched.arrays


def _require_no_need_to_wait(core: Core, given: Mapping[str, AnyArray], request: Request) -> None:
    Q = given.get("metric")
    if request.seconds < np.inf or request.progress:
        need = "time_limit and progress need"
    elif core.brings_helpers(given):
        need = "zero weights need"
    elif Q is not None and not sp.issparse(Q) and is_lifted(np.shape(Q)):
        need = "a call's large shared metric, unlike a projector's, needs"
    else:
        return
    raise ValueError(f"{need} a wait for the GPU, so neither wait=False nor a capture can serve")


def _launch(
    core: Core, caller: Caller, given: dict[str, AnyArray], handing: Handing | None, call: Call
) -> Launched | None:
    """By the launch plan for that kind of call, if one fits."""
    if core.brings_helpers(given) or sp.issparse(given.get("metric")):
        return None
    addresses, layouts, _copies = described(caller, given)
    plan = core.plans.projection(caller.gpu, layouts, handing)
    if not plan or (caller.waits and not plan.is_brief):
        return None
    return Launched(caller, plan.run(caller, addresses), plan.factorizes, call.timeline)


def _queue(core: Core, caller: Caller, given: dict[str, AnyArray], call: Call) -> Launched:
    xp = caller.gpu.cupy
    engine, batch = core.batch_of(as_arguments_of(xp, given), xp)
    found = engine.queue(batch, call, caller.gpu)._asdict().items()
    shaped = {name: each.reshape(batch.shape + each.shape[1:]) for name, each in found}
    return Launched(caller, shaped, True, call.timeline)


def _keeping_own(
    core: Core, result: Result, caller: Caller, given: Mapping[str, AnyArray]
) -> Result:
    kept = kept_of(*in_places(given)[:2]) if len(given) > 1 else {}
    kept = {name: caller.keep(each) for name, each in kept.items()}
    return keeping(result, with_copied_limits(kept, result), core.provenance)
