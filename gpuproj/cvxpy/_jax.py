"""The layer for JAX."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpuproj._base.public import public
from gpuproj._model.polyhedron import Polyhedron
from gpuproj.cvxpy._compiled import Compiled, Layers
from gpuproj.cvxpy._maps import Library
from gpuproj.jax._layer import projection

import jax.numpy as jnp  # isort: skip (the line above says what to install)


@public("gpuproj.cvxpy")
class JaxLayer:
    """Solves a CVXPY problem for arrays of its `parameters`, and returns its `variables`.

    The `options` are those of `gpuproj.jax.projection`. See docs/cvxpy.md.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        solver_args: Mapping[str, Any] | None = None,
        return_status: bool = False,
        **options: Any,
    ) -> None:
        self._compiled, self._returns_status = (
            Compiled(problem, parameters, variables),
            return_status,
        )
        self._layers = Layers(self._compiled, solver_args, options, _layer_on)

    def __call__(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        return_status: bool | None = None,
    ) -> tuple[Any, ...]:
        """Return the variables, and then the statuses if they are asked for."""
        values, layer = tuple(map(jnp.asarray, values)), self._layers(solver_args)
        dtype, wide = jnp.result_type(float, *values), [each.astype(float) for each in values]
        wants_status = self._returns_status if return_status is None else return_status
        found, status = self._compiled.run(Library(jnp, jnp.asarray), wide, layer, wants_status)
        return *(each.astype(dtype) for each in found), *[status] * bool(wants_status)


def _layer_on(P: Polyhedron, seconds: float | None, **options: Any) -> Any:
    return projection(P, _seconds=seconds, **options)
