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


class History(NamedTuple):
    """What earlier pilots have found."""

    choice: Choice
    fresh_work: float  # for a point of the condensed method, when its face was new
    pilots: int = 0


def choose_method(
    methods: _native.Methods, structure: Structure, work: Work, history: History | None
) -> tuple[History, float]:
    """With the best method's work a point. It leaves all the chunk's points solved."""
    pilot = Pilot(methods, structure, work, history)
    candidates = (
        pilot.sparsa,  # for well-conditioned rows
        pilot.first_point,  # for points that a few steps of SpaRSA bring close
        pilot.condensed,  # for points that disagree on few constraints
        pilot.finisher,  # for starts that are close, and for lone points
        pilot.newton,  # for a cheap factor
        pilot.interior,  # for faces that lie far apart
        pilot.condensed_again,  # where the others have cost more than was expected
    )
    for candidate in candidates:
        if candidate():
            break
    pilot.confirm()
    choice, least = pilot.best()
    return History(choice, pilot.fresh_work, history.pilots + 1 if history else 0), least


class Pilot:
    """A candidate adds its work a point to `found`, and returns whether the search may end."""

    def __init__(
        self, methods: _native.Methods, structure: Structure, work: Work, history: History | None
    ) -> None:
        self._last = history.choice if history else None
        self.fresh_work = history.fresh_work if history else math.inf
        is_due = (
            not history or history.pilots % costs.PILOTS_A_RETRIAL == costs.PILOTS_A_RETRIAL - 1
        )
        has_won = self._last is not None and self._last.method == Stage.CONDENSED
        is_possible = (
            work.arrays.entries is None and work.arrays.penalty is None and not work.is_warm
        )
        self._may_condense = is_possible and (is_due or has_won)
        self._refused_work = 0.0
        self._methods, self._structure, self._work = methods, structure, work
        self._costs, self._lanes = structure.costs, structure.costs.lanes
        self.found: dict[Choice, float] = {}
        self._finisher_steps = 0.0
        # SpaRSA may spend on a tile what the best of the others is expected to.
        self._budget = self._lanes * self._costs.finisher_guess
        if structure.fits_lanes:
            self._budget = min(self._budget, costs.NEWTON_STEPS * self._costs.newton_step)
        # It also spares the first point, which the others must solve from cold.
        first = 0 if methods.neighbour or not methods.has_interior else methods.interior_work(1)
        spared = first / math.ceil(max(work.call.horizon, 1) / self._lanes)
        self._sparsa = Choice(Stage.SPARSA, (self._budget + spared) / self._costs.sparsa_step)

    def sparsa(self) -> bool:
        if self._last and self._last.method != Stage.SPARSA:
            return False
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

    def condensed(self) -> bool:
        allowed = self._budget / self._lanes
        if self._last and self._last.method == Stage.CONDENSED:
            allowed = self._last.steps
        else:
            self.fresh_work = math.inf
        found = self._try_condensed(allowed, costs.TRIAL_SHARE)
        # Training moves the points away from the face. A new one must repay its mean.
        excess = (found - self.fresh_work) * self._work.call.horizon
        is_stale = found > costs.STALE_GROWTH * self.fresh_work
        if is_stale and excess > self._methods.interior_work(1) and self._has_a_crowd():
            self._solve_mean()
            self.fresh_work = math.inf
            found = self._try_condensed(allowed, costs.TRIAL_SHARE)
        return found < costs.CLEAR_SHARE * allowed or (
            found < math.inf and not self._work.pending()
        )

    def condensed_again(self) -> bool:
        if self._least_work() > costs.STALE_GROWTH * self._refused_work > 0:
            self._try_condensed(self._least_work(), costs.SECOND_TRIAL_SHARE)
        return True

    def _try_condensed(self, allowed: float, share: float) -> float:
        """Returns its work a point, with that of the finisher for what it leaves."""
        methods, work = self._methods, self._work
        pending = work.pending(head := work.reach(costs.CONDENSED_TRIAL_TILES * self._lanes))
        patience = min(work.call.horizon * share, costs.MOST_PATIENCE)
        if not self._may_condense or pending <= 2 or patience < self._lanes / 2:
            return math.inf
        trial = methods.condense(head, allowed, patience)
        if trial.has_given_up or 2 * trial.solved < pending:
            self._refused_work = allowed
            return math.inf
        before = methods.spent
        methods.settle(head, 1)
        found = (costs.LATER_GROWTH * trial.steady + methods.spent - before) / pending
        self.found[Choice(Stage.CONDENSED, max(allowed, 2 * found))] = found
        self.fresh_work, self._refused_work = min(self.fresh_work, found), 0
        return found

    def finisher(self) -> bool:
        methods, work, before = self._methods, self._work, self._methods.spent
        head = work.reach(
            min(self._lanes // 2, 1 + work.pending() // costs.POINTS_A_FINISHER_TRIAL)
        )
        outcome, iterations = work.arrays.outcome[:head], work.arrays.counters[:head, 1]
        earlier, pending = iterations.copy(), work.pending(head)
        methods.condense(head, 0, 0)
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
        return False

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

    def _has_a_crowd(self) -> bool:
        return self._work.pending() >= costs.FEWEST_POINTS_FOR_A_MEAN and self._methods.has_interior

    def _solve_first(self) -> float:
        """Returns the finisher's work, if it sufficed."""
        methods, work, before = self._methods, self._work, self._methods.spent
        if self._has_a_crowd() and work.arrays.entries is None and not work.is_warm:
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
