"""What a descent method tells the loop, and the two that project onto the whole polyhedron."""

from typing import Any, NamedTuple

from gpuproj._minimize.space import Space


class Proposal(NamedTuple):
    target: Any
    multipliers: Any  # Luo and Tseng's p
    status: Any = 0  # on the host; not 0 where a projection failed
    is_basic: Any = None  # the variables that only follow the others, to keep the rows


class Method:
    memory = 1  # the number of past values that the line search compares with
    cycle = 1  # the number of iterations that keep one BB step
    backtracks_on_segment = False  # and otherwise by proposing again with a shorter step

    def __init__(self, space: Space) -> None:
        self.space = space

    @staticmethod
    def misfit(space: Space) -> str | None:
        """What the method needs and the polyhedron lacks."""
        return None

    def propose(self, x: Any, gradient: Any, step: Any, multipliers: Any) -> Proposal:
        """`step` is a column, and `multipliers` are those of the last proposal."""
        raise NotImplementedError


class GradientProjection(Method):
    """Luo and Tseng's Example 4.1."""

    def propose(self, x: Any, gradient: Any, step: Any, multipliers: Any) -> Proposal:
        target, found, status = self.space.project(x - step * gradient, step * multipliers)
        return Proposal(target, found / step, status)


class SpectralProjectedGradient(GradientProjection):
    memory = 10
    backtracks_on_segment = True
