"""A polyhedron's reductions and routes, each made when a call first needs it."""

from collections.abc import Callable

import numpy as np

from gpuproj._base.locks import new_lock
from gpuproj._cpu import routes
from gpuproj._cpu.routes.general import GeneralRoute, PreciseRoute
from gpuproj._cpu.routes.route import Memory, Route
from gpuproj._cpu.routes.scales import WithOneScale
from gpuproj._prepare.reduction import Model, Reduction, Varying
from gpuproj._prepare.rows import Rows

# Masks may mark other variables in every call. After so many new plans, all count as varying.
MOST_REPLANS = 2


class Plan:
    def __init__(self, reduction: Reduction, choose_route: Callable[[Rows], Route]) -> None:
        self.reduction, self._choose_route = reduction, choose_route
        # Concurrent calls each start from the whole of it, and the last to end replaces it.
        self.memory = Memory()
        self._route: Route | None = None
        self._lock = new_lock()

    @property
    def route(self) -> Route:
        """A GPU needs only the reduction."""
        with self._lock:
            if self._route is None:
                self._route = self._choose_route(self.reduction.rows)
            return self._route


class Plans:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._made: dict[str, Plan] = {}
        self._replans = 0
        self._lock = new_lock()

    def usual(self) -> Plan:
        """For the polyhedron's own bounds."""
        with self._lock:
            if "usual" not in self._made:
                self._made["usual"] = self._plan(Varying.uniform(self._model, False))
            return self._made["usual"]

    def around(self, varying: Varying) -> Plan:
        """With all of presolve that does not depend on those bounds."""
        with self._lock:
            if earlier := self._made.get("own"):
                if earlier.reduction.varying.covers(varying):
                    return earlier
                self._replans += 1
                both = map(np.logical_or, varying, earlier.reduction.varying)
                gives_up = self._replans >= MOST_REPLANS
                varying = Varying(*(marks | (gives_up and marks.any()) for marks in both))
            self._made["own"] = self._plan(varying)
            return self._made["own"]

    def careful(self) -> Plan:
        """The general route without presolve, for what has failed the certificate."""
        return self._without_presolve("careful", lambda rows: GeneralRoute(rows, careful=True))

    def precise(self) -> Plan:
        """The same with a factor of twice the digits, for what has failed that too."""
        return self._without_presolve("precise", PreciseRoute)

    def _without_presolve(self, name: str, route: Callable[[Rows], Route]) -> Plan:
        with self._lock:
            if name not in self._made:
                reduction = Reduction(self._model, Varying.uniform(self._model, True))
                self._made[name] = Plan(reduction, lambda rows: WithOneScale(route(rows), rows))
            return self._made[name]

    def counted_work(self) -> float:
        """For a point, in the latest call. It is 0 before any."""
        memories = [plan.memory for plan in list(self._made.values())]
        return max((each.work_per_point or each.estimated_work for each in memories), default=0)

    def _plan(self, varying: Varying) -> Plan:
        return Plan(Reduction(self._model, varying), routes.chooser_for(self._model))
