"""The choice of method: candidates take turns on the first points, and the cheapest wins."""

import math
from typing import NamedTuple

from gpuproj import _native
from gpuproj._call.stats import Stage
from gpuproj._cpu.routes import costs
from gpuproj._cpu.routes.structure import Structure
from gpuproj._cpu.work import PENDING, Work


class Choice(NamedTuple):
    method: Stage
    steps: float = 0  # that a point may take in it, before it is handed on


def choose_method(
    methods: _native.Methods, structure: Structure, work: Work, tries_sparsa: bool
) -> tuple[Choice, float]:
    """The best method, and its work a point. It leaves all the chunk's points solved."""
    pilot = Pilot(methods, structure, work)
    candidates = (
        pilot.sparsa,  # for well-conditioned rows
        pilot.first_point,  # for points that a few steps of SpaRSA bring close
        pilot.finisher,  # for points on nearly the same face
        pilot.newton,  # for a cheap factor
        pilot.interior,  # for faces that lie far apart
    )
    for candidate in candidates[0 if tries_sparsa else 1 :]:
        if candidate():
            break
    pilot.confirm()
    return pilot.best()


class Pilot:
    """A candidate adds its work a point to `found`, and returns whether the search may end."""

    def __init__(self, methods: _native.Methods, structure: Structure, work: Work) -> None:
        self._methods, self._structure, self._work = methods, structure, work
        self._costs, self._lanes = structure.costs, structure.costs.lanes
        self.found: dict[Choice, float] = {}
        self._finisher_steps = 0.0
        # SpaRSA may spend on a tile what the best of the others is expected to.
        self._budget = self._lanes * self._costs.finisher_guess
        if structure.fits_lanes:
            self._budget = min(self._budget, costs.NEWTON_STEPS * self._costs.newton_step)
        self._sparsa = Choice(Stage.SPARSA, self._budget / self._costs.sparsa_step)

    def sparsa(self) -> bool:
        head = self._work.reach(2)
        passes = self._methods.sparsa(head, self._sparsa.steps)
        if passes > self._sparsa.steps or self._work.pending(head):
            return False
        self.found[self._sparsa] = passes * self._costs.sparsa_step / self._lanes
        return True

    def first_point(self) -> bool:
        """It also gives the other points a neighbour to start from."""
        if self._methods.neighbour is None or self._work.is_warm:
            self.found[self._sparsa] = self._solve_first()
        if self._work.pending():
            return False
        self.found = {Choice(Stage.FINISHER): 0}
        return True

    def finisher(self) -> bool:
        methods, work, before = self._methods, self._work, self._methods.spent
        head = work.reach(
            min(self._lanes // 2, 1 + work.pending() // costs.POINTS_A_FINISHER_TRIAL)
        )
        outcome, iterations = work.arrays.outcome[:head], work.arrays.counters[:head, 1]
        earlier, pending = iterations.copy(), work.pending(head)
        methods.share_face(head)
        shared, before = (methods.spent - before) / self._lanes, methods.spent
        # It gives up as soon as its points so far have cost more than the interior method would.
        for turn, point in enumerate((outcome == PENDING).nonzero()[0].tolist()):
            allowed = (turn + 1) * self._interior_work() - (methods.spent - before)
            methods.finish(point + 1, allowed)
            if outcome[point] == PENDING:
                break
        # The point at which it gave up counts as half done.
        solved = pending - work.pending(head)
        done = solved + 0.5 * (solved < pending)
        self._finisher_steps = (iterations - earlier).sum() / max(done, 1)
        self.found[Choice(Stage.FINISHER)] = shared + (methods.spent - before) / done
        return self._least_work() * self._lanes < costs.TRIAL_OVERHEAD

    def newton(self) -> bool:
        if not self._structure.fits_lanes:
            return False
        tile = min(self._lanes, self._work.pending()) * min(
            self._least_work(), self._interior_work()
        )
        affordable = tile / self._costs.newton_step
        if self._finisher_steps + costs.NEWTON_EXTRA_STEPS < affordable:
            self._try_on_a_tile(Choice(Stage.NEWTON, affordable))
        return False

    def interior(self) -> bool:
        if self._least_work() > self._interior_work():
            self._try_on_a_tile(Choice(Stage.INTERIOR))
        return True

    def confirm(self) -> None:
        """The winner takes the rest of the chunk. That is a fairer sample than its trial."""
        methods, (choice, _), pending = self._methods, self.best(), self._work.pending()
        before = methods.spent - methods.idle
        if pending:
            methods.run(choice, len(self._work.stages))
        if pending >= self._lanes and choice.method == Stage.FINISHER:
            self.found[choice] = (methods.spent - methods.idle - before) / pending

    def best(self) -> tuple[Choice, float]:
        return min(self.found.items(), key=lambda item: item[1])

    def _least_work(self) -> float:
        return self.best()[1]

    def _interior_work(self) -> float:
        """For one point of a tile."""
        points = min(max(self._work.pending(), 1), self._lanes)
        return self._methods.interior_work(points) / points

    def _try_on_a_tile(self, choice: Choice) -> None:
        methods, head = self._methods, self._work.reach(self._lanes)
        if (pending := self._work.pending(head)) <= 2:
            return
        before, idle = methods.spent, methods.idle
        methods.attempt(choice, head)
        if 2 * self._work.pending(head) > pending and self._least_work() > self._interior_work():
            return  # it has failed, and the interior method is the cheaper one to take over
        methods.settle(head, 1)
        # In a longer run, the lanes that end early take further points.
        self.found[choice] = (methods.spent - before - (methods.idle - idle)) / pending

    def _solve_first(self) -> float:
        """Returns the finisher's work, if it sufficed."""
        methods, work, before = self._methods, self._work, self._methods.spent
        is_crowd = work.pending() >= costs.FEWEST_POINTS_FOR_A_MEAN
        if is_crowd and methods.has_interior and work.arrays.entries is None and not work.is_warm:
            self._solve_mean()
            return math.inf
        head = work.reach(1)
        patience = 1 if work.is_warm else costs.COLD_PATIENCE
        methods.finish(head, patience * methods.interior_work(1) + 2 * costs.TRIAL_OVERHEAD)
        spent = math.inf if work.pending(head) else methods.spent - before
        methods.settle(head, 0)
        if work.pending():
            methods.remember()
        return spent

    def _solve_mean(self) -> None:
        """The mean is nearer to the points than they are to each other.

        The interior method leaves it in the middle of a degenerate face's multipliers, which
        is a better start for the others than the corner at which the finisher would stop. So the
        finisher keeps the mean only if it is done at once.
        """
        methods, mean = self._methods, self._work.centroid(self._structure.rows.problem)
        methods.turn_to(mean.native())
        start = mean.arrays.multipliers.copy()
        methods.finish(1, costs.COLD_PATIENCE * methods.interior_work(1))
        if mean.pending():
            mean.arrays.multipliers[:] = start
            methods.interior(1)
        methods.remember()
        methods.turn_to(self._work.native())
