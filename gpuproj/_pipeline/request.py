"""What a call brings: its arrays by name, and its other wishes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.types import AnyArray
from gpuproj._call.call import Call
from gpuproj._call.stats import Timeline
from gpuproj._cuda.runtime import as_array_of


class Request(NamedTuple):
    """What a call asks for, beside its arrays. `rules` are fields of `Call`."""

    seconds: float = np.inf
    progress: bool | Callable[[int], None] = False
    is_last: bool = False  # whether its projector will get no other call
    rules: Mapping[str, Any] = {}

    def call(self, tol: float, timeline: Timeline) -> Call:
        stop = _native.Stop(self.seconds - timeline.now())
        return Call(tol, stop, timeline, is_last=self.is_last, **self.rules)

    def fits_one_crossing(self) -> bool:
        """Return whether the kernels can serve it with no word from Python."""
        return not (self.progress or self.rules)


def as_arguments_of(xp: Any, given: Mapping[str, AnyArray]) -> dict[str, AnyArray]:
    """Convert the arguments to arrays of `xp`. Only a metric of SciPy's stays sparse."""
    return {
        name: each if name == "metric" and sp.issparse(each) else as_array_of(xp, name, each)
        for name, each in given.items()
    }
